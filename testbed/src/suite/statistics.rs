//! The mean of a figure over seeds, with its confidence interval.

use serde::Serialize;

/// The 97.5th percentile of Student's t for 1 to 10 degrees of freedom.
const T: [f64; 10] = [
    12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228,
];

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(super) struct Estimate {
    pub(super) mean: f64,
    /// Half the width of the 95 % confidence interval of the mean. One value gives none.
    pub(super) ci95: Option<f64>,
    pub(super) count: usize,
}

impl Estimate {
    pub(super) fn of(values: &[f64]) -> Option<Self> {
        let (count, freedom) = (values.len(), values.len().checked_sub(1)?);
        let mean = values.iter().sum::<f64>() / count as f64;
        let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
        let ci95 = (freedom > 0)
            .then(|| t_quantile(freedom) * (squares / (freedom * count) as f64).sqrt());
        Some(Self { mean, ci95, count })
    }

    pub(super) fn show(&self, decimals: usize) -> String {
        let interval = self.ci95.map(|half| format!(" ± {half:.decimals$}"));
        format!("{:.decimals$}{}", self.mean, interval.unwrap_or_default())
    }
}

/// Beyond the table, Fisher's expansion about the normal quantile is right to three decimals.
fn t_quantile(freedom: usize) -> f64 {
    let n = freedom as f64;
    T.get(freedom - 1)
        .copied()
        .unwrap_or(1.959_964 + 2.372_3 / n + 2.822_5 / n.powi(2) + 2.555_8 / n.powi(3))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_agree_with_published_t_tables() {
        for (freedom, expected) in [(11, 2.201), (20, 2.086), (30, 2.042), (120, 1.980)] {
            assert!((t_quantile(freedom) - expected).abs() < 1e-3, "{freedom}");
        }
        // A standard deviation of 2 over three values.
        assert_eq!(
            Estimate::of(&[8.0, 10.0, 12.0]).unwrap().show(2),
            "10.00 ± 4.97"
        );
        assert_eq!(Estimate::of(&[8.0]).unwrap().show(0), "8");
        assert_eq!(Estimate::of(&[]), None);
    }
}
