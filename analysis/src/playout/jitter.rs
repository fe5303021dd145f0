//! The delay that a jitter buffer aims for, after libwebrtc's `JitterEstimator` with its default configuration.
//!
//! A Kalman filter explains the change in delay from one frame to the next by the change in size. The buffer covers what
//! the largest frame takes beyond a mean one, the noise that is left, and a round trip once frames are being repaired.

use super::buffer::Received;
use super::freezes::RecentIntervals;

const START_UP_FRAMES: f64 = 30.0;
const MAX_FPS: f64 = 200.0;
/// The first frames, whose plain mean starts the filter of sizes.
const SEED_FRAMES: f64 = 5.0;
const SIZE_FORGETTING: f64 = 0.97;
const MAX_SIZE_DECAY: f64 = 0.9999;
/// In standard deviations.
const DELAY_CLAMP: f64 = 3.5;
const DELAY_OUTLIER: f64 = 15.0;
const SIZE_OUTLIER: f64 = 3.0;
const NOISE_DEVIATIONS: f64 = 2.33;
const NOISE_OFFSET_MS: f64 = 30.0;
const NOISE_MEMORY_FRAMES: f64 = 400.0;
/// A frame that is smaller than the one before by this share of the largest was queued behind it.
const CONGESTED_SHARE: f64 = 0.25;
const SYSTEM_JITTER_MS: f64 = 10.0;
const MAX_ESTIMATE_MS: f64 = 10_000.0;
/// After this many repaired frames, and until none has come for so long, a share of the round trip is added.
const NACK_LIMIT: u32 = 3;
const NACK_TIMEOUT_MS: f64 = 60_000.0;
const RTT_SHARE: f64 = 0.9;
const MAX_RTT_PART_MS: f64 = 200.0;

#[derive(Debug)]
pub(super) struct JitterEstimator {
    /// The last frame that needed no repair, with its release.
    previous: Option<(f64, Received)>,
    frames: f64,
    seed_bytes: f64,
    mean_bytes: f64,
    size_variance: f64,
    max_bytes: f64,
    /// The filter's state, which is the inverse of the capacity and the growth of the queue, and its covariance.
    ms_per_byte: f64,
    queuing_ms: f64,
    covariance: [[f64; 2]; 2],
    noise_mean_ms: f64,
    noise_variance: f64,
    intervals: RecentIntervals,
    nacks: u32,
    latest_nack_ms: f64,
    rtt_ms: f64,
}

impl Default for JitterEstimator {
    fn default() -> Self {
        Self {
            previous: None,
            frames: 0.0,
            seed_bytes: 0.0,
            mean_bytes: 500.0,
            size_variance: 100.0,
            max_bytes: 500.0,
            ms_per_byte: 8.0 / 512e3,
            queuing_ms: 0.0,
            covariance: [[1e-4, 0.0], [0.0, 1e2]],
            noise_mean_ms: 0.0,
            noise_variance: 4.0,
            intervals: RecentIntervals::default(),
            nacks: 0,
            latest_nack_ms: 0.0,
            rtt_ms: 0.0,
        }
    }
}

impl JitterEstimator {
    pub(super) fn on_retransmitted(&mut self, now_ms: f64, rtt_ms: f64) {
        self.nacks = NACK_LIMIT.min(self.nacks + 1);
        (self.latest_nack_ms, self.rtt_ms) = (now_ms, rtt_ms);
    }

    /// Takes a frame that needed no repair, and gives the estimate in milliseconds.
    pub(super) fn on_frame(&mut self, now_ms: f64, frame: &Received) -> f64 {
        self.update_sizes(frame.bytes);
        let Some((before_ms, previous)) = self.previous.replace((now_ms, *frame)) else {
            return self.estimate(now_ms);
        };
        let fps = (1e3 / self.intervals.add(now_ms - before_ms)).min(MAX_FPS);
        let deviation = self.noise_variance.sqrt();
        let limit_ms = DELAY_CLAMP * deviation + 0.5;
        let variation_ms =
            (frame.arrival_ms - previous.arrival_ms) - (frame.captured_ms - previous.captured_ms);
        let growth_bytes = frame.bytes - previous.bytes;
        let residual_ms = variation_ms.clamp(-limit_ms, limit_ms)
            - (self.ms_per_byte * growth_bytes + self.queuing_ms);
        let is_large = frame.bytes > self.mean_bytes + SIZE_OUTLIER * self.size_variance.sqrt();
        if residual_ms.abs() < DELAY_OUTLIER * deviation || is_large {
            self.update_noise(residual_ms, fps);
            if growth_bytes > -CONGESTED_SHARE * self.max_bytes {
                self.update_filter(residual_ms, growth_bytes);
            }
        } else {
            self.update_noise((DELAY_OUTLIER * deviation).copysign(residual_ms), fps);
        }
        // Between 10 and 5 frames a second, smoothness ceases to be worth any delay.
        self.estimate(now_ms) * ((fps - 5.0) / 5.0).clamp(0.0, 1.0)
    }

    fn update_sizes(&mut self, bytes: f64) {
        if self.frames < SEED_FRAMES {
            self.seed_bytes += bytes;
        } else if self.frames == SEED_FRAMES {
            self.mean_bytes = self.seed_bytes / SEED_FRAMES;
        }
        self.frames += 1.0;
        let mean_bytes = SIZE_FORGETTING * self.mean_bytes + (1.0 - SIZE_FORGETTING) * bytes;
        // Key frames stay out of the mean.
        if bytes < self.mean_bytes + 2.0 * self.size_variance.sqrt() {
            self.mean_bytes = mean_bytes;
        }
        let square = (bytes - mean_bytes).powi(2);
        self.size_variance =
            (SIZE_FORGETTING * self.size_variance + (1.0 - SIZE_FORGETTING) * square).max(1.0);
        self.max_bytes = (MAX_SIZE_DECAY * self.max_bytes).max(bytes).max(1.0);
    }

    fn update_noise(&mut self, residual_ms: f64, fps: f64) {
        let count = (self.frames - 1.0).min(NOISE_MEMORY_FRAMES);
        // The memory is a time, whatever the frame rate, once that rate can be trusted.
        let trust = ((count + 1.0) / START_UP_FRAMES).min(1.0);
        let keep = ((count - 1.0) / count).powf(trust * 30.0 / fps + 1.0 - trust);
        let deviation_ms = residual_ms - self.noise_mean_ms;
        self.noise_mean_ms += (1.0 - keep) * deviation_ms;
        self.noise_variance =
            (keep * self.noise_variance + (1.0 - keep) * deviation_ms.powi(2)).max(1.0);
    }

    fn update_filter(&mut self, residual_ms: f64, growth_bytes: f64) {
        let mut p = self.covariance;
        p[0][0] += 2.5e-10;
        p[1][1] += 1e-10;
        // A small change of size tells little about the capacity.
        let noise = (300.0 * (-growth_bytes.abs() / self.max_bytes).exp() + 1.0)
            * self.noise_variance.sqrt();
        let spread = p.map(|row| row[0] * growth_bytes + row[1]);
        let gain = spread.map(|own| own / (growth_bytes * spread[0] + spread[1] + noise));
        self.ms_per_byte = (self.ms_per_byte + gain[0] * residual_ms).max(1e-6);
        self.queuing_ms += gain[1] * residual_ms;
        self.covariance =
            [0, 1].map(|i| [0, 1].map(|j| p[i][j] - gain[i] * (growth_bytes * p[0][j] + p[1][j])));
    }

    fn estimate(&mut self, now_ms: f64) -> f64 {
        if now_ms - self.latest_nack_ms > NACK_TIMEOUT_MS {
            self.nacks = 0;
        }
        let noise_ms = (NOISE_DEVIATIONS * self.noise_variance.sqrt() - NOISE_OFFSET_MS).max(1.0);
        let size_ms = self.ms_per_byte * (self.max_bytes - self.mean_bytes);
        let repair_ms = if self.nacks == NACK_LIMIT {
            (RTT_SHARE * self.rtt_ms).min(MAX_RTT_PART_MS)
        } else {
            0.0
        };
        (size_ms + noise_ms).clamp(1.0, MAX_ESTIMATE_MS) + SYSTEM_JITTER_MS + repair_ms
    }
}
