//! Random Early Detection (Floyd and Jacobson, 1993), with the gentle ramp above the upper threshold
//! and the adaptation of Floyd, Gummadi and Shenker (2001).
//!
//! As in Linux, the drop probability does not depend on the packet's size, and a packet that allows it
//! is marked at any average.

use std::time::Duration;

use rand::RngExt;
use rtpbed_common::{Rng, Timestamp};

use super::{Backlog, Context, Discipline, Fifo, Ticker, Transit};
use crate::profile::{QueueSize, RedConfig};

/// The packet size that turns the link's rate into packets a second.
const TYPICAL_BITS: f64 = 8_000.0;
const ADAPTATION_PERIOD: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(super) struct Red {
    fifo: Fifo,
    config: RedConfig,
    adaptations: Ticker,
    rng: Rng,
    /// The mean queue, in packets if the thresholds are, and otherwise in bytes.
    average: f64,
    max_p: f64,
    /// Packets let through since the last drop or mark.
    count: f64,
    idle_since: Option<Timestamp>,
}

impl Red {
    pub(super) fn new(config: RedConfig, start: Timestamp, rng: Rng) -> Self {
        Self {
            fifo: Fifo::default(),
            config,
            adaptations: Ticker::new(start, ADAPTATION_PERIOD),
            rng,
            average: 0.0,
            max_p: config.probability.fraction(),
            count: 0.0,
            idle_since: Some(start),
        }
    }

    /// While the link is idle, the average falls as if packets had come to an empty queue at the link's
    /// rate. With a weight of 1 - exp(-1/C) for C packets a second, that is a time constant of a second.
    fn decay(&mut self, now: Timestamp) {
        if let Some(since) = &mut self.idle_since {
            self.average *= (-(now - *since).as_secs_f64()).exp();
            *since = now.max(*since);
        }
    }

    /// Steers `max_p` so that the average settles midway between the thresholds.
    fn adapt(&mut self, min: f64, max: f64) {
        let position = (self.average - min) / (max - min);
        if position > 0.6 && self.max_p <= 0.5 {
            self.max_p += (self.max_p / 4.0).min(0.01);
        } else if position < 0.4 && self.max_p >= 0.01 {
            self.max_p *= 0.9;
        }
    }

    fn is_congested(&mut self, min: f64, max: f64) -> bool {
        let base = if self.average < min {
            self.count = 0.0;
            return false;
        } else if self.average < max {
            self.max_p * (self.average - min) / (max - min)
        } else if self.config.gentle {
            self.max_p + (1.0 - self.max_p) * (self.average - max) / max
        } else {
            1.0
        };
        // This makes the number of packets from one signal to the next uniform, not geometric.
        let signal = self.rng.random::<f64>() * (1.0 - self.count * base) < base;
        self.count = if signal { 0.0 } else { self.count + 1.0 };
        signal
    }
}

impl Discipline for Red {
    fn enqueue(&mut self, mut packet: Transit, link: &mut Context<'_>) {
        let [min, max] = [self.config.min, self.config.max].map(|size| size.amount(link.rate));
        while let Some(tick) = self.adaptations.due(link.now) {
            self.decay(tick);
            if self.config.adaptive {
                self.adapt(min, max);
            }
        }
        self.decay(link.now);
        if self.idle_since.take().is_none() {
            let length = match self.config.min {
                QueueSize::Packets(_) => self.fifo.backlog.packets as f64,
                _ => self.fifo.backlog.bytes.as_f64(),
            };
            let weight = -(-TYPICAL_BITS / link.rate.bps()).exp_m1();
            self.average += weight * (length - self.average);
        }
        let congested = self.is_congested(min, max);
        if !link.admits(self.fifo.backlog, packet.size) || (congested && !link.mark(&mut packet)) {
            return link.discard(packet);
        }
        self.fifo.push(link.now, packet);
    }

    fn dequeue(&mut self, link: &mut Context<'_>) -> Option<Transit> {
        if self.fifo.is_empty() {
            self.idle_since.get_or_insert(link.now);
        }
        Some(self.fifo.pop(link.now)?.1)
    }

    fn packets(&self) -> Vec<&Transit> {
        self.fifo.iter().collect()
    }

    fn backlog(&self) -> Backlog {
        self.fifo.backlog
    }
}
