//! One direction of one link: a queue, a transmitter, loss, and a delay line.
//!
//! The transmitter needs no timer. Whenever the link is touched it first makes the departures that have
//! fallen due, each at its own time, so the result does not depend on how often that is.

use std::time::Duration;

use rtpbed_common::record::Direction;
use rtpbed_common::record::tables::LinkSample;
use rtpbed_common::{DataSize, Seed, Timestamp, earliest};

use super::queue::{self, Context, Discipline};
use super::transmitter::Transmitter;
use super::wire::{Channel, DelayLine};
use super::{Counters, DropCause, Transit};
use crate::profile::Profile;

pub(super) struct Link {
    profile: Profile,
    start: Timestamp,
    queue: Box<dyn Discipline>,
    transmitter: Transmitter,
    channel: Channel,
    line: DelayLine,
    /// When the transmitter next asks the queue for a packet, unless it is idle.
    next_turn: Option<Timestamp>,
    sampled: Duration,
    counters: Counters,
    sent: Serialized,
    delivered: Serialized,
}

/// A total of bytes that grows no faster than the link can send.
///
/// The counters take a packet whole as its first bit leaves, which on a slow link is many samples before its last.
#[derive(Debug, Default)]
struct Serialized(f64);

impl Serialized {
    /// Follows `counted` by at most `capacity` bytes.
    fn follow(&mut self, counted: DataSize, capacity: f64) -> DataSize {
        self.0 = counted.as_f64().min(self.0 + capacity);
        DataSize::from_bytes(self.0 as u64)
    }
}

impl Link {
    /// An empty link whose schedules count from `start`. It must be given no time before that.
    pub(super) fn new(profile: &Profile, start: Timestamp, seed: Seed) -> Self {
        Self {
            profile: profile.clone(),
            start,
            queue: queue::build(profile.aqm, start, seed.rng("queue")),
            transmitter: Transmitter::new(&profile.capacity),
            channel: Channel::new(profile, seed),
            line: DelayLine::new(profile, start, seed),
            next_turn: None,
            sampled: Duration::ZERO,
            counters: Counters::default(),
            sent: Serialized::default(),
            delivered: Serialized::default(),
        }
    }

    /// Takes a packet that arrives at `now`.
    pub(super) fn push(&mut self, now: Timestamp, packet: Transit) {
        self.advance(now);
        self.with_queue(now, |queue, link| queue.enqueue(packet, link));
        if self.next_turn.is_none() {
            self.next_turn = Some(self.start + self.transmitter.ready(now - self.start));
            self.advance(now);
        }
    }

    /// A packet that has reached the far side by `now`.
    pub(super) fn pop(&mut self, now: Timestamp) -> Option<Transit> {
        self.advance(now);
        self.line.pop(now)
    }

    /// Moves the `chosen` of the packets that, as of `now`, will reach the far side by `until` to `taken`.
    pub(super) fn take_ahead(
        &mut self,
        now: Timestamp,
        until: Timestamp,
        chosen: impl Fn(&Transit) -> bool,
        taken: &mut Vec<(Timestamp, Transit)>,
    ) {
        self.advance(now);
        self.line.take_ahead(until, chosen, taken);
    }

    /// A time before which no packet reaches the far side, if there is one in the link.
    pub(super) fn next_event(&self) -> Option<Timestamp> {
        match self.line.next_due() {
            Some(due) if !self.line.reorders() => Some(due),
            due => {
                let turn = self.next_turn.filter(|_| self.queue.backlog().packets > 0);
                earliest([due, turn])
            }
        }
    }

    /// The packets that have been dropped since the last call.
    pub(super) fn take_dropped(&mut self) -> impl Iterator<Item = (DropCause, Transit)> {
        self.counters.dropped.drain(..)
    }

    /// The packets that are in its queue or on the wire.
    pub(super) fn packets(&self) -> impl Iterator<Item = &Transit> {
        self.queue.packets().into_iter().chain(self.line.packets())
    }

    pub(super) fn sample(
        &mut self,
        now: Timestamp,
        hop: usize,
        direction: Direction,
    ) -> LinkSample {
        self.advance(now);
        let since = std::mem::replace(&mut self.sampled, now - self.start);
        let (backlog, counters) = (self.queue.backlog(), &self.counters);
        let capacity_bps = self.profile.capacity.mean(since, self.sampled);
        let seconds = (self.sampled - since).as_secs_f64();
        let capacity = capacity_bps.map_or(f64::INFINITY, |rate| rate.bps() * seconds / 8.0);
        LinkSample {
            time: now,
            hop,
            direction,
            capacity_bps,
            queue_bytes: backlog.bytes,
            queue_packets: backlog.packets,
            sent_bytes: self.sent.follow(counters.sent_bytes, capacity),
            sent_packets: counters.sent_packets,
            queue_drops: counters.queue_drops,
            random_losses: counters.random_losses,
            marks: counters.marks,
            delivered_bytes: Some(self.delivered.follow(counters.delivered_bytes, capacity)),
        }
    }

    fn advance(&mut self, now: Timestamp) {
        while let Some(turn) = self.next_turn.take_if(|turn| *turn <= now) {
            let Some(packet) = self.with_queue(turn, |queue, link| queue.dequeue(link)) else {
                return;
            };
            let begins = turn - self.start;
            let sent = self.transmitter.send(begins, packet.size);
            self.next_turn = Some(self.start + self.transmitter.ready(sent.ends));
            self.counters.sent_bytes += packet.size;
            self.counters.sent_packets += 1;
            if self.channel.loses(begins) {
                self.counters.drop_packet(DropCause::LossModel, packet);
            } else {
                self.counters.delivered_bytes += packet.size;
                self.line.push(sent, packet);
            }
        }
    }

    fn with_queue<T>(
        &mut self,
        now: Timestamp,
        act: impl FnOnce(&mut dyn Discipline, &mut Context<'_>) -> T,
    ) -> T {
        let mut link = Context {
            now,
            rate: self.transmitter.nominal_rate(now - self.start),
            limit: self.profile.queue,
            ecn: self.profile.ecn,
            counters: &mut self.counters,
        };
        act(&mut *self.queue, &mut link)
    }
}
