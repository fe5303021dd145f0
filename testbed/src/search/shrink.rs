//! Shrinking a finding to the fewest features and seconds, in round numbers, that keep most of its regret.

use super::network::{Feature, Kind, Network, Unit, rounded};
use super::space::Space;

/// The shortest network, and how long one lasts after its last change. A shorter one would test only the ramp-up.
const MIN_DURATION_S: u32 = 10;
const TAIL_S: u32 = 5;

/// Shrinks `network` by each simplification that still `holds`.
pub(super) fn shrink<E>(
    mut network: Network,
    space: &Space,
    mut holds: impl FnMut(&Network) -> Result<bool, E>,
) -> Result<Network, E> {
    // Features go first: in a shorter run the ramp-up weighs more, and could stand in for them.
    let stages: [fn(&Network, &Space) -> Vec<Network>; 4] =
        [with_fewer_features, with_plainer_times, shorter, rounder];
    for stage in stages {
        let mut failed = 0;
        // What has failed once is not tried again, as far as its place in the list tells.
        while let Some(simpler) = stage(&network, space)
            .into_iter()
            .filter(|simpler| *simpler != network)
            .nth(failed)
        {
            match holds(&simpler)? {
                true => network = simpler,
                false => failed += 1,
            }
        }
    }
    network.features.sort_by_key(|feature| feature.from_s);
    Ok(network)
}

fn each_feature(
    network: &Network,
    changes: impl Fn(&Feature) -> Vec<Feature>,
) -> impl Iterator<Item = Network> {
    let places = network.features.iter().enumerate();
    places
        .flat_map(move |(at, feature)| {
            changes(feature)
                .into_iter()
                .map(move |changed| (at, changed))
        })
        .map(|(at, changed)| {
            let mut network = network.clone();
            network.features[at] = changed;
            network
        })
}

fn with_fewer_features(network: &Network, space: &Space) -> Vec<Network> {
    let mut simpler = Vec::new();
    for (at, feature) in network
        .features
        .iter()
        .enumerate()
        .filter(|(_, feature)| !(space.needs_rival && feature.kind == Kind::Rival))
    {
        let mut without = network.clone();
        without.features.remove(at);
        simpler.push(without.clone());
        // It may be the value after a step that matters, and not the step.
        match feature.kind {
            Kind::RateStep => simpler.push(Network {
                rate_bps: space.rate.map(|bound| bound.hold(feature.value)),
                ..without
            }),
            Kind::DelayStep => simpler.push(Network {
                delay_s: space.delay.map(|bound| bound.hold(feature.value)),
                ..without
            }),
            _ => {}
        }
    }
    simpler
}

fn with_plainer_times(network: &Network, _: &Space) -> Vec<Network> {
    let plainer = |feature: &Feature| match feature.kind.repeats() {
        true => Vec::new(),
        false => vec![Feature {
            from_s: 0,
            for_s: None,
            ..*feature
        }],
    };
    each_feature(network, plainer).collect()
}

/// `network` with its first change moved up to 5 s, and with its end cut off.
fn shorter(network: &Network, _: &Space) -> Vec<Network> {
    let Some(duration) = network.duration_s else {
        return Vec::new();
    };
    let first = network
        .features
        .iter()
        .map(|feature| feature.from_s)
        .filter(|from| *from > 0)
        .min();
    let mut earlier = network.clone();
    let shift = first.unwrap_or(0).saturating_sub(TAIL_S);
    earlier
        .features
        .iter_mut()
        .filter(|feature| feature.from_s > 0)
        .for_each(|feature| feature.from_s -= shift);
    let cuts = |network: &Network| {
        let last = network
            .features
            .iter()
            .map(|feature| match (feature.kind, feature.span()) {
                (Kind::Rival, (from, _)) => from + f64::from(MIN_DURATION_S - TAIL_S),
                (_, (from, until)) => until.unwrap_or(from),
            })
            .fold(0.0, f64::max);
        let min = (last.ceil() as u32 + TAIL_S)
            .next_multiple_of(5)
            .max(MIN_DURATION_S);
        let lengths = [min, (min + duration).div_ceil(2).next_multiple_of(5)]
            .into_iter()
            .filter(|length| *length < duration);
        Vec::from_iter(lengths.map(|length| Network {
            duration_s: Some(length),
            ..network.clone()
        }))
    };
    let mut simpler = [cuts(&earlier), cuts(network)].concat();
    simpler.sort_by_key(|network| network.duration_s);
    simpler.dedup();
    simpler
}

/// `network` with one significant digit in all its values, and then in each by itself.
fn rounder(network: &Network, space: &Space) -> Vec<Network> {
    let round = |feature: &Feature| match feature.kind.unit() {
        Unit::Count => *feature,
        _ => Feature {
            value: space.kinds[&feature.kind].hold(rounded(feature.value, 1)),
            ..*feature
        },
    };
    let rate_bps = network
        .rate_bps
        .zip(space.rate)
        .map(|(rate, bound)| bound.hold(rounded(rate, 1)));
    let delay_s = network
        .delay_s
        .zip(space.delay)
        .map(|(delay, bound)| bound.hold(rounded(delay, 1)));
    let all = Network {
        rate_bps,
        delay_s,
        features: network.features.iter().map(round).collect(),
        ..network.clone()
    };
    let link = [
        all,
        Network {
            rate_bps,
            ..network.clone()
        },
        Network {
            delay_s,
            ..network.clone()
        },
    ];
    link.into_iter()
        .chain(each_feature(network, |feature| vec![round(feature)]))
        .collect()
}
