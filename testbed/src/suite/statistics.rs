//! Means over seeds and differences between them, with confidence intervals from Student's t.

use serde::Serialize;
use statrs::distribution::{ContinuousCDF, StudentsT};

/// The mean of a sample, and the variance of that mean if the sample shows it.
fn mean_and_variance(values: &[f64]) -> Option<(f64, Option<f64>)> {
    let (count, freedom) = (values.len() as f64, values.len().checked_sub(1)? as f64);
    let mean = values.iter().sum::<f64>() / count;
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    Some((mean, (freedom > 0.0).then(|| squares / (freedom * count))))
}

/// Half the width of the interval that misses the true mean with probability `alpha`.
fn half_width(variance: f64, freedom: f64, alpha: f64) -> f64 {
    // With no variance Welch's degrees of freedom are undefined, and the interval is a point.
    let t = StudentsT::new(0.0, 1.0, freedom)
        .ok()
        .filter(|_| variance > 0.0);
    t.map_or(0.0, |t| -t.inverse_cdf(alpha / 2.0) * variance.sqrt())
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(super) struct Estimate {
    pub(super) mean: f64,
    /// Half the width of the 95 % confidence interval of the mean. One value gives none.
    pub(super) ci95: Option<f64>,
    pub(super) count: usize,
}

impl Estimate {
    pub(super) fn of(values: &[f64]) -> Option<Self> {
        let ((mean, variance), count) = (mean_and_variance(values)?, values.len());
        let ci95 = variance.map(|variance| half_width(variance, (count - 1) as f64, 0.05));
        Some(Self { mean, ci95, count })
    }

    pub(super) fn range(&self) -> Option<[f64; 2]> {
        self.ci95.map(|half| [self.mean - half, self.mean + half])
    }

    /// As text, which says so if fewer than all of `seeds` gave a value.
    pub(super) fn show(&self, decimals: usize, seeds: usize) -> String {
        let mut text = format!("{:.decimals$}", self.mean);
        text.extend(self.ci95.map(|half| format!(" ± {half:.decimals$}")));
        text.extend((self.count < seeds).then(|| format!(" ({}/{seeds})", self.count)));
        text
    }
}

/// The difference between two means, with what its interval needs.
#[derive(Debug, Clone, Copy)]
pub(super) struct Difference {
    pub(super) mean: f64,
    variance: f64,
    freedom: f64,
}

impl Difference {
    /// Of samples whose values belong together, place by place. It needs two pairs.
    pub(super) fn paired(old: &[f64], new: &[f64]) -> Option<Self> {
        let differences = Vec::from_iter(old.iter().zip(new).map(|(old, new)| new - old));
        let (mean, variance) = mean_and_variance(&differences)?;
        Some(Self {
            mean,
            variance: variance?,
            freedom: (differences.len() - 1) as f64,
        })
    }

    /// Of independent samples whose variances may differ. It needs two values in each.
    pub(super) fn welch(old: &[f64], new: &[f64]) -> Option<Self> {
        let ((old_mean, old_variance), (new_mean, new_variance)) =
            (mean_and_variance(old)?, mean_and_variance(new)?);
        let parts = [(old_variance?, old.len()), (new_variance?, new.len())];
        let variance: f64 = parts.iter().map(|(variance, _)| variance).sum();
        let spread: f64 = parts
            .iter()
            .map(|(own, count)| (own / variance).powi(2) / (count - 1) as f64)
            .sum();
        Some(Self {
            mean: new_mean - old_mean,
            variance,
            freedom: spread.recip(),
        })
    }

    /// The interval that misses the true difference with probability `alpha`.
    pub(super) fn interval(&self, alpha: f64) -> [f64; 2] {
        let half = half_width(self.variance, self.freedom, alpha);
        [self.mean - half, self.mean + half]
    }
}

/// The quantile `fraction` of values that are in order, by linear interpolation. NaN if there is none.
pub(super) fn quantile(sorted: &[f64], fraction: f64) -> f64 {
    let place = fraction * sorted.len().saturating_sub(1) as f64;
    let around = sorted
        .get(place.floor() as usize)
        .zip(sorted.get(place.ceil() as usize));
    around.map_or(f64::NAN, |(below, above)| {
        below + (above - below) * place.fract()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: [f64; 5] = [50.1, 48.7, 52.3, 49.5, 51.0];
    const NEW: [f64; 5] = [53.0, 50.2, 58.9, 51.1, 56.4];

    fn assert_near(found: [f64; 2], expected: [f64; 2]) {
        let is_near = |side: usize| (found[side] / expected[side] - 1.0).abs() < 1e-6;
        assert!(is_near(0) && is_near(1), "{found:?}, not {expected:?}");
    }

    /// The expected values are SciPy's, from `t.interval`, `ttest_rel` and `ttest_ind(equal_var=False)`.
    #[test]
    fn intervals_equal_scipys() {
        assert_near(
            Estimate::of(&OLD).unwrap().range().unwrap(),
            [48.594_131_7, 52.045_868_3],
        );
        assert_near(
            Difference::paired(&OLD, &NEW).unwrap().interval(5e-5),
            [-15.442_971_4, 22.642_971_4],
        );
        assert_near(
            Difference::welch(&OLD, &NEW[..4]).unwrap().interval(5e-5),
            [-43.659_878_9, 49.619_878_9],
        );
        assert_near(
            Difference::paired(&OLD[..2], &NEW[..2])
                .unwrap()
                .interval(1e-6),
            [-445_631.641, 445_636.041],
        );
    }

    #[test]
    fn one_value_has_no_interval_and_equal_values_have_a_point() {
        assert_eq!(Estimate::of(&[8.0]).unwrap().show(0, 3), "8 (1/3)");
        assert!(Difference::welch(&OLD, &[1.0]).is_none());
        assert_eq!(
            Difference::welch(&[1.0; 3], &[3.0; 2])
                .unwrap()
                .interval(0.01),
            [2.0; 2]
        );
    }
}
