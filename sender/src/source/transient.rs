//! How an encoder meets a new target: its reaction latency and its burst (RFC 8593, sections 5.1 and 5.2).
//!
//! The RFC leaves three things open, which are settled here. A change is "abrupt" above 10 %, the example of
//! its section 7. A burst frame is never smaller than a steady one. Where `K_B` is more than `K_d` frames can
//! pay back, the default `K_B` shrinks, while one that is set holds and lengthens the burst. A change of rate
//! starts no new burst during one.

use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError, Ratio};

use super::{MIN_FRAME, Resolution};

/// The RFC's example of `K_B`, which it gives for 1 Mbit/s.
const DEFAULT_K_B: DataSize = DataSize::from_bytes(13_500);
/// With the default `K_B`, the smallest frame of a burst as a share of a steady one, as in syncodecs.
const MIN_SHARE: f64 = 0.2;

#[derive(Debug, Clone)]
pub(super) struct Parameters {
    tau_v: Duration,
    k_d: u32,
    /// `None` for the default, which shrinks at low rates.
    k_b: Option<DataSize>,
    burst_threshold: Ratio,
    /// Whether only a rise starts a burst, as in the RFC's draft.
    burst_on_rise_only: bool,
    /// Whether a request during `tau_v` is put off until its end, and not ignored.
    defer_changes: bool,
    /// Each resolution's area over the highest one's, for which `k_b` holds.
    areas: Vec<f64>,
}

impl Parameters {
    pub(super) fn read(
        settings: &mut Settings<'_>,
        resolutions: &[Resolution],
    ) -> Result<Self, InputError> {
        let heights = resolutions
            .iter()
            .map(|r| r.size().map(|(_, height)| f64::from(height.max(1))));
        let highest = heights.clone().flatten().fold(1.0, f64::max);
        let sizes = DataSize::ZERO..=DataSize::from_bytes(100_000_000);
        Ok(Self {
            areas: heights
                .map(|height| height.map_or(1.0, |height| (height / highest).powi(2)))
                .collect(),
            tau_v: settings.get("tau_v", Duration::from_millis(200))?,
            k_d: settings.within("k_d", 8, 1..=10_000)?,
            k_b: settings.optional_within("k_b", sizes)?,
            burst_threshold: settings.get("burst_threshold", Ratio::new(0.1))?,
            burst_on_rise_only: settings.get("burst_on_rise_only", false)?,
            defer_changes: settings.get("defer_changes", false)?,
        })
    }
}

#[derive(Debug)]
pub(super) struct Transient {
    parameters: Parameters,
    area: f64,
    rate: Bitrate,
    deaf_until: Duration,
    /// The last request that was put off.
    deferred: Option<Bitrate>,
    /// When the next frame is due, by the intervals so far and the times of requests.
    now: Duration,
    burst_next: bool,
    /// The frames of the present burst that are still to come.
    frames_left: u32,
    /// Bytes made in excess of the target, and not yet paid back.
    debt: f64,
}

impl Transient {
    pub(super) fn new(parameters: Parameters, rate: Bitrate) -> Self {
        Self {
            parameters,
            area: 1.0,
            rate,
            deaf_until: Duration::ZERO,
            deferred: None,
            now: Duration::ZERO,
            burst_next: false,
            frames_left: 0,
            debt: 0.0,
        }
    }

    pub(super) fn set_resolution(&mut self, index: usize) {
        self.area = self.parameters.areas[index];
    }

    /// The target that the encoder has taken up.
    pub(super) fn rate(&self) -> Bitrate {
        self.rate
    }

    pub(super) fn set_target(&mut self, elapsed: Duration, rate: Bitrate) {
        let deaf = elapsed < self.deaf_until;
        self.now = self.now.max(elapsed);
        self.deferred = (deaf && self.parameters.defer_changes).then_some(rate);
        if rate == self.rate || deaf {
            return;
        }
        let change = rate / self.rate - 1.0;
        let change = if self.parameters.burst_on_rise_only {
            change
        } else {
            change.abs()
        };
        let abrupt = change > self.parameters.burst_threshold.fraction();
        self.burst_next |= abrupt && !self.is_paying_back();
        self.rate = rate;
        self.deaf_until = elapsed + self.parameters.tau_v;
    }

    /// Lets the `interval` until the next frame pass, and gives it back.
    pub(super) fn pass(&mut self, interval: Duration) -> Duration {
        self.now += interval;
        if let Some(rate) = self.deferred.filter(|_| self.now >= self.deaf_until) {
            self.set_target(self.deaf_until, rate);
        }
        interval
    }

    /// The size of the next frame if it belongs to a burst, given the size of a steady one. A key frame starts one.
    pub(super) fn next_size(&mut self, steady: f64, key: bool) -> Option<f64> {
        let size = if std::mem::take(&mut self.burst_next) || key {
            self.frames_left = self.parameters.k_d;
            self.first_size(steady).max(steady)
        } else if self.is_paying_back() {
            let share = self.debt / f64::from(self.frames_left.max(1));
            (steady - share).max(self.min_size(steady))
        } else {
            return None;
        };
        self.frames_left = self.frames_left.saturating_sub(1);
        self.debt += size - steady;
        Some(size)
    }

    fn first_size(&self, steady: f64) -> f64 {
        if let Some(k_b) = self.parameters.k_b {
            return k_b.as_f64() * self.area;
        }
        // A key frame or a fall of the target during the last burst leaves a debt, which this one takes over.
        let savings = f64::from(self.parameters.k_d - 1) * (steady - self.min_size(steady));
        (DEFAULT_K_B.as_f64() * self.area).min(steady + savings - self.debt)
    }

    fn min_size(&self, steady: f64) -> f64 {
        match self.parameters.k_b {
            Some(_) => MIN_FRAME.as_f64().min(steady / 2.0),
            None => steady * MIN_SHARE,
        }
    }

    fn is_paying_back(&self) -> bool {
        self.debt >= 0.5 && (self.frames_left > 0 || self.parameters.k_b.is_some())
    }
}
