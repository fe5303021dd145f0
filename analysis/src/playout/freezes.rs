//! `freezeCount` of W3C's webrtc-stats, with the details that it leaves open as in libwebrtc's `VideoQualityObserver`.

use std::collections::VecDeque;

const WINDOW: usize = 30;
const MIN_SAMPLES: usize = 5;
const MIN_INCREASE_MS: f64 = 150.0;

/// The intervals between the latest frames.
#[derive(Debug, Clone, Default)]
pub(super) struct RecentIntervals {
    intervals_ms: VecDeque<f64>,
    sum_ms: f64,
}

impl RecentIntervals {
    /// Takes one, and gives their mean.
    pub(super) fn add(&mut self, interval_ms: f64) -> f64 {
        if self.intervals_ms.len() == WINDOW {
            self.sum_ms -= self.intervals_ms.pop_front().unwrap_or(0.0);
        }
        self.intervals_ms.push_back(interval_ms);
        self.sum_ms += interval_ms;
        self.sum_ms.max(0.0) / self.intervals_ms.len() as f64
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct FreezeDetector(RecentIntervals);

impl FreezeDetector {
    /// Takes the time between two rendered frames, which itself counts in the mean that it is compared with.
    pub(super) fn is_freeze(&mut self, interval_ms: f64) -> bool {
        let mean_ms = self.0.add(interval_ms);
        self.0.intervals_ms.len() >= MIN_SAMPLES
            && interval_ms >= (3.0 * mean_ms).max(mean_ms + MIN_INCREASE_MS)
    }
}
