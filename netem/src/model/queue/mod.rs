//! The bottleneck's queue: what it has to do, and the parts that the disciplines share.

mod codel;
mod droptail;
mod dualpi2;
mod fq_codel;
mod paqm;
mod pie;
mod red;

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::{Bitrate, DataSize, Rng, Timestamp};

use super::{Counters, DropCause, Transit};
use crate::profile::{Aqm, MTU, QueueSize};

/// Makes the discipline that `aqm` asks for.
pub(super) fn build(aqm: Aqm, start: Timestamp, rng: Rng) -> Box<dyn Discipline> {
    match aqm {
        Aqm::DropTail => Box::new(droptail::DropTail::default()),
        Aqm::Codel(timing) => Box::new(codel::Codel::new(timing)),
        Aqm::FqCodel(timing) => Box::new(fq_codel::FqCodel::new(timing, rng)),
        Aqm::Pie(timing) => Box::new(pie::Pie::new(timing, start, rng)),
        Aqm::Red(config) => Box::new(red::Red::new(config, start, rng)),
        Aqm::Paqm(timing, red) => Box::new(paqm::Paqm::new(timing, red, start, rng)),
        Aqm::DualPi2 { timing, threshold } => {
            Box::new(dualpi2::DualPi2::new(timing, threshold, start))
        }
    }
}

/// A way to hold packets for a link, and to drop or mark them.
pub(super) trait Discipline: Send {
    /// Takes a packet that arrives now, or drops it.
    fn enqueue(&mut self, packet: Transit, link: &mut Context<'_>);

    /// Gives the packet to send now. It is also called once when the link falls idle.
    fn dequeue(&mut self, link: &mut Context<'_>) -> Option<Transit>;

    /// What is waiting.
    fn backlog(&self) -> Backlog;

    /// The packets that are waiting, in any order.
    fn packets(&self) -> Vec<&Transit>;
}

/// What a discipline knows of its link.
pub(super) struct Context<'a> {
    pub(super) now: Timestamp,
    /// The rate that turns a size in time into bytes.
    pub(super) rate: Bitrate,
    pub(super) limit: QueueSize,
    /// Whether marks may take the place of drops.
    pub(super) ecn: bool,
    pub(super) counters: &'a mut Counters,
}

impl Context<'_> {
    /// Whether a queue that holds `backlog` has room for one more packet of `size`.
    fn admits(&self, backlog: Backlog, size: DataSize) -> bool {
        backlog.packets == 0 || !self.overflows(backlog.with(size))
    }

    fn overflows(&self, backlog: Backlog) -> bool {
        match self.limit {
            QueueSize::Packets(packets) => backlog.packets > packets,
            QueueSize::Bytes(bytes) => backlog.bytes > bytes.max(MTU),
            QueueSize::Time(time) => backlog.bytes > (self.rate * time).max(MTU),
        }
    }

    /// Marks `packet` as having met congestion, if it allows that.
    fn mark(&mut self, packet: &mut Transit) -> bool {
        let capable = self.ecn && packet.ecn != Ecn::NotEct;
        if capable {
            packet.ecn = Ecn::Ce;
            self.counters.marks += 1;
        }
        capable
    }

    fn discard(&mut self, packet: Transit) {
        self.counters.drop_packet(DropCause::Queue, packet);
    }
}

/// The amount that waits in a queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Backlog {
    pub(crate) bytes: DataSize,
    pub(crate) packets: u64,
}

impl Backlog {
    pub(super) fn with(self, size: DataSize) -> Self {
        let (bytes, packets) = (self.bytes + size, self.packets + 1);
        Self { bytes, packets }
    }

    fn without(self, size: DataSize) -> Self {
        let (bytes, packets) = (self.bytes - size, self.packets - 1);
        Self { bytes, packets }
    }
}

/// Packets in the order of their arrival.
#[derive(Debug, Default)]
struct Fifo {
    packets: VecDeque<(Timestamp, Transit)>,
    backlog: Backlog,
}

impl Fifo {
    fn push(&mut self, now: Timestamp, packet: Transit) {
        self.backlog = self.backlog.with(packet.size);
        self.packets.push_back((now, packet));
    }

    /// Takes a packet if the link's limit leaves room, and tells whether it did.
    fn offer(&mut self, packet: Transit, link: &mut Context<'_>) -> bool {
        let admitted = link.admits(self.backlog, packet.size);
        match admitted {
            true => self.push(link.now, packet),
            false => link.discard(packet),
        }
        admitted
    }

    /// The oldest packet, and how long it has waited.
    fn pop(&mut self, now: Timestamp) -> Option<(Duration, Transit)> {
        let (since, packet) = self.packets.pop_front()?;
        self.backlog = self.backlog.without(packet.size);
        Some((now - since, packet))
    }

    /// How long the oldest packet has waited.
    fn delay(&self, now: Timestamp) -> Duration {
        let oldest = self.packets.front();
        oldest.map_or(Duration::ZERO, |(since, _)| now - *since)
    }

    fn iter(&self) -> impl Iterator<Item = &Transit> {
        self.packets.iter().map(|(_, packet)| packet)
    }

    fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }
}

/// A periodic update that needs no timer. A queue does not change between two packets, so the
/// updates that fell due meanwhile can be made just before the second.
#[derive(Debug)]
struct Ticker {
    next: Timestamp,
    period: Duration,
}

impl Ticker {
    /// Every controller has come to rest after this many updates with nothing happening.
    const MAX_CATCH_UP: u32 = 20_000;

    fn new(start: Timestamp, period: Duration) -> Self {
        let next = start + period;
        Self { next, period }
    }

    /// The time of the next update that is due by `now`.
    fn due(&mut self, now: Timestamp) -> Option<Timestamp> {
        if self.next > now {
            return None;
        }
        let tick = self.next.max(now - self.period * Self::MAX_CATCH_UP);
        self.next = tick + self.period;
        Some(tick)
    }
}
