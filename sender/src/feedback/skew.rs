//! The rate at which the receiver's clock gains on ours, from the trend of the minimum one-way delays.
//!
//! Skew moves the delays of the two directions by equal and opposite amounts, while a queue moves only one.
//! So the trend is taken from the direction in which it is steadier, and only if it stands clear of the noise.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::Timestamp;

const BUCKET: Duration = Duration::from_secs(2);
const MIN_BUCKETS: usize = 8;
const MAX_BUCKETS: usize = 64;
/// No working clock is further off than this; a steeper trend is a queue.
const MAX_SKEW: f64 = 1e-3;
/// A trend counts when it is this many times its own scatter.
const SIGNIFICANCE: f64 = 2.0;

/// The minimum delay of one direction in each bucket of time, in seconds and with any offset.
#[derive(Debug, Default)]
struct Envelope {
    closed: VecDeque<(Timestamp, f64)>,
    /// When the open bucket began, and its minimum sample.
    open: Option<(Timestamp, (Timestamp, f64))>,
    /// The slope of the closed buckets and its scatter.
    trend: Option<(f64, f64)>,
}

impl Envelope {
    fn observe(&mut self, time: Timestamp, delay: f64) {
        match &mut self.open {
            Some((began, min)) if time < *began + BUCKET => {
                if delay < min.1 {
                    *min = (time, delay);
                }
            }
            open => {
                self.closed
                    .extend(open.replace((time, (time, delay))).map(|(_, min)| min));
                if self.closed.len() > MAX_BUCKETS {
                    self.closed.pop_front();
                }
                self.trend = (self.closed.len() >= MIN_BUCKETS).then(|| self.fit());
            }
        }
    }

    /// The median slope between buckets a quarter of the window apart, which a step in the delay does not move.
    fn fit(&self) -> (f64, f64) {
        let pairs = self
            .closed
            .iter()
            .zip(self.closed.iter().skip(self.closed.len() / 4));
        let mut slopes: Vec<f64> = pairs
            .map(|(a, b)| (b.1 - a.1) / b.0.seconds_since(a.0))
            .collect();
        let slope = median(&mut slopes);
        slopes
            .iter_mut()
            .for_each(|each| *each = (*each - slope).abs());
        (slope, median(&mut slopes))
    }
}

fn median(values: &mut [f64]) -> f64 {
    *values
        .select_nth_unstable_by(values.len() / 2, f64::total_cmp)
        .1
}

#[derive(Debug, Default)]
pub(super) struct Skew {
    forward: Envelope,
    backward: Envelope,
    readings: Envelope,
}

impl Skew {
    /// Takes a packet that we sent at `sent`, and that arrived at `arrived` on the receiver's clock.
    pub(super) fn on_forward(&mut self, sent: Timestamp, arrived: Timestamp) {
        self.forward.observe(sent, arrived.seconds_since(sent));
    }

    /// Takes a report that left at `sent` on the receiver's clock, and that we got at `arrived`.
    pub(super) fn on_backward(&mut self, sent: Timestamp, arrived: Timestamp) {
        self.backward.observe(arrived, arrived.seconds_since(sent));
    }

    /// The same for a reading of its clock, which then stands for the reports.
    ///
    /// A transport-wide report has only its last packet's time. How long it waited after that packet drifts with
    /// the phase of the frames against the reports, and so looks like skew.
    pub(super) fn on_reading(&mut self, sent: Timestamp, arrived: Timestamp) {
        self.readings.observe(arrived, arrived.seconds_since(sent));
    }

    /// Seconds that the receiver's clock gains each second.
    pub(super) fn rate(&self) -> f64 {
        let backward = self
            .readings
            .trend
            .or(self.backward.trend)
            .map(|(slope, scatter)| (-slope, scatter));
        let trends = [self.forward.trend, backward].into_iter().flatten();
        let plausible = trends.filter(|(slope, _)| slope.abs() <= MAX_SKEW);
        match plausible.min_by(|a, b| a.1.total_cmp(&b.1)) {
            Some((slope, scatter)) if slope.abs() > SIGNIFICANCE * scatter => slope,
            _ => 0.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::RngExt;

    /// The estimate after a minute, with jitter of up to 0.2 ms and these delays by the second.
    fn estimate(ppm: f64, forward: fn(f64) -> f64, backward: fn(f64) -> f64) -> f64 {
        let (mut skew, mut rng) = (Skew::default(), rtpbed_common::Seed(1).rng("jitter"));
        let ours = |seconds: f64| Timestamp::from_secs(1_000).shifted(seconds);
        let theirs = |seconds: f64| ours(seconds * (1.0 + ppm * 1e-6) - 5.0);
        for t in (0..600).map(|step| f64::from(step) / 10.0) {
            skew.on_forward(
                ours(t),
                theirs(t + forward(t) + rng.random_range(0.0..2e-4)),
            );
            skew.on_backward(
                theirs(t),
                ours(t + backward(t) + rng.random_range(0.0..2e-4)),
            );
        }
        skew.rate() * 1e6
    }

    #[test]
    fn finds_skew_behind_a_moving_queue_in_either_direction() {
        let queue = |t: f64| 0.05 + 0.02 * (t / 3.0).sin();
        assert!((estimate(100.0, queue, |_| 0.05) - 100.0).abs() < 2.0);
        assert!((estimate(-100.0, |_| 0.05, queue) + 100.0).abs() < 2.0);
    }

    #[test]
    fn a_step_in_the_delay_is_not_skew() {
        let step = |t: f64| if t < 30.0 { 0.05 } else { 0.06 };
        assert_eq!(estimate(0.0, step, step), 0.0);
    }
}
