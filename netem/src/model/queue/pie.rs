//! PIE (RFC 8033): section 4 with timestamps for the delay, and from section 5 ECN (5.1),
//! derandomization (5.4) and the cap on each step (5.5). It is always on.

use std::time::Duration;

use rand::RngExt;
use rtpbed_common::{Rng, Timestamp};

use super::{Backlog, Context, Discipline, Fifo, Ticker, Transit};
use crate::profile::{MTU, Timing};

const MAX_BURST: Duration = Duration::from_millis(150);
/// The probability from which packets are dropped even if they could be marked.
const MAX_ECNTH: f64 = 0.1;
/// The controller's gains, per second.
const ALPHA: f64 = 0.125;
const BETA: f64 = 1.25;
/// Below each probability, the number by which a step is divided.
const AUTO_TUNING: [(f64, f64); 6] = [
    (1e-6, 2048.0),
    (1e-5, 512.0),
    (1e-4, 128.0),
    (1e-3, 32.0),
    (1e-2, 8.0),
    (1e-1, 2.0),
];

#[derive(Debug)]
pub(super) struct Pie {
    fifo: Fifo,
    target: Duration,
    updates: Ticker,
    rng: Rng,
    drop_prob: f64,
    accu_prob: f64,
    burst_allowance: Duration,
    qdelay: Duration,
    qdelay_old: Duration,
}

impl Pie {
    pub(super) fn new(timing: Timing, start: Timestamp, rng: Rng) -> Self {
        Self {
            fifo: Fifo::default(),
            target: timing.target,
            updates: Ticker::new(start, timing.interval),
            rng,
            drop_prob: 0.0,
            accu_prob: 0.0,
            burst_allowance: MAX_BURST,
            qdelay: Duration::ZERO,
            qdelay_old: Duration::ZERO,
        }
    }

    fn update(&mut self, now: Timestamp) {
        while self.updates.due(now).is_some() {
            if self.fifo.is_empty() {
                self.qdelay = Duration::ZERO;
            }
            let (delay, old) = (self.qdelay.as_secs_f64(), self.qdelay_old.as_secs_f64());
            let step = ALPHA * (delay - self.target.as_secs_f64()) + BETA * (delay - old);
            self.drop_prob += match AUTO_TUNING.iter().find(|row| self.drop_prob < row.0) {
                Some((_, divisor)) => step / divisor,
                None => step.min(0.02),
            };
            if self.qdelay.is_zero() && self.qdelay_old.is_zero() {
                self.drop_prob *= 0.98;
            }
            self.drop_prob = self.drop_prob.clamp(0.0, 1.0);
            self.qdelay_old = self.qdelay;
            self.burst_allowance = self.burst_allowance.saturating_sub(self.updates.period);
        }
    }

    fn drop_early(&mut self) -> bool {
        let was_short = self.qdelay_old < self.target / 2;
        if self.drop_prob == 0.0 {
            self.accu_prob = 0.0;
            if was_short && self.qdelay < self.target / 2 {
                self.burst_allowance = MAX_BURST;
            }
        }
        let spared = (was_short && self.drop_prob < 0.2) || self.fifo.backlog.bytes <= MTU + MTU;
        if spared || !self.burst_allowance.is_zero() {
            return false;
        }
        self.accu_prob += self.drop_prob;
        self.accu_prob >= 8.5 || (self.accu_prob >= 0.85 && self.rng.random_bool(self.drop_prob))
    }
}

impl Discipline for Pie {
    fn enqueue(&mut self, mut packet: Transit, link: &mut Context<'_>) {
        self.update(link.now);
        let full = !link.admits(self.fifo.backlog, packet.size);
        if full || self.drop_early() {
            self.accu_prob = 0.0;
            if full || self.drop_prob >= MAX_ECNTH || !link.mark(&mut packet) {
                return link.discard(packet);
            }
        }
        self.fifo.push(link.now, packet);
    }

    fn dequeue(&mut self, link: &mut Context<'_>) -> Option<Transit> {
        self.update(link.now);
        let (waited, packet) = self.fifo.pop(link.now)?;
        self.qdelay = waited;
        Some(packet)
    }

    fn packets(&self) -> Vec<&Transit> {
        self.fifo.iter().collect()
    }

    fn backlog(&self) -> Backlog {
        self.fifo.backlog
    }
}
