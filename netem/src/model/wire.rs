//! What happens to a packet once it has been sent: loss, duplication, delay, jitter (RFC 8868, sections 4.4 and 4.5) and reordering.

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;
use rand_distr::StandardNormal;
use rtpbed_common::{Ratio, Rng, Schedule, Seed, Timestamp};

use super::Transit;
use super::medium::Sent;
use crate::profile::{Jitter, JitterModel, Loss, Profile, Reorder, Varying};

/// Decides which packets are lost, and which arrive twice.
#[derive(Debug)]
pub(super) struct Channel {
    loss: Loss,
    rng: Rng,
    bad: bool,
    packets: usize,
    trace_offset: Duration,
    duplicate: Option<(Schedule<Ratio>, Rng)>,
}

impl Channel {
    pub(super) fn new(profile: &Profile, seed: Seed) -> Self {
        Self {
            loss: profile.loss.clone(),
            rng: seed.rng("loss"),
            bad: false,
            packets: 0,
            trace_offset: profile.offset(),
            duplicate: profile
                .duplicate
                .clone()
                .map(|share| (share, seed.rng("duplicate"))),
        }
    }

    /// Whether the packet that starts at `time` arrives twice.
    pub(super) fn duplicates(&mut self, time: Duration) -> bool {
        self.duplicate
            .as_mut()
            .is_some_and(|(share, rng)| rng.random::<f64>() < share.at(time).fraction())
    }

    /// Whether the packet that starts at `time` is lost.
    pub(super) fn loses(&mut self, time: Duration) -> bool {
        let mut happens = |probability: Ratio| self.rng.random::<f64>() < probability.fraction();
        match &self.loss {
            Loss::Independent(schedule) => happens(schedule.at(time, self.trace_offset)),
            Loss::GilbertElliott(schedule) => {
                let model = schedule.at(time);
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
    delay: Varying<Duration>,
    trace_offset: Duration,
    jitter: Option<Jitter>,
    rng: Rng,
    reorder: Option<(Reorder, Rng)>,
    reorders: bool,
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
            trace_offset: profile.offset(),
            jitter: profile.jitter.clone(),
            reorder: profile
                .reorder
                .clone()
                .map(|reorder| (reorder, seed.rng("reorder"))),
            reorders: profile.reorder.is_some()
                || profile.jitter.as_ref().is_some_and(Jitter::ever_reorders),
            rng: seed.rng("jitter"),
            start,
            packets: VecDeque::new(),
            floor: Timestamp::default(),
        }
    }

    /// Whether a packet can overtake another.
    pub(super) fn reorders(&self) -> bool {
        self.reorders
    }

    /// Takes a packet, and any `copy` of it, which comes out right behind it.
    pub(super) fn push(&mut self, sent: Sent, packet: Transit, copy: Option<Transit>) {
        let due = self.due(sent);
        for packet in [packet].into_iter().chain(copy) {
            match self.packets.back() {
                Some((last, _)) if *last > due => {
                    let place = self.packets.partition_point(|(other, _)| *other <= due);
                    self.packets.insert(place, (due, packet));
                }
                _ => self.packets.push_back((due, packet)),
            }
        }
    }

    fn due(&mut self, sent: Sent) -> Timestamp {
        let mut due = self.start + sent.ends + self.delay.at(sent.ends, self.trace_offset);
        let model = self
            .jitter
            .as_ref()
            .map_or(JitterModel::None, |jitter| jitter.model.at(sent.ends));
        if let Some(jitter) = self.jitter.as_ref().filter(|_| model != JitterModel::None) {
            let deviations = self.rng.sample::<f64, _>(StandardNormal).abs();
            due += jitter.std.at(sent.ends).mul_f64(deviations.min(jitter.cut));
        }
        if model != JitterModel::Rbpdv {
            due = due.max(self.floor);
            // NR-BPDV: j(n) is at least j(n-1) + serial(n-1). Without jitter only the order is kept,
            // which matters when the delay steps down.
            self.floor = due
                + if model == JitterModel::NrBpdv {
                    sent.serial
                } else {
                    Duration::ZERO
                };
        }
        if let Some((reorder, rng)) = &mut self.reorder
            && rng.random::<f64>() < reorder.share.at(sent.ends).fraction()
        {
            due += reorder.delay;
        }
        due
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
