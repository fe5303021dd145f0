//! A network's features as the schedules of a link.

use super::network::{Feature, Kind, Network, Unit};

/// A schedule whose value at each time is `value_at`, and may change at `times`.
fn schedule(unit: Unit, times: impl Iterator<Item = f64>, value_at: impl Fn(f64) -> f64) -> String {
    let mut steps = Vec::from_iter(times.chain([0.0]).map(|time| (time, value_at(time))));
    steps.sort_by(|a, b| a.0.total_cmp(&b.0));
    steps.dedup_by_key(|step| step.1);
    let step = |&(time, value): &(f64, f64)| match time {
        0.0 => unit.show(value),
        _ => format!("{}@{}", unit.show(value), Unit::Time.show(time)),
    };
    Vec::from_iter(steps.iter().map(step)).join(", ")
}

/// The schedule of a quantity that begins at `first`, is set by the features of `kind`, and is `during` in those of `interruption`.
pub(super) fn course(
    network: &Network,
    first: f64,
    kind: Kind,
    interruption: Option<(Kind, f64)>,
) -> String {
    let acts = |feature: &&Feature, time: f64| {
        feature.span().0 <= time && feature.span().1.is_none_or(|end| time < end)
    };
    let is_relevant = |feature: &&Feature| {
        feature.kind == kind || interruption.is_some_and(|(other, _)| feature.kind == other)
    };
    let times = network
        .features
        .iter()
        .filter(is_relevant)
        .flat_map(|feature| [Some(feature.span().0), feature.span().1]);
    schedule(kind.unit(), times.flatten(), |time| {
        let interrupted = interruption
            .filter(|(other, _)| network.of_kind(*other).any(|feature| acts(&feature, time)));
        let set = network
            .of_kind(kind)
            .filter(|feature| acts(feature, time))
            .last();
        interrupted
            .map(|(_, during)| during)
            .or(set.map(|feature| feature.value))
            .unwrap_or(first)
    })
}
