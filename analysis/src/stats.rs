//! The statistics that every metric is given with.

use serde::{Deserialize, Serialize};

use crate::ranks::at_ranks;

/// A summary of samples. The variance is the population's; percentiles interpolate between ranks.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct Stats {
    pub count: usize,
    pub min: f64,
    pub mean: f64,
    pub p5: f64,
    pub p25: f64,
    pub p50: f64,
    pub p75: f64,
    pub p95: f64,
    pub p99: f64,
    pub max: f64,
    pub stddev: f64,
    pub variance: f64,
}

impl Stats {
    /// The names of the fields.
    pub(crate) const NAMES: [&str; 12] = [
        "mean", "count", "min", "p5", "p25", "p50", "p75", "p95", "p99", "max", "stddev",
        "variance",
    ];

    /// The summary of `samples`, if there is any.
    pub(crate) fn of(samples: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut samples = gather(samples);
        let average = mean(samples.iter().copied())?;
        let variance = mean(samples.iter().map(|x| (x - average).powi(2)))?;
        let fractions = [0.0, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 1.0];
        let at = quantiles(&mut samples, &fractions);
        Some(Self {
            count: samples.len(),
            min: tidy(at[0]),
            mean: tidy(average),
            p5: tidy(at[1]),
            p25: tidy(at[2]),
            p50: tidy(at[3]),
            p75: tidy(at[4]),
            p95: tidy(at[5]),
            p99: tidy(at[6]),
            max: tidy(at[7]),
            stddev: tidy(variance.sqrt()),
            variance: tidy(variance),
        })
    }

    /// The summary of the same samples, each made smaller by `amount`.
    pub(crate) fn less(mut self, amount: f64) -> Self {
        let s = &mut self;
        let low = [&mut s.min, &mut s.mean, &mut s.p5, &mut s.p25, &mut s.p50];
        let high = [&mut s.p75, &mut s.p95, &mut s.p99, &mut s.max];
        for value in low.into_iter().chain(high) {
            *value = tidy(*value - amount);
        }
        self
    }
}

/// `samples` in a vector that need not grow as it fills, though a filter leaves their number open.
fn gather(samples: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let samples = samples.into_iter();
    let mut all = Vec::with_capacity(samples.size_hint().1.unwrap_or(0));
    samples.for_each(|sample| all.push(sample));
    all
}

/// The mean of `samples`, if there is any.
pub(crate) fn mean(samples: impl IntoIterator<Item = f64>) -> Option<f64> {
    let add = |(sum, count): (f64, f64), x| (sum + x, count + 1.0);
    let (sum, count) = samples.into_iter().fold((0.0, 0.0), add);
    (count > 0.0).then(|| sum / count)
}

/// The median of `samples`, if there is any.
pub(crate) fn median(samples: impl IntoIterator<Item = f64>) -> Option<f64> {
    quantiles(&mut gather(samples), &[0.5]).pop()
}

/// The values at the rising `fractions` of the way through `samples`, which are left in any order.
pub(crate) fn quantiles(samples: &mut [f64], fractions: &[f64]) -> Vec<f64> {
    let Some(last) = samples.len().checked_sub(1) else {
        return Vec::new();
    };
    let places = fractions.iter().map(|fraction| fraction * last as f64);
    let around = |place: f64| [place.floor() as usize, place.ceil() as usize];
    let mut ranks: Vec<usize> = places.clone().flat_map(around).collect();
    ranks.sort_unstable();
    ranks.dedup();
    let values = at_ranks(samples, &ranks);
    let value = |place: f64| {
        let [below, above] =
            around(place).map(|rank| values[ranks.partition_point(|other| *other < rank)]);
        below + (above - below) * place.fract()
    };
    places.map(value).collect()
}

/// `part / whole`, unless `whole` is zero.
pub(crate) fn share(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| tidy(part / whole))
}

/// Rounds away the noise of floating point, at the ninth decimal.
pub(crate) fn tidy(value: f64) -> f64 {
    match value.abs() {
        ..1e6 => (value * 1e9).round() / 1e9 + 0.0,
        _ => (value * 1e3).round() / 1e3,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn the_textbook_sample_has_deviation_two() {
        let stats = Stats::of([9.0, 2.0, 4.0, 4.0, 5.0, 4.0, 5.0, 7.0]).unwrap();
        assert_eq!((stats.mean, stats.stddev, stats.variance), (5.0, 2.0, 4.0));
        assert_eq!((stats.min, stats.p50, stats.max), (2.0, 4.5, 9.0));
        // Rank 0.95 × 7 = 6.65 lies between 7 and 9.
        assert_eq!(stats.p95, 8.3);
        assert_eq!(Stats::of([]), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn selecting_agrees_with_sorting(numbers in proptest::collection::vec(0..50u32, 101)) {
            let mut samples: Vec<f64> = numbers.into_iter().map(f64::from).collect();
            let stats = Stats::of(samples.clone()).unwrap();
            samples.sort_by(f64::total_cmp);
            let found = [stats.min, stats.p5, stats.p50, stats.p95, stats.p99, stats.max];
            prop_assert_eq!(found, [0, 5, 50, 95, 99, 100].map(|rank| samples[rank]));
        }
    }
}
