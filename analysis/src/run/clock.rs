//! The receiver's clock against the sender's, from the questions and answers that crossed between them.
//!
//! A question seems to take its delay plus the offset, and an answer its delay less the offset. Queues only add,
//! so each direction has a floor, and the two slope opposite ways with the drift. The drift is the slope at which
//! most samples lie near their floor, so one idle direction is enough. The offset lies midway between the floors.

use rtpbed_common::Timestamp;
use rtpbed_common::wire::rtcp::ClockSample;
use serde::{Deserialize, Serialize};

/// The fewest samples that are trusted to show a floor.
const MIN_SAMPLES: usize = 3;
/// Over less than this many seconds, noise looks like more drift than a clock has.
const MIN_DRIFT_SPAN: f64 = 2.0;
/// A steeper floor is a queue that fills or drains. NTP slews each clock by at most 500 ppm.
const MAX_DRIFT: f64 = 1.2e-3;
/// The most edges of each direction's floor whose slopes are tried.
const MAX_EDGES: usize = 32;
/// Samples within about this many seconds of a floor count as on it.
const NOISE: f64 = 50e-6;
/// The seconds over which any clock keeps its rate.
const STEADY_SPAN: f64 = 30.0;

/// Seconds from the first question, and a seeming delay in seconds.
type Point = (f64, f64);

/// How a receiver's clock relates to its sender's.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct ClockFit {
    /// The time of the first question, by the sender's clock.
    #[serde(rename = "at_s")]
    pub at: Timestamp,
    /// How far the receiver's clock was then ahead.
    pub offset_ms: f64,
    /// How fast it gains.
    pub drift_ppm: f64,
    /// The most that the offset can be wrong by, however unlike the two directions are: half the least round trip.
    pub uncertainty_ms: f64,
    /// How far the samples are from fitting one steady drift.
    pub misfit_ms: f64,
    pub samples: usize,
}

/// What was found of one flow's clocks, as `summary.json` has it.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct FlowClock {
    pub flow: String,
    /// False if the clocks were trusted as they are.
    pub corrected: bool,
    #[serde(flatten)]
    pub fit: ClockFit,
}

impl FlowClock {
    pub(crate) fn note(&self) -> String {
        let ClockFit {
            offset_ms,
            drift_ppm,
            uncertainty_ms,
            samples,
            ..
        } = self.fit;
        let found = format!(
            "{}: by {samples} RTCP exchanges, the receiver's clock is off by {offset_ms:+.3} ms and drifts {drift_ppm:+.1} ppm",
            self.flow
        );
        match self.corrected {
            true => format!(
                "{found}. Delays are corrected for that, assuming that the empty path takes as long each way; if it does not, all are off by the same amount, of at most {uncertainty_ms:.3} ms."
            ),
            false => format!(
                "{found}, give or take {uncertainty_ms:.3} ms. The clocks are trusted, so delays are not corrected."
            ),
        }
    }
}

impl ClockFit {
    /// The fit to `samples`, if they are enough.
    pub(crate) fn of(samples: &[ClockSample]) -> Option<Self> {
        let first = samples.first().filter(|_| samples.len() >= MIN_SAMPLES)?;
        // Without the bulk of the offset, the numbers keep their precision.
        let (at, bulk) = (first.asked, first.remote_arrival.seconds_since(first.asked));
        let out = |s: &ClockSample| {
            (
                s.asked.seconds_since(at),
                s.remote_arrival.seconds_since(s.asked) - bulk,
            )
        };
        let back = |s: &ClockSample| {
            (
                s.asked.seconds_since(at),
                s.time.seconds_since(s.remote_answer) + bulk,
            )
        };
        let mut both: Vec<(Point, Point)> = samples.iter().map(|s| (out(s), back(s))).collect();
        both.sort_by(|a, b| a.0.0.total_cmp(&b.0.0));
        // A question's offset is that of its arrival, which is when its answer leaves.
        let (mut out, mut back): (Vec<Point>, Vec<Point>) = both.into_iter().unzip();
        for (out, back) in out.iter_mut().zip(&mut back) {
            out.0 += out.1;
            back.0 = out.0;
        }
        let drift = drift(&out, &back);
        let round_trip = |out: &[Point], back: &[Point]| floor(out, drift) + floor(back, -drift);
        let per_span =
            (out.len() as f64 * STEADY_SPAN / span(&out).max(STEADY_SPAN)).ceil() as usize;
        let spans = out.chunks(per_span).zip(back.chunks(per_span));
        let least = spans
            .map(|(out, back)| round_trip(out, back))
            .fold(f64::MAX, f64::min);
        let rounded = |value: f64| (value * 1e3).round() / 1e3;
        Some(Self {
            at,
            offset_ms: rounded((bulk + (floor(&out, drift) - floor(&back, -drift)) / 2.0) * 1e3),
            drift_ppm: rounded(drift * 1e6),
            uncertainty_ms: rounded(least.max(0.0) / 2.0 * 1e3),
            misfit_ms: rounded((least - round_trip(&out, &back)) / 2.0 * 1e3),
            samples: samples.len(),
        })
    }

    /// A time of the receiver's, on the sender's clock.
    pub(crate) fn correct(&self, time: Timestamp) -> Timestamp {
        let (offset, drift) = (self.offset_ms / 1e3, self.drift_ppm / 1e6);
        let gained = (time.seconds_since(self.at) - offset) * drift / (1.0 + drift);
        time.shifted(-offset).shifted(-gained)
    }
}

fn span(points: &[Point]) -> f64 {
    points.last().map_or(0.0, |last| last.0 - points[0].0)
}

/// The height at time zero of the highest line of this slope that no point is below.
fn floor(points: &[Point], slope: f64) -> f64 {
    let heights = points.iter().map(|(time, delay)| delay - slope * time);
    heights.fold(f64::MAX, f64::min)
}

fn drift(out: &[Point], back: &[Point]) -> f64 {
    if span(out) < MIN_DRIFT_SPAN {
        return 0.0;
    }
    // The logarithm lets samples near the floor decide, and those in a queue count for little.
    let cost = |points: &[Point], slope: f64| {
        let floor = floor(points, slope);
        let excess = |(time, delay): &Point| (delay - slope * time - floor + NOISE).ln();
        points.iter().map(excess).sum::<f64>()
    };
    let slopes = edge_slopes(out).chain(edge_slopes(back).map(|slope| -slope));
    let tried = slopes.filter(|slope| slope.abs() <= MAX_DRIFT).chain([0.0]);
    let costs = tried.map(|slope| (cost(out, slope) + cost(back, -slope), slope));
    costs
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .map_or(0.0, |(_, slope)| slope)
}

/// The slopes of the longest edges of the lower convex hull.
fn edge_slopes(points: &[Point]) -> impl Iterator<Item = f64> {
    let slope = |a: Point, b: Point| (b.1 - a.1) / (b.0 - a.0);
    let mut sorted = points.to_vec();
    sorted.sort_by(|a, b| a.0.total_cmp(&b.0));
    sorted.dedup_by_key(|point| point.0);
    let mut hull: Vec<Point> = Vec::new();
    for point in sorted {
        while let [.., a, b] = hull[..]
            && slope(a, b) >= slope(b, point)
        {
            hull.pop();
        }
        hull.push(point);
    }
    let edge = |pair: &[Point]| (span(pair), slope(pair[0], pair[1]));
    let mut edges: Vec<_> = hull.windows(2).map(edge).collect();
    edges.sort_by(|a, b| b.0.total_cmp(&a.0));
    edges.into_iter().take(MAX_EDGES).map(|(_, slope)| slope)
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Timestamp = Timestamp::from_secs(1_800_000_000);

    /// Five exchanges a second, with the receiver's clock `ahead` and these one-way delays, all by the time.
    fn fit(
        seconds: u32,
        ahead: impl Fn(f64) -> f64,
        delays: impl Fn(f64) -> (f64, f64),
    ) -> ClockFit {
        let sample = |index: u32| {
            let time = f64::from(index) / 5.0;
            let (out, back) = delays(time);
            let remote = START.shifted(time + out + ahead(time + out));
            ClockSample {
                time: START.shifted(time + out + back),
                asked: START.shifted(time),
                remote_arrival: remote,
                remote_answer: remote,
            }
        };
        ClockFit::of(&Vec::from_iter((0..seconds * 5).map(sample))).unwrap()
    }

    fn wrong(time: f64) -> f64 {
        -5.0 + 100e-6 * time
    }

    /// From 0 to 1, with no pattern.
    fn noise(time: f64) -> f64 {
        ((time * 12.9898).sin() * 43_758.545).rem_euclid(1.0)
    }

    #[test]
    fn queues_and_steps_in_either_direction_move_no_time_by_a_millisecond() {
        let full = |time: f64| 0.05 + time.min(0.3) * (1.0 + 0.03 * noise(time));
        let jitter = |time: f64| 0.05 + 0.01 * noise(time + 7.0);
        let step = |time: f64| if time < 50.0 { 0.05 } else { 0.08 };
        let paths: [&dyn Fn(f64) -> (f64, f64); 6] = [
            &|time| (full(time), 0.05),
            &|time| (0.05, full(time)),
            &|time| (full(time), jitter(time)),
            &|time| (0.05 + 500e-6 * time + 0.002 * noise(time), 0.05),
            &|time| (step(time), step(time)),
            &|time| {
                if time < 50.0 {
                    (0.05, full(time))
                } else {
                    (full(time), 0.05)
                }
            },
        ];
        for (place, path) in paths.iter().enumerate() {
            let fit = fit(100, wrong, path);
            for time in [0.0, 100.0] {
                let found = fit.correct(START.shifted(time + wrong(time)));
                let error = found.seconds_since(START) - time;
                assert!(error.abs() < 0.5e-3, "path {place}: {error} s by {fit:?}");
            }
        }
    }

    #[test]
    fn an_asymmetric_path_is_wrong_by_no_more_than_the_uncertainty() {
        let fit = fit(20, wrong, |_| (0.09, 0.01));
        assert!((fit.offset_ms + 5_000.0 - 40.0).abs() < 0.02, "{fit:?}");
        assert!((fit.uncertainty_ms - 50.0).abs() < 0.02, "{fit:?}");
    }

    #[test]
    fn a_drift_that_changes_is_a_misfit() {
        let path = |_| (0.05, 0.05);
        assert!(fit(600, wrong, path).misfit_ms < 0.01);
        let bent = fit(600, |time| 50e-6 * (time - 300.0).abs(), path);
        assert!(bent.misfit_ms > 5.0, "{bent:?}");
    }
}
