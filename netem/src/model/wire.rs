//! What happens to a packet once it has been sent: loss, delay and jitter (RFC 8868, sections 4.4 and 4.5).

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;
use rand_distr::StandardNormal;
use rtpbed_common::{Ratio, Rng, Schedule, Seed, Timestamp};

use super::Transit;
use super::transmitter::Sent;
use crate::profile::{Jitter, Loss, Profile};

/// Decides which packets are lost.
#[derive(Debug)]
pub(super) struct Channel {
    loss: Loss,
    rng: Rng,
    bad: bool,
    packets: usize,
}

impl Channel {
    pub(super) fn new(profile: &Profile, seed: Seed) -> Self {
        Self {
            loss: profile.loss.clone(),
            rng: seed.rng("loss"),
            bad: false,
            packets: 0,
        }
    }

    /// Whether the packet that starts at `time` is lost.
    pub(super) fn loses(&mut self, time: Duration) -> bool {
        let mut happens = |probability: Ratio| self.rng.random::<f64>() < probability.fraction();
        match &self.loss {
            Loss::Independent(schedule) => happens(schedule.at(time)),
            Loss::GilbertElliott(model) => {
                let (loss, change) = match self.bad {
                    true => (model.loss_when_bad, model.to_good),
                    false => (model.loss_when_good, model.to_bad),
                };
                self.bad ^= happens(change);
                happens(loss)
            }
            Loss::Trace(trace) => {
                let lost = trace[self.packets];
                self.packets = (self.packets + 1) % trace.len();
                lost
            }
        }
    }
}

/// Holds packets until they reach the far side. It has no limit.
#[derive(Debug)]
pub(super) struct DelayLine {
    delay: Schedule<Duration>,
    jitter: Option<Jitter>,
    rng: Rng,
    start: Timestamp,
    /// In the order in which they come out.
    packets: VecDeque<(Timestamp, Transit)>,
    /// The earliest that the next packet may come out.
    floor: Timestamp,
}

impl DelayLine {
    pub(super) fn new(profile: &Profile, start: Timestamp, seed: Seed) -> Self {
        Self {
            delay: profile.delay.clone(),
            jitter: profile.jitter,
            rng: seed.rng("jitter"),
            start,
            packets: VecDeque::new(),
            floor: Timestamp::default(),
        }
    }

    /// Whether a packet can overtake another.
    pub(super) fn reorders(&self) -> bool {
        self.jitter.is_some_and(|jitter| jitter.reorders)
    }

    pub(super) fn push(&mut self, sent: Sent, packet: Transit) {
        let mut due = self.start + sent.ends + self.delay.at(sent.ends);
        if let Some(jitter) = self.jitter {
            let deviations = self.rng.sample::<f64, _>(StandardNormal).abs();
            due += jitter.std.mul_f64(deviations.min(jitter.cut));
        }
        if self.reorders() {
            let place = self.packets.partition_point(|(other, _)| *other <= due);
            return self.packets.insert(place, (due, packet));
        }
        due = due.max(self.floor);
        // NR-BPDV: j(n) is at least j(n-1) + serial(n-1). Without jitter only the order is kept,
        // which matters when the delay steps down.
        self.floor = due + self.jitter.map_or(Duration::ZERO, |_| sent.serial);
        self.packets.push_back((due, packet));
    }

    pub(super) fn packets(&self) -> impl Iterator<Item = &Transit> {
        self.packets.iter().map(|(_, packet)| packet)
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.packets.front().map(|(due, _)| *due)
    }

    pub(super) fn take_ahead(
        &mut self,
        until: Timestamp,
        chosen: impl Fn(&Transit) -> bool,
        taken: &mut Vec<(Timestamp, Transit)>,
    ) {
        let mut left = Vec::new();
        while let Some((due, transit)) = self.packets.pop_front_if(|(due, _)| *due <= until) {
            match chosen(&transit) {
                true => taken.push((due, transit)),
                false => left.push((due, transit)),
            }
        }
        left.into_iter()
            .rev()
            .for_each(|held| self.packets.push_front(held));
    }

    pub(super) fn pop(&mut self, now: Timestamp) -> Option<Transit> {
        Some(self.packets.pop_front_if(|(due, _)| *due <= now)?.1)
    }
}
