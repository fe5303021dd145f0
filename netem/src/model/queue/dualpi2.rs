//! The DualQ Coupled AQM with PI2 (RFC 9332, appendix A), with the edge cases of its figures 7 and 8.
//!
//! The scheduler is weighted round robin, which gives the Classic queue a sixteenth of the bytes while
//! both queues are busy. Th_len is checked at enqueue, as the RFC notes of Linux, so that the last packets
//! of a burst are not spared.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::Ecn;

use super::{Backlog, Context, Discipline, Fifo, Ticker, Transit};
use crate::profile::{MTU, Timing};

/// The coupling factor.
const K: f64 = 2.0;
const P_CMAX: f64 = 1.0 / (K * K);
/// The L4S queue's own ramp marks only packets that made the queue longer than this.
const TH_LEN: u64 = 1;
/// The bytes that the L4S queue may send for each Classic byte.
const L4S_WEIGHT: i64 = 15;

/// A queue, and the running sum that makes its signals recur evenly.
#[derive(Debug, Default)]
struct Lane {
    fifo: Fifo,
    count: f64,
}

impl Lane {
    fn recur(&mut self, likelihood: f64) -> bool {
        self.count += likelihood;
        let due = self.count > 1.0;
        self.count -= f64::from(due);
        due
    }
}

#[derive(Debug)]
pub(super) struct DualPi2 {
    l4s: Lane,
    /// For each L4S packet, whether the ramp applies to it.
    on_ramp: VecDeque<bool>,
    classic: Lane,
    target: Duration,
    /// Where the L4S ramp starts. It reaches one at one and a half times this.
    min_th: Duration,
    updates: Ticker,
    alpha: f64,
    beta: f64,
    /// The base probability, p'.
    base: f64,
    previous_delay: f64,
    /// Above zero, it is the Classic queue's turn.
    classic_credit: i64,
}

impl DualPi2 {
    /// `timing.interval` is the RFC's RTT_max.
    pub(super) fn new(timing: Timing, min_th: Duration, start: Timestamp) -> Self {
        let period = timing.target.min(timing.interval / 3);
        let rtt_max = timing.interval.as_secs_f64();
        Self {
            l4s: Lane::default(),
            on_ramp: VecDeque::new(),
            classic: Lane::default(),
            target: timing.target,
            min_th,
            updates: Ticker::new(start, period),
            alpha: 0.1 * period.as_secs_f64() / (rtt_max * rtt_max),
            beta: 0.3 / rtt_max,
            base: 0.0,
            previous_delay: 0.0,
            classic_credit: 0,
        }
    }

    fn update(&mut self, now: Timestamp) {
        while let Some(tick) = self.updates.due(now) {
            let delay = self.classic.fifo.delay(tick).max(self.l4s.fifo.delay(tick));
            let delay = delay.as_secs_f64();
            self.base += self.alpha * (delay - self.target.as_secs_f64())
                + self.beta * (delay - self.previous_delay);
            self.base = self.base.clamp(0.0, 1.0);
            self.previous_delay = delay;
        }
    }

    /// Marks an L4S packet that has `waited` if it is due, and tells whether it is to be sent.
    fn keeps_l4s(
        &mut self,
        packet: &mut Transit,
        waited: Duration,
        link: &mut Context<'_>,
    ) -> bool {
        let (coupled, on_ramp) = (K * self.base, self.on_ramp.pop_front() == Some(true));
        let likelihood = if coupled >= 1.0 {
            if self.l4s.recur(self.base * self.base) {
                return false;
            }
            // The RFC passes p_CL itself. Beyond one, the excess would pile up in the running sum
            // and turn into drops of every packet.
            1.0
        } else if on_ramp {
            let above = waited.saturating_sub(self.min_th);
            above.div_duration_f64(self.min_th / 2).clamp(coupled, 1.0)
        } else {
            coupled
        };
        if self.l4s.recur(likelihood) {
            link.mark(packet);
        }
        true
    }

    fn keeps_classic(&mut self, packet: &mut Transit, link: &mut Context<'_>) -> bool {
        let likelihood = self.base * self.base;
        !self.classic.recur(likelihood) || (likelihood < P_CMAX && link.mark(packet))
    }
}

impl Discipline for DualPi2 {
    fn enqueue(&mut self, packet: Transit, link: &mut Context<'_>) {
        self.update(link.now);
        // Room for a whole MTU is asked of every packet, so that small ones have no advantage.
        if !link.admits(self.backlog(), packet.size.max(MTU)) {
            return link.discard(packet);
        }
        match packet.ecn {
            Ecn::Ect1 | Ecn::Ce => {
                self.l4s.fifo.push(link.now, packet);
                self.on_ramp
                    .push_back(self.l4s.fifo.backlog.packets > TH_LEN);
            }
            Ecn::Ect0 | Ecn::NotEct => self.classic.fifo.push(link.now, packet),
        }
    }

    fn dequeue(&mut self, link: &mut Context<'_>) -> Option<Transit> {
        self.update(link.now);
        loop {
            let contended = !self.l4s.fifo.is_empty() && !self.classic.fifo.is_empty();
            let is_classic = self.l4s.fifo.is_empty() || (contended && self.classic_credit > 0);
            let (lane, weight) = match is_classic {
                true => (&mut self.classic, -L4S_WEIGHT),
                false => (&mut self.l4s, 1),
            };
            let (waited, mut packet) = lane.fifo.pop(link.now)?;
            let kept = match is_classic {
                true => self.keeps_classic(&mut packet, link),
                false => self.keeps_l4s(&mut packet, waited, link),
            };
            if !kept {
                link.discard(packet);
                continue;
            }
            if contended {
                self.classic_credit += weight * packet.size.bytes() as i64;
            }
            return Some(packet);
        }
    }

    fn packets(&self) -> Vec<&Transit> {
        self.l4s
            .fifo
            .iter()
            .chain(self.classic.fifo.iter())
            .collect()
    }

    fn backlog(&self) -> Backlog {
        let (l4s, classic) = (self.l4s.fifo.backlog, self.classic.fifo.backlog);
        Backlog {
            bytes: l4s.bytes + classic.bytes,
            packets: l4s.packets + classic.packets,
        }
    }
}
