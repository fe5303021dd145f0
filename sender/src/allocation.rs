//! Dividing a group's target among its video streams.

use rtpbed_common::Bitrate;

use crate::source::RateRange;

/// What one stream asks for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Claim {
    pub(crate) priority: f64,
    pub(crate) range: RateRange,
}

/// Shares of `total` in proportion to priority, as far as the ranges allow. What one leaves goes to the others.
///
/// Below the sum of the minimums, each gets the same fraction of its minimum.
pub(crate) fn divide(total: Bitrate, claims: &[Claim]) -> Vec<Bitrate> {
    // At a level, each stream has that rate for each unit of its priority, within its range.
    let shares = |level: Bitrate| {
        claims
            .iter()
            .map(move |claim| claim.range.clamp(level * claim.priority))
    };
    let sum = |level| shares(level).fold(Bitrate::ZERO, |sum, share| sum + share);
    let floor = sum(Bitrate::ZERO);
    if total < floor {
        return shares(Bitrate::ZERO)
            .map(|min| min * (total / floor))
            .collect();
    }
    // The sum is linear between the levels at which a stream reaches an end of its range.
    let corners = claims.iter().flat_map(|claim| {
        [claim.range.min, claim.range.max].map(|end| end * (1.0 / claim.priority))
    });
    let below = corners
        .clone()
        .filter(|level| sum(*level) <= total)
        .fold(Bitrate::ZERO, Bitrate::max);
    let above = corners
        .filter(|level| sum(*level) > total)
        .reduce(Bitrate::min);
    let level = above.map_or(below, |above| {
        below + (above - below) * ((total - sum(below)) / (sum(above) - sum(below)))
    });
    shares(level).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn kbps(total: f64, claims: &[(f64, f64, f64)]) -> Vec<f64> {
        let claim = |&(priority, min, max): &(f64, f64, f64)| Claim {
            priority,
            range: RateRange {
                min: Bitrate::from_kbps(min),
                max: Bitrate::from_kbps(max),
            },
        };
        let shares = divide(
            Bitrate::from_kbps(total),
            &Vec::from_iter(claims.iter().map(claim)),
        );
        shares
            .iter()
            .map(|share| share.bps().round() / 1e3)
            .collect()
    }

    #[test]
    fn shares_follow_priority_within_ranges() {
        let claims = [(2.0, 100.0, 1_000.0), (1.0, 200.0, 1_500.0)];
        assert_eq!(kbps(150.0, &claims), [50.0, 100.0]);
        assert_eq!(kbps(450.0, &claims), [250.0, 200.0]);
        assert_eq!(kbps(900.0, &claims), [600.0, 300.0]);
        assert_eq!(kbps(2_100.0, &claims), [1_000.0, 1_100.0]);
        assert_eq!(kbps(9_000.0, &claims), [1_000.0, 1_500.0]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn all_is_given_out_that_can_be(total in 0.0..9e3, claims in prop::collection::vec((0.01..100.0, 0.0..1e3, 0.0..2e3), 1..8)) {
            let claims = Vec::from_iter(claims.into_iter().map(|(priority, min, width): (f64, f64, f64)| (priority, min, min + width)));
            let max: f64 = claims.iter().map(|claim| claim.2).sum();
            prop_assert!((kbps(total, &claims).iter().sum::<f64>() - max.min(total)).abs() < 0.01);
        }
    }
}
