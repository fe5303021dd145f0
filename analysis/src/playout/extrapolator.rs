//! When a frame is expected to arrive, after libwebrtc's `TimestampExtrapolator`.
//!
//! It fits a line of capture time against arrival time by recursive least squares, and lets the line's offset go free
//! again when the delay has changed for good.

/// libwebrtc counts in ticks of the RTP clock.
const TICK_MS: f64 = 1.0 / 90.0;
const RESET_AFTER_MS: f64 = 10_000.0;
/// The variance of an offset of which nothing is known.
const UNKNOWN_OFFSET: f64 = 1e10;
/// After this many frames, those beyond so many deviations are ignored, but no more than so many in a row.
const OUTLIER_START: u32 = 300;
const OUTLIER_DEVIATIONS: f64 = 2.0;
const MAX_OUTLIERS: u32 = 150;
const FORGETTING: f64 = 0.999;
/// The CUSUM test for a change of delay.
const CUSUM_CLAMP_MS: f64 = 7_000.0 * TICK_MS;
const CUSUM_DRIFT_MS: f64 = 6_600.0 * TICK_MS;
const CUSUM_ALARM_MS: f64 = 60_000.0 * TICK_MS;

#[derive(Debug, Default)]
pub(super) struct Extrapolator(Option<Line>);

#[derive(Debug)]
struct Line {
    /// The arrival and the capture of its first frame, from which it counts.
    origin_ms: (f64, f64),
    latest_arrival_ms: f64,
    slope: f64,
    offset_ms: f64,
    covariance: [[f64; 2]; 2],
    frames: u32,
    residual_mean_ms: f64,
    residual_variance: f64,
    outliers: u32,
    /// The sums of residuals above and below the line.
    cusum_ms: [f64; 2],
}

impl Extrapolator {
    pub(super) fn update(&mut self, arrival_ms: f64, captured_ms: f64) {
        self.0
            .take_if(|line| arrival_ms - line.latest_arrival_ms > RESET_AFTER_MS);
        let line = self.0.get_or_insert_with(|| Line {
            origin_ms: (arrival_ms, captured_ms),
            latest_arrival_ms: arrival_ms,
            slope: 1.0,
            offset_ms: 0.0,
            covariance: [[1.0, 0.0], [0.0, UNKNOWN_OFFSET]],
            frames: 0,
            residual_mean_ms: 0.0,
            residual_variance: (3_000.0 * TICK_MS).powi(2),
            outliers: 0,
            cusum_ms: [0.0; 2],
        });
        line.latest_arrival_ms = arrival_ms;
        line.fit(
            arrival_ms - line.origin_ms.0,
            captured_ms - line.origin_ms.1,
        );
    }

    pub(super) fn expected_arrival(&self, captured_ms: f64) -> Option<f64> {
        let line = self.0.as_ref()?;
        let along_ms = (captured_ms - line.origin_ms.1 - line.offset_ms) / line.slope;
        Some(
            line.origin_ms.0
                + if line.slope < 1e-3 * TICK_MS {
                    0.0
                } else {
                    along_ms
                },
        )
    }
}

impl Line {
    fn fit(&mut self, x: f64, y: f64) {
        let residual_ms = y - self.slope * x - self.offset_ms;
        let is_outlier = self.is_outlier(residual_ms);
        if is_outlier && self.outliers < MAX_OUTLIERS {
            self.outliers += 1;
            return;
        }
        self.outliers = 0;
        if self.has_shifted(residual_ms) || is_outlier {
            self.covariance[1][1] = UNKNOWN_OFFSET;
        }
        let p = self.covariance;
        let spread = p.map(|row| row[0] * x + row[1]);
        let gain = spread.map(|own| own / (1.0 + x * spread[0] + spread[1]));
        self.slope += gain[0] * residual_ms;
        self.offset_ms += gain[1] * residual_ms;
        self.covariance =
            [0, 1].map(|i| [0, 1].map(|j| p[i][j] - gain[i] * (x * p[0][j] + p[1][j])));
        self.frames = self.frames.saturating_add(1);
    }

    fn is_outlier(&mut self, residual_ms: f64) -> bool {
        let deviation_ms = (residual_ms - self.residual_mean_ms).abs();
        if self.frames >= OUTLIER_START
            && deviation_ms > OUTLIER_DEVIATIONS * self.residual_variance.sqrt()
        {
            return true;
        }
        self.residual_mean_ms += (1.0 - FORGETTING) * (residual_ms - self.residual_mean_ms);
        let square = (residual_ms - self.residual_mean_ms).powi(2);
        self.residual_variance = (FORGETTING * self.residual_variance
            + (1.0 - FORGETTING) * square)
            .max(TICK_MS * TICK_MS);
        false
    }

    fn has_shifted(&mut self, residual_ms: f64) -> bool {
        let residual_ms = residual_ms.clamp(-CUSUM_CLAMP_MS, CUSUM_CLAMP_MS);
        let [above, below] = self.cusum_ms;
        self.cusum_ms =
            [above + residual_ms, below - residual_ms].map(|sum| (sum - CUSUM_DRIFT_MS).max(0.0));
        let is_alarmed = self.cusum_ms.iter().any(|sum| *sum > CUSUM_ALARM_MS);
        if is_alarmed {
            self.cusum_ms = [0.0; 2];
        }
        is_alarmed
    }
}
