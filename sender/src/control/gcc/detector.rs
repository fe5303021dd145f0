//! The over-use detector, with its adaptive threshold. Times are in milliseconds.

use rtpbed_common::Millis;

use super::filter::Spacing;
use super::parameters::Parameters;

/// An estimate this far above the threshold is a spike, and does not move it.
const SPIKE: f64 = 15.0;
const THRESHOLDS: (f64, f64) = (6.0, 600.0);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Signal {
    Underuse = -1,
    Normal = 0,
    Overuse = 1,
}

#[derive(Debug)]
pub(super) struct Detector {
    pub(super) signal: Signal,
    /// The last estimate, scaled as it is compared.
    pub(super) m: f64,
    pub(super) threshold: f64,
    groups: u32,
    /// How long the estimate has been above the threshold.
    above_for: Option<f64>,
}

impl Detector {
    pub(super) fn new(p: &Parameters) -> Self {
        Self {
            signal: Signal::Normal,
            m: 0.0,
            threshold: p.del_var_th.millis(),
            groups: 0,
            above_for: None,
        }
    }

    pub(super) fn update(&mut self, estimate: f64, spacing: Spacing, p: &Parameters) {
        self.groups = p.scale_groups.min(self.groups + 1);
        let m = estimate * f64::from(self.groups);
        let elapsed = spacing.arrival_ms.max(0.0);
        self.above_for =
            (m > self.threshold).then(|| self.above_for.map_or(0.0, |time| time + elapsed));
        self.signal = match self.above_for {
            Some(time) if time >= p.overuse_time_th.millis() && m >= self.m => Signal::Overuse,
            None if m < -self.threshold => Signal::Underuse,
            _ => Signal::Normal,
        };
        self.m = m;
        let excess = m.abs() - self.threshold;
        if excess <= SPIKE {
            // After a long gap between groups, the threshold goes to the estimate but not past it.
            let step = (elapsed * if excess < 0.0 { p.k_d } else { p.k_u }).min(1.0);
            self.threshold = (self.threshold + step * excess).clamp(THRESHOLDS.0, THRESHOLDS.1);
        }
    }
}
