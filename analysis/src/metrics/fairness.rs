//! Throughput ratios and Jain's index (RFC 8868, section 3, item 7).

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use rtpbed_common::record::FlowKind;
use serde::{Deserialize, Serialize};

use super::Scope;
use crate::run::Flow;
use crate::stats::{Stats, mean, share, tidy};
use crate::window::{Grid, INTERVAL, pieces};

/// The lengths of the intervals over which throughput is compared.
pub(crate) const TIME_SCALES: [Duration; 3] = [
    Duration::from_secs(1),
    Duration::from_secs(5),
    Duration::from_secs(20),
];
/// The RFC's guideline for a ratio.
pub(crate) const GUIDELINE: RangeInclusive<f64> = 0.333..=3.0;
/// What stands for the ratio to a flow that got nothing.
const STARVED: f64 = 1_000.0;

/// The flows that are compared with each other, and those that they are set against.
#[derive(Debug, Default)]
pub(crate) struct Rivals<'a> {
    pub(crate) media: Vec<&'a Flow>,
    pub(crate) cross: Vec<&'a Flow>,
}

/// The comparison over one interval.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Comparison {
    /// The highest throughput of a media flow over the lowest.
    pub(crate) ratio: Option<f64>,
    pub(crate) jain: Option<f64>,
    /// The mean throughput of a media flow over that of a cross flow.
    pub(crate) cross_ratio: Option<f64>,
}

impl<'a> Rivals<'a> {
    /// Media against TCP and QUIC or, where there is none of those, against background UDP.
    pub(crate) fn among(flows: &[&'a Flow]) -> Self {
        let those = |wanted: fn(&Flow) -> bool| -> Vec<&Flow> {
            flows.iter().copied().filter(|flow| wanted(flow)).collect()
        };
        let mut cross = those(Flow::is_transport);
        if cross.is_empty() {
            cross = those(|flow| flow.kind == Some(FlowKind::Udp));
        }
        let media = those(Flow::is_media);
        Self { media, cross }
    }

    pub(crate) fn compete(&self) -> bool {
        let Some(first) = self.media.first() else {
            return false;
        };
        !self.cross.is_empty()
            || self.media[1..]
                .iter()
                .any(|flow| flow.call.is_none() || flow.call != first.call)
    }

    /// Compares the flows that were sending all through the intervals `range`.
    pub(crate) fn compare(&self, grid: Grid, range: Range<i64>) -> Comparison {
        let window = grid.window(&range);
        let throughputs = |flows: &[&Flow]| -> Vec<(f64, f64)> {
            let present = flows.iter().filter(|flow| flow.is_active(window));
            let throughput = |flow: &&Flow| {
                let bins = flow.rates.received.as_ref()?;
                Some((bins.bps(range.clone()), weight(flow)))
            };
            let mut calls =
                Vec::from_iter(present.filter_map(|flow| Some((flow.call, throughput(flow)?))));
            // The streams of one call share a controller, so it is calls that compete.
            calls.sort_by_key(|(call, _)| *call);
            let calls = calls.chunk_by(|a, b| a.0.is_some() && a.0 == b.0);
            calls
                .map(|streams| {
                    (
                        streams.iter().map(|(_, (bps, _))| bps).sum(),
                        streams[0].1.1,
                    )
                })
                .collect()
        };
        // A cross flow between two transfers asks for nothing, so it is not being starved.
        let idle = |flow: &Flow| {
            let silent = flow
                .rates
                .sent
                .as_ref()
                .is_some_and(|sent| sent.bytes(range.clone()) == 0.0);
            let rows = window.slice(&flow.transport, |row| row.time);
            !flow.is_media() && silent && rows.iter().all(|row| row.connections == 0)
        };
        let busy = Vec::from_iter(self.cross.iter().copied().filter(|flow| !idle(flow)));
        let (media, cross) = (throughputs(&self.media), throughputs(&busy));
        let shares = media.iter().map(|(bps, weight)| bps / weight);
        let squares: f64 = shares.clone().map(|share| share * share).sum();
        let jain = share(
            shares.clone().sum::<f64>().powi(2),
            squares * media.len() as f64,
        );
        let (most, least) = (shares.clone().reduce(f64::max), shares.reduce(f64::min));
        let average = |flows: &[(f64, f64)]| mean(flows.iter().map(|(bps, _)| *bps));
        Comparison {
            ratio: ratio(most, least).filter(|_| media.len() > 1),
            jain: jain.filter(|_| media.len() > 1),
            cross_ratio: ratio(average(&media), average(&cross)),
        }
    }

    /// Of `intervals`, the one in which the media flows were furthest apart, and who had what, in words.
    pub(crate) fn widest_gap(&self, grid: Grid, intervals: &[Range<i64>]) -> Option<String> {
        let ratios = intervals
            .iter()
            .filter_map(|range| Some((self.compare(grid, range.clone()).ratio?, range)));
        let (_, range) = ratios.max_by(|a, b| a.0.total_cmp(&b.0))?;
        let window = grid.window(range);
        let present = self.media.iter().filter(|flow| flow.is_active(window));
        let with_group = |flow: &Flow| {
            let is_with = |other: &&&Flow| {
                std::ptr::eq(**other, flow)
                    || flow.info.group.is_some() && other.info.group == flow.info.group
            };
            self.media
                .iter()
                .filter(is_with)
                .map(|other| Some(other.rates.received.as_ref()?.bps(range.clone())))
                .sum::<Option<f64>>()
        };
        let rates = present.filter_map(|flow| Some((*flow, with_group(flow)?)));
        let by_share = |a: &(&Flow, f64), b: &(&Flow, f64)| {
            (a.1 / weight(a.0)).total_cmp(&(b.1 / weight(b.0)))
        };
        let (high, low) = (rates.clone().max_by(by_share)?, rates.min_by(by_share)?);
        Some(format!(
            "from {} to {} s {} got {:.0} kbit/s and {} got {:.0}",
            tidy(grid.seconds(window.from)),
            tidy(grid.seconds(window.to)),
            high.0.info.group.as_deref().unwrap_or(high.0.name()),
            high.1 / 1e3,
            low.0.info.group.as_deref().unwrap_or(low.0.name()),
            low.1 / 1e3
        ))
    }
}

/// In a group, `priority` divides the group's rate, and the group has weight 1.
fn weight(flow: &Flow) -> f64 {
    flow.info
        .priority
        .filter(|weight| *weight > 0.0 && flow.info.group.is_none())
        .unwrap_or(1.0)
}

/// Intervals of length `scale`, laid end to end in each steady phase.
pub(crate) fn intervals(scope: Scope<'_>, scale: Duration) -> Vec<Range<i64>> {
    let (run, length) = (scope.run, (scale.as_nanos() / INTERVAL.as_nanos()) as i64);
    let dense = run.dense(scope.window);
    let ranges = scope
        .steady()
        .map(|(_, part)| run.grid.within(part.and(dense)));
    ranges
        .flat_map(|range| pieces(range, length.max(1)))
        .collect()
}

fn ratio(a: Option<f64>, b: Option<f64>) -> Option<f64> {
    let (a, b) = a.zip(b).filter(|(a, b)| a + b > 0.0)?;
    Some((a / b).min(STARVED))
}

/// Fairness at one time scale.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct Fairness {
    pub interval_s: f64,
    pub ratio: Option<Stats>,
    pub within_guideline: Option<f64>,
    pub jain: Option<Stats>,
    pub cross_ratio: Option<Stats>,
    pub cross_within_guideline: Option<f64>,
}

impl Fairness {
    /// Compares `rivals` at the time scale `scale`.
    pub(crate) fn of(scope: Scope<'_>, rivals: &Rivals<'_>, scale: Duration) -> Self {
        let intervals = intervals(scope, scale).into_iter();
        Self::over(
            intervals
                .map(|range| rivals.compare(scope.run.grid, range))
                .collect(),
            scale,
        )
    }

    pub(crate) fn over(comparisons: Vec<Comparison>, scale: Duration) -> Self {
        let ratios = comparisons.iter().filter_map(|each| each.ratio);
        let cross = comparisons.iter().filter_map(|each| each.cross_ratio);
        let inside = |ratio: f64| f64::from(GUIDELINE.contains(&ratio));
        Self {
            interval_s: scale.as_secs_f64(),
            ratio: Stats::of(ratios.clone()),
            within_guideline: mean(ratios.map(inside)),
            jain: Stats::of(comparisons.iter().filter_map(|each| each.jain)),
            cross_ratio: Stats::of(cross.clone()),
            cross_within_guideline: mean(cross.map(inside)),
        }
    }
}
