//! The frames to or from one station: their queue, their aggregation, their retries, and their release in order.

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;
use rtpbed_common::{DataSize, Ratio, Rng};

use super::contention::Outcome;
use super::phy::{Control, Ppdu, SIFS};
use crate::model::Transit;
use crate::model::lane::Lane;
use crate::model::medium::Sent;
use crate::model::queue::{Backlog, Discipline};
use crate::profile::{Mcs, WifiConfig};

/// A block acknowledgment covers this many sequence numbers.
const BLOCK_ACK_WINDOW: usize = 64;

/// A packet that has left the queue.
struct Frame {
    packet: Transit,
    attempts: u32,
    /// Whether it waits in the receiver's reorder buffer, behind one that is missing.
    is_received: bool,
}

/// What a stream puts on the air.
#[derive(Debug, Clone, Copy)]
pub(super) enum Transmission {
    /// The first frames that have not been received.
    Data(Ppdu),
    /// An A-MPDU got no answer, so the sender asks what arrived.
    BlockAckRequest(Mcs),
}

impl Transmission {
    pub(super) fn duration(self) -> Duration {
        match self {
            Self::Data(ppdu) => ppdu.duration(),
            Self::BlockAckRequest(mcs) => mcs.control(Control::BlockAckRequest),
        }
    }

    fn response(self) -> Duration {
        match self {
            Self::Data(ppdu) => ppdu.response(),
            Self::BlockAckRequest(mcs) => SIFS + mcs.control(Control::BlockAck),
        }
    }
}

/// The columns of `wifi.csv`.
#[derive(Debug, Default)]
pub(super) struct Totals {
    pub(super) airtime: Duration,
    pub(super) transmissions: u64,
    pub(super) collisions: u64,
    pub(super) frames: u64,
    pub(super) retries: u64,
    pub(super) retry_drops: u64,
}

/// What a transmission meets.
pub(super) struct Air<'a> {
    pub(super) begins: Duration,
    pub(super) collides: bool,
    pub(super) frame_error_rate: Ratio,
    pub(super) rng: &'a mut Rng,
}

pub(super) struct Stream {
    pub(super) queue: Box<dyn Discipline>,
    /// In the order of their sequence numbers.
    window: VecDeque<Frame>,
    must_request: bool,
    pub(super) totals: Totals,
}

impl Stream {
    pub(super) fn new(queue: Box<dyn Discipline>) -> Self {
        Self {
            queue,
            window: VecDeque::new(),
            must_request: false,
            totals: Totals::default(),
        }
    }

    pub(super) fn has_frames(&self) -> bool {
        !self.window.is_empty() || self.queue.backlog().packets > 0
    }

    /// What waits in its queue or for a retry.
    pub(super) fn backlog(&self) -> Backlog {
        let sizes = self.window.iter().map(|frame| frame.packet.size);
        sizes.fold(self.queue.backlog(), Backlog::with)
    }

    pub(super) fn packets(&self) -> impl Iterator<Item = &Transit> {
        self.queue
            .packets()
            .into_iter()
            .chain(self.window.iter().map(|frame| &frame.packet))
    }

    /// What it sends at `time`, unless its AQM drops all that it has.
    pub(super) fn prepare(
        &mut self,
        time: Duration,
        mcs: Mcs,
        config: &WifiConfig,
        lane: &mut Lane,
    ) -> Option<Transmission> {
        if self.must_request {
            return Some(Transmission::BlockAckRequest(mcs));
        }
        let mut ppdu = Ppdu::new(mcs);
        for place in 0..if config.aggregation {
            BLOCK_ACK_WINDOW
        } else {
            1
        } {
            if place == self.window.len() {
                let Some(packet) = self.queue.dequeue(&mut lane.context(time, mcs.rate())) else {
                    break;
                };
                self.window.push_back(Frame {
                    packet,
                    attempts: 0,
                    is_received: false,
                });
            }
            if !self.window[place].is_received {
                let Some(longer) = ppdu.with(self.window[place].packet.size) else {
                    break;
                };
                ppdu = longer;
            }
        }
        (ppdu.frames > 0).then_some(Transmission::Data(ppdu))
    }

    /// Sends what it prepared. Returns how that ended, how long it held the channel, and the bytes that left the medium.
    pub(super) fn transmit(
        &mut self,
        transmission: Transmission,
        air: Air<'_>,
        retry_limit: u32,
        lane: &mut Lane,
    ) -> (Outcome, Duration, DataSize) {
        let mut is_answered = !air.collides;
        if let Transmission::Data(ppdu) = transmission {
            is_answered = false;
            for frame in self
                .window
                .iter_mut()
                .filter(|frame| !frame.is_received)
                .take(ppdu.frames)
            {
                self.totals.frames += 1;
                self.totals.retries += u64::from(frame.attempts > 0);
                frame.attempts += 1;
                frame.is_received =
                    !air.collides && air.rng.random::<f64>() >= air.frame_error_rate.fraction();
                is_answered |= frame.is_received;
            }
            self.must_request = ppdu.is_aggregate();
        }
        let airtime = transmission.duration()
            + if is_answered {
                transmission.response()
            } else {
                Duration::ZERO
            };
        self.totals.airtime += airtime;
        self.totals.transmissions += 1;
        self.totals.collisions += u64::from(air.collides);

        let sent = Sent {
            begins: air.begins,
            ends: air.begins + transmission.duration(),
            serial: Duration::ZERO,
        };
        let (drops, mut released) = (self.totals.retry_drops, DataSize::ZERO);
        // Earlier frames have been tried at least as often as later ones, so only the first can be at the limit.
        while let Some(frame) = self
            .window
            .pop_front_if(|frame| frame.is_received || frame.attempts >= retry_limit)
        {
            released += frame.packet.size;
            self.totals.retry_drops += u64::from(!frame.is_received);
            match frame.is_received {
                true => lane.carry(sent, frame.packet),
                false => lane.lose(frame.packet),
            }
        }
        self.must_request &= !is_answered && !self.window.is_empty();
        let outcome = match is_answered {
            true => Outcome::Acknowledged,
            false if self.totals.retry_drops > drops => Outcome::GaveUp,
            false => Outcome::Failed,
        };
        (outcome, airtime, released)
    }
}
