//! P-AQM with explicit congestion feedback: a reconstruction, after the outline in Lie and Klaue's "Evalvid-RA".
//!
//! From the outline come the two queues, RED for TCP, a control of the media's aggregate from its input rate and
//! its queue, and additive increase with multiplicative decrease among the sources. The control law and its
//! constants are ours. The law is proportional, and shares its result out as XCP does (Katabi, Handley and Rohrs).

use std::collections::BTreeMap;
use std::time::Duration;

use rtpbed_common::wire::ecf::{self, Probe};
use rtpbed_common::{Bitrate, DataSize, Rng, Timestamp};

use super::red::Red;
use super::{Backlog, Context, Discipline, Fifo, Ticker, Transit};
use crate::profile::{RedConfig, Timing};

/// The time constant of the mean input rates, in seconds: a GOP of the paper's video.
const SMOOTHING: f64 = 0.4;
/// The time in which the sources are to make up a gap between input and capacity. They answer a GOP or two late.
const RESPONSE: f64 = 1.0;
/// The time in which the queue is to return to its target.
const DRAIN: f64 = 2.0;
/// The share of the input that is taken in proportion and given back equally each second, which makes rates equal.
const SHUFFLE: f64 = 0.2;
/// A flow is forgotten after this much silence. One that does not probe has a share once it is this old.
const MEMORY: Duration = Duration::from_secs(1);

/// For this long after the rest had a queue, all its share is kept for it: TCP takes back what it yields.
const RESERVATION: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy)]
struct Seen {
    first: Timestamp,
    last: Timestamp,
    probes: bool,
}

/// What is known of the media, or of all the rest.
#[derive(Debug, Default)]
struct Class {
    /// The bytes that came in this interval.
    arrived: DataSize,
    input: Bitrate,
    flows: u32,
    /// The bytes sent for each of its flows while both queues were busy.
    service: f64,
}

#[derive(Debug)]
pub(super) struct Paqm {
    timing: Timing,
    ticker: Ticker,
    media_queue: Fifo,
    other_queue: Red,
    media: Class,
    other: Class,
    flows: BTreeMap<u64, Seen>,
    reserved_until: Timestamp,
    /// What each source is to add each second, in bit/s.
    increase: f64,
    /// The share of its rate that each is to give up each second.
    decrease: f64,
}

impl Paqm {
    pub(super) fn new(timing: Timing, red: RedConfig, start: Timestamp, rng: Rng) -> Self {
        Self {
            timing,
            ticker: Ticker::new(start, timing.interval),
            media_queue: Fifo::default(),
            other_queue: Red::new(red, start, rng),
            media: Class::default(),
            other: Class::default(),
            flows: BTreeMap::new(),
            reserved_until: start,
            increase: 0.0,
            decrease: 0.0,
        }
    }

    fn update(&mut self, now: Timestamp, capacity: Bitrate) {
        self.flows.retain(|_, seen| now - seen.last < MEMORY);
        let count = |counts: fn(&&Seen) -> bool| self.flows.values().filter(counts).count() as u32;
        self.media.flows = count(|seen| seen.probes);
        self.other.flows = count(|seen| !seen.probes && seen.last - seen.first >= MEMORY);
        let gain = -(-self.timing.interval.as_secs_f64() / SMOOTHING).exp_m1();
        for class in [&mut self.media, &mut self.other] {
            let rate = std::mem::take(&mut class.arrived) / self.timing.interval;
            class.input = class.input * (1.0 - gain) + rate * gain;
        }
        let [media, other] = [&self.media, &self.other].map(Class::weight);
        let others_share = capacity * (other / (media + other));
        let waiting = self.other_queue.backlog();
        if waiting.packets > 2 && waiting.bytes > others_share * self.timing.target {
            self.reserved_until = now + RESERVATION;
        }
        let kept = match now < self.reserved_until {
            true => others_share,
            false => self.other.input.min(others_share),
        };
        let available = (capacity - kept).bps();
        let target = available * self.timing.target.as_secs_f64();
        let excess = 8.0 * self.media_queue.backlog.bytes.as_f64() - target;
        let input = self.media.input.bps();
        let change = (available - input - excess / DRAIN) / RESPONSE;
        self.increase = (change.max(0.0) + SHUFFLE * input) / media;
        self.decrease = (-change).max(0.0) / input.max(available) + SHUFFLE;
    }

    /// Writes the advice into `packet` if it is a probe. That ends a frame as it does a bare datagram.
    fn advise(&self, packet: &mut Transit) -> bool {
        let at = packet.data.len().saturating_sub(ecf::LENGTH);
        let Some(probe) = Probe::parse(&packet.data[at..]).filter(|probe| !probe.returning) else {
            return false;
        };
        let advised = probe.advised(self.increase - self.decrease * probe.rate().bps());
        packet.data = [&packet.data[..at], &advised.to_bytes()].concat().into();
        true
    }
}

impl Class {
    fn weight(&self) -> f64 {
        self.flows.max(1).into()
    }
}

impl Discipline for Paqm {
    fn enqueue(&mut self, mut packet: Transit, link: &mut Context<'_>) {
        while let Some(tick) = self.ticker.due(link.now) {
            self.update(tick, link.rate);
        }
        let is_probe = self.advise(&mut packet);
        let seen = self.flows.entry(packet.tuple).or_insert(Seen {
            first: link.now,
            last: link.now,
            probes: false,
        });
        (seen.last, seen.probes) = (link.now, seen.probes || is_probe);
        if seen.probes {
            self.media.arrived += packet.size;
            self.media_queue.offer(packet, link);
        } else {
            self.other.arrived += packet.size;
            self.other_queue.enqueue(packet, link);
        }
    }

    /// While both queues are busy, each gets the link in proportion to its number of flows.
    fn dequeue(&mut self, link: &mut Context<'_>) -> Option<Transit> {
        if self.media_queue.is_empty() || self.other_queue.backlog().packets == 0 {
            // A queue saves up nothing while it is empty, but what it owes stays owed for one packet.
            let owed = self.media.service - self.other.service;
            (self.media.service, self.other.service) = match self.media_queue.is_empty() {
                true => (owed.max(0.0), 0.0),
                false => (0.0, (-owed).max(0.0)),
            };
            let other = self.other_queue.dequeue(link);
            return other.or_else(|| Some(self.media_queue.pop(link.now)?.1));
        }
        let (class, packet) = match self.media.service <= self.other.service {
            true => (&mut self.media, self.media_queue.pop(link.now)?.1),
            false => (&mut self.other, self.other_queue.dequeue(link)?),
        };
        class.service += packet.size.as_f64() / class.weight();
        Some(packet)
    }

    fn packets(&self) -> Vec<&Transit> {
        let media = self.media_queue.iter();
        media.chain(self.other_queue.packets()).collect()
    }

    fn backlog(&self) -> Backlog {
        let (media, other) = (self.media_queue.backlog, self.other_queue.backlog());
        Backlog {
            bytes: media.bytes + other.bytes,
            packets: media.packets + other.packets,
        }
    }
}
