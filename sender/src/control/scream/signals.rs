//! SCReAMv2's three signs of congestion: loss, ECN marks and queue delay. Times are in seconds.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::Timestamp;

use super::parameters::Parameters;
use crate::control::base_delay::BaseDelay;

/// RFC 6817's `BASE_HISTORY`.
const BASE_HISTORY: Duration = Duration::from_secs(600);
/// How many losses are remembered, in case they turn out to be reordering.
const REMEMBERED: usize = 1_024;

/// Loss detection with a reordering window that is learnt from packets which were taken for lost.
#[derive(Debug, Default)]
pub(super) struct Losses {
    /// Each packet that was reported missing, and when.
    missing: VecDeque<(u64, Timestamp)>,
    /// How many of the first of those have been declared lost.
    declared: usize,
    reordering_window: Duration,
}

impl Losses {
    pub(super) fn on_missing(&mut self, number: u64, now: Timestamp) {
        if self.declared >= REMEMBERED {
            self.missing.pop_front();
            self.declared -= 1;
        }
        self.missing.push_back((number, now));
    }

    pub(super) fn on_late(&mut self, number: u64, now: Timestamp) {
        if let Ok(index) = self
            .missing
            .binary_search_by_key(&number, |(number, _)| *number)
        {
            self.reordering_window = self.reordering_window.max(now - self.missing[index].1);
            self.missing.remove(index);
            self.declared -= usize::from(index < self.declared);
        }
    }

    /// The number of packets that have now been missing for the whole window.
    pub(super) fn detect(&mut self, now: Timestamp) -> usize {
        let overdue = self
            .missing
            .range(self.declared..)
            .take_while(|(_, since)| *since + self.reordering_window <= now);
        let count = overdue.count();
        self.declared += count;
        count
    }
}

/// The average fraction of marked packets.
#[derive(Debug, Default)]
pub(super) struct Marks {
    pub(super) l4s_alpha: f64,
    delivered: u32,
    marked: u32,
    last_update: Timestamp,
}

impl Marks {
    pub(super) fn on_delivered(&mut self, marked: bool) {
        self.delivered += 1;
        self.marked += u32::from(marked);
    }

    pub(super) fn update(&mut self, now: Timestamp, s_rtt: f64, p: &Parameters) {
        if self.delivered == 0 || now.seconds_since(self.last_update) < s_rtt.min(0.01) {
            return;
        }
        let fraction = f64::from(self.marked) / f64::from(self.delivered);
        self.l4s_alpha = match fraction >= self.l4s_alpha {
            true => p.l4s_avg_g_up * fraction + (1.0 - p.l4s_avg_g_up) * self.l4s_alpha,
            false => (1.0 - p.l4s_avg_g_down) * self.l4s_alpha,
        };
        (self.delivered, self.marked, self.last_update) = (0, 0, now);
    }
}

#[derive(Debug)]
pub(super) struct Delay {
    pub(super) qdelay: f64,
    pub(super) qdelay_avg: f64,
    pub(super) qdelay_target: f64,
    pub(super) ref_wnd_delay_scale: f64,
    base: BaseDelay,
    max_avg: f64,
    min_avg: f64,
    dev_avg: f64,
    last_update: Timestamp,
    /// The delays as shares of the low target, newest first.
    history: VecDeque<f64>,
}

impl Delay {
    pub(super) fn new(p: &Parameters) -> Self {
        Self {
            qdelay: 0.0,
            qdelay_avg: 0.0,
            qdelay_target: p.qdelay_target_lo,
            ref_wnd_delay_scale: 1.0,
            base: BaseDelay::new(BASE_HISTORY),
            max_avg: p.qdelay_target_lo,
            min_avg: 0.0,
            dev_avg: 0.0,
            last_update: Timestamp::default(),
            history: VecDeque::new(),
        }
    }

    pub(super) fn on_packet(&mut self, sent: Timestamp, arrived: Timestamp) {
        self.qdelay = self
            .base
            .queuing_delay(arrived, arrived.seconds_since(sent));
        self.max_avg = self.max_avg.max(self.qdelay).min(self.qdelay_target);
        self.min_avg = self.min_avg.min(self.qdelay);
    }

    pub(super) fn update(
        &mut self,
        now: Timestamp,
        s_rtt: f64,
        loss_event_rate: f64,
        p: &Parameters,
    ) {
        if now.seconds_since(self.last_update) < s_rtt.min(p.virtual_rtt) {
            return;
        }
        self.last_update = now;
        self.qdelay_avg = self
            .qdelay
            .min(p.qdelay_avg_g * self.qdelay + (1.0 - p.qdelay_avg_g) * self.qdelay_avg);
        if p.options.reduce_jitter {
            self.max_avg *= 1.0 - p.qdelay_min_max_avg_g;
            self.min_avg += p.qdelay_min_max_avg_g * (self.max_avg - self.min_avg);
            self.dev_avg += p.qdelay_dev_avg_g * (self.max_avg - self.min_avg - self.dev_avg);
            self.ref_wnd_delay_scale =
                (1.0 - self.dev_avg / p.qdelay_dev_threshold).clamp(0.0, 1.0);
        }
        if p.options.competing_flows {
            self.adjust_target(loss_event_rate, p);
        }
    }

    /// The draft's compensation for competing flows.
    fn adjust_target(&mut self, loss_event_rate: f64, p: &Parameters) {
        self.history.push_front(self.qdelay / p.qdelay_target_lo);
        self.history.truncate(200);
        let mean = |count: usize| {
            self.history.iter().take(count).sum::<f64>() / self.history.len().min(count) as f64
        };
        let long_mean = mean(200);
        let variance = self
            .history
            .iter()
            .map(|share| (share - long_mean).powi(2))
            .sum::<f64>()
            / self.history.len() as f64;
        let new_target = (mean(50) + variance.sqrt()) * p.qdelay_target_lo;
        let target = if loss_event_rate > 0.002 {
            1.5 * new_target
        } else if variance < 0.2 {
            new_target
        } else if new_target < p.qdelay_target_lo {
            new_target.max(self.qdelay_target * 0.5)
        } else {
            self.qdelay_target * 0.9
        };
        self.qdelay_target = target.min(p.qdelay_target_hi).max(p.qdelay_target_lo);
    }
}
