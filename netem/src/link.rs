//! One direction of one hop: a drop-tail queue, a transmitter, random loss and a delay.

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;
use rtpbed_common::record::Direction;
use rtpbed_common::record::tables::LinkSample;
use rtpbed_common::{DataSize, Rng, Timestamp};

use crate::Packet;
use crate::topology::{LinkConfig, QueueLimit};

#[derive(Debug)]
pub(crate) struct Link {
    config: LinkConfig,
    start: Timestamp,
    rng: Rng,
    /// When each packet that is waiting will start to be sent, and its size.
    waiting: VecDeque<(Timestamp, DataSize)>,
    /// When the transmitter will have sent all that it has taken.
    free_at: Timestamp,
    totals: LinkSample,
}

impl Link {
    pub(crate) fn new(
        hop: usize,
        direction: Direction,
        config: LinkConfig,
        start: Timestamp,
        rng: Rng,
    ) -> Self {
        let totals = LinkSample {
            time: start,
            hop,
            direction,
            capacity_bps: None,
            queue_bytes: DataSize::ZERO,
            queue_packets: 0,
            sent_bytes: DataSize::ZERO,
            sent_packets: 0,
            queue_drops: 0,
            random_losses: 0,
            marks: 0,
        };
        Self {
            config,
            start,
            rng,
            waiting: VecDeque::new(),
            free_at: start,
            totals,
        }
    }

    /// Takes a packet at `now`, and tells when it comes out at the far side, unless it is dropped.
    pub(crate) fn carry(&mut self, now: Timestamp, packet: &Packet) -> Option<Timestamp> {
        self.advance(now);
        if self.free_at > now && !self.has_room(now, packet.size) {
            self.totals.queue_drops += 1;
            return None;
        }
        let begins = self.free_at.max(now);
        self.free_at = self.sending_ends(begins, packet.size);
        self.waiting.push_back((begins, packet.size));
        self.totals.queue_bytes += packet.size;
        let elapsed = self.free_at - self.start;
        if self
            .rng
            .random_bool(self.config.loss.at(elapsed).fraction())
        {
            self.totals.random_losses += 1;
            return None;
        }
        Some(self.free_at + self.config.delay.at(elapsed))
    }

    pub(crate) fn sample(&mut self, now: Timestamp) -> LinkSample {
        self.advance(now);
        let just_before = now - Duration::from_nanos(1) - self.start;
        LinkSample {
            time: now,
            capacity_bps: self.config.rate.as_ref().map(|rate| rate.at(just_before)),
            queue_packets: self.waiting.len() as u64,
            ..self.totals.clone()
        }
    }

    fn advance(&mut self, now: Timestamp) {
        while let Some((_, size)) = self.waiting.pop_front_if(|(begins, _)| *begins <= now) {
            self.totals.queue_bytes -= size;
            self.totals.sent_bytes += size;
            self.totals.sent_packets += 1;
        }
    }

    fn has_room(&self, now: Timestamp, size: DataSize) -> bool {
        let after = self.totals.queue_bytes + size;
        match (self.config.queue, &self.config.rate) {
            (_, None) => true,
            (QueueLimit::Time(time), Some(rate)) => after <= rate.at(now - self.start) * time,
            (QueueLimit::Size(limit), _) => after <= limit,
            (QueueLimit::Packets(limit), _) => self.waiting.len() < limit,
        }
    }

    /// When a packet that starts at `begins` has been sent, across any steps of the rate.
    fn sending_ends(&self, begins: Timestamp, size: DataSize) -> Timestamp {
        let Some(schedule) = &self.config.rate else {
            return begins;
        };
        let (mut elapsed, mut left) = (begins - self.start, size);
        loop {
            let rate = schedule.at(elapsed);
            let ends = elapsed.saturating_add(left / rate);
            match schedule.next_change(elapsed) {
                Some(change) if change < ends => {
                    left -= rate * (change - elapsed);
                    elapsed = change;
                }
                _ => return self.start + ends,
            }
        }
    }
}
