//! One direction of a link, but for its medium: what comes before the queue, and what follows the transmitter.

use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::record::Direction;
use rtpbed_common::record::tables::LinkSample;
use rtpbed_common::{Bitrate, DataSize, Seed, Timestamp};

use super::medium::Sent;
use super::policer::TokenBucket;
use super::queue::{Backlog, Context};
use super::wire::{Channel, DelayLine};
use super::{Content, Counters, DropCause, Transit};
use crate::profile::Profile;

pub(super) struct Lane {
    profile: Profile,
    start: Timestamp,
    policer: Option<TokenBucket>,
    channel: Channel,
    pub(super) line: DelayLine,
    pub(super) counters: Counters,
    /// The time of its last sample.
    pub(super) sampled: Duration,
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

impl Lane {
    pub(super) fn new(profile: &Profile, start: Timestamp, seed: Seed) -> Self {
        Self {
            profile: profile.clone(),
            start,
            policer: profile.policer.as_ref().map(TokenBucket::new),
            channel: Channel::new(profile, seed),
            line: DelayLine::new(profile, start, seed),
            counters: Counters::default(),
            sampled: Duration::ZERO,
            sent: Serialized::default(),
            delivered: Serialized::default(),
        }
    }

    /// A packet that arrives at `time`, as it goes on to the queue, unless the policer drops it.
    pub(super) fn admit(&mut self, time: Duration, mut packet: Transit) -> Option<Transit> {
        if self.profile.ecn_bleach {
            packet.ecn = Ecn::NotEct;
        }
        if self
            .policer
            .as_mut()
            .is_some_and(|bucket| !bucket.admits(time, packet.size))
        {
            self.counters.drop_packet(DropCause::Queue, packet);
            return None;
        }
        Some(packet)
    }

    /// What a queue of this lane knows at `time`, when it is drained at `rate`.
    pub(super) fn context(&mut self, time: Duration, rate: Bitrate) -> Context<'_> {
        Context {
            now: self.start + time,
            rate,
            limit: self.profile.queue.at(time),
            ecn: self.profile.ecn,
            counters: &mut self.counters,
        }
    }

    /// Takes a packet that the medium has carried.
    pub(super) fn carry(&mut self, sent: Sent, packet: Transit) {
        if self.channel.loses(sent.begins) {
            return self.lose(packet);
        }
        self.count(&packet);
        self.counters.delivered_bytes += packet.size;
        let copy = self.channel.duplicates(sent.begins).then(|| Transit {
            content: Content::Duplicate,
            ..packet.clone()
        });
        self.counters.copies.extend(copy.clone());
        self.line.push(sent, packet, copy);
    }

    /// Takes a packet that left the queue and did not get across.
    pub(super) fn lose(&mut self, packet: Transit) {
        self.count(&packet);
        self.counters.drop_packet(DropCause::LossModel, packet);
    }

    fn count(&mut self, packet: &Transit) {
        self.counters.sent_bytes += packet.size;
        self.counters.sent_packets += 1;
    }

    /// Its row at `time`, given its mean capacity since the last.
    pub(super) fn sample(
        &mut self,
        time: Duration,
        (hop, direction): (usize, Direction),
        capacity_bps: Option<Bitrate>,
        backlog: Backlog,
    ) -> LinkSample {
        let seconds = (time - std::mem::replace(&mut self.sampled, time)).as_secs_f64();
        let capacity = capacity_bps.map_or(f64::INFINITY, |rate| rate.bps() * seconds / 8.0);
        let counters = &self.counters;
        LinkSample {
            time: self.start + time,
            hop,
            direction,
            // As the file has it, so that records in memory give the same results.
            capacity_bps: capacity_bps.map(|rate| Bitrate::from_bps(rate.bps().round())),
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
}
