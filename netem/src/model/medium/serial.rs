//! One queue, sent a packet at a time at a rate or as a trace says.

use std::time::Duration;

use rtpbed_common::{Bitrate, Seed, Timestamp};

use super::transmitter::Transmitter;
use super::{Lane, Medium, Transit};
use crate::model::queue::{self, Backlog, Discipline};
use crate::profile::Profile;

pub(super) struct Serial {
    queue: Box<dyn Discipline>,
    transmitter: Transmitter,
    /// When the transmitter next asks the queue for a packet, unless it is idle.
    next_turn: Option<Duration>,
}

impl Serial {
    pub(super) fn new(profile: &Profile, start: Timestamp, seed: Seed) -> Self {
        Self {
            queue: queue::build(profile.aqm, start, seed.rng("queue")),
            transmitter: Transmitter::new(profile),
            next_turn: None,
        }
    }
}

impl Medium for Serial {
    fn enqueue(&mut self, time: Duration, lane: usize, packet: Transit, lanes: &mut [Lane]) {
        let rate = self.transmitter.nominal_rate(time);
        self.queue
            .enqueue(packet, &mut lanes[lane].context(time, rate));
        if self.next_turn.is_none() {
            self.next_turn = Some(self.transmitter.ready(time));
        }
    }

    fn advance(&mut self, time: Duration, lanes: &mut [Lane]) {
        while let Some(turn) = self.next_turn.take_if(|turn| *turn <= time) {
            let rate = self.transmitter.nominal_rate(turn);
            let Some(packet) = self.queue.dequeue(&mut lanes[0].context(turn, rate)) else {
                return;
            };
            let sent = self.transmitter.send(turn, packet.size);
            self.next_turn = Some(self.transmitter.ready(sent.ends));
            lanes[0].carry(sent, packet);
        }
    }

    fn next_departure(&self) -> Option<Duration> {
        self.next_turn.filter(|_| self.queue.backlog().packets > 0)
    }

    fn backlog(&self, _lane: usize) -> Backlog {
        self.queue.backlog()
    }

    fn packets(&self) -> Vec<&Transit> {
        self.queue.packets()
    }

    fn capacity(&mut self, _lane: usize, since: Duration, time: Duration) -> Option<Bitrate> {
        self.transmitter.mean_rate(since, time)
    }
}
