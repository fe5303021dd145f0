//! The results that a suite takes from each run's summary: one value a run for each column of its tables.

use rtpbed_analysis::results::FlowSummary;
use rtpbed_analysis::{Metric, Scalars, Summary};
use rtpbed_common::settings::Value;

use super::grouped;
use super::statistics::Estimate;

/// The key of the one standard column that no check can name.
pub(super) const FULLEST_LINK: &str = "link_use_percent";
pub(super) const RATE: &str = "video_kbps";
const TRIPS: &str = "breaker_trips";
pub(super) const QUEUING_P95: &str = "queuing_p95_ms";
pub(super) const FRAME_DELAY_P95: &str = "frame_delay_p95_ms";

/// Which way a metric should move.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Better {
    Higher,
    Lower,
}

#[derive(Debug, Clone)]
pub(super) struct Column {
    /// Its key in `suite.json`, and in the names of files.
    pub(super) key: String,
    pub(super) heading: String,
    pub(super) decimals: usize,
    /// Without it, a change is reported and not judged.
    pub(super) better: Option<Better>,
    /// A change this small matters to nobody, even from a value of zero.
    pub(super) negligible: f64,
    /// `None` for [`FULLEST_LINK`].
    pub(super) metric: Option<Metric>,
    /// From the metric's unit to the column's.
    scale: f64,
}

impl Column {
    /// Whether `--metric` asked for it.
    pub(super) fn is_extra(&self) -> bool {
        STANDARD.iter().all(|(key, ..)| *key != self.key)
    }

    /// Whether it is a time that has no value where the rate never got there.
    pub(super) fn is_time_to_reach(&self) -> bool {
        self.metric.as_ref().is_some_and(is_time_to_reach)
    }
}

fn is_time_to_reach(metric: &Metric) -> bool {
    ["ramp_up", "convergence"]
        .iter()
        .any(|name| metric.name().starts_with(name))
}

/// Key, heading, metric, scale, decimals and negligible change.
#[rustfmt::skip]
const STANDARD: [(&str, &str, &str, f64, usize, f64); 15] = [
    (RATE,                        "video kbit/s",        "receive_rate_bps.mean",          1e-3,  0, 0.0),
    (FULLEST_LINK,                "utilization %",       "",                               100.0, 1, 0.0),
    ("queuing_p50_ms",            "queuing p50 ms",      "queuing_delay_ms.p50",           1.0,   1, 1.0),
    (QUEUING_P95,                 "queuing p95 ms",      "queuing_delay_ms.p95",           1.0,   1, 1.0),
    (FRAME_DELAY_P95,             "frame delay p95 ms",  "frames.delay_ms.p95",            1.0,   0, 1.0),
    ("frozen_percent",            "frozen %",            "frames.frozen_ratio",            100.0, 2, 0.1),
    ("loss_percent",              "loss %",              "loss_ratio",                     100.0, 2, 0.1),
    ("loss_after_repair_percent", "loss after repair %", "repair.loss_ratio_after_repair", 100.0, 2, 0.1),
    ("ramp_up_s",                 "ramp-up s",           "ramp_up_s",                      1.0,   1, 0.5),
    ("jain",                      "Jain index",          "fairness.jain.mean",             1.0,   3, 0.0),
    ("media_share_percent",       "media share %",       "link.media_share",               100.0, 1, 0.0),
    (TRIPS,                       "breaker trips",       "circuit_breaker_trips",          1.0,   1, 0.0),
    ("psnr_y_db",                 "PSNR dB",             "quality.psnr_y_db.mean",         1.0,   2, 0.0),
    ("ssim_y",                    "SSIM",                "quality.ssim_y.mean",            1.0,   4, 0.0),
    ("mos",                       "MOS",                 "quality.mos.mean",               1.0,   2, 0.0),
];

/// The standard columns, and then one for each of `extra`.
pub(super) fn columns(extra: &[Metric]) -> Vec<Column> {
    let standard = STANDARD.map(|(key, heading, name, scale, decimals, negligible)| Column {
        key: key.to_owned(),
        heading: heading.to_owned(),
        decimals,
        better: if key == FULLEST_LINK {
            Some(Better::Higher)
        } else {
            better(name)
        },
        negligible,
        metric: Metric::parse(name).ok(),
        scale,
    });
    let mut columns = standard.to_vec();
    for metric in extra {
        let name = metric.name();
        if columns.iter().all(|column| column.key != name) {
            let is_whole = name.contains("_bps") || name.contains("bytes");
            columns.push(Column {
                key: name.to_owned(),
                heading: name.to_owned(),
                decimals: if is_whole { 0 } else { 3 },
                better: better(name),
                negligible: 0.0,
                metric: Some(metric.clone()),
                scale: 1.0,
            });
        }
    }
    columns
}

fn better(name: &str) -> Option<Better> {
    const HIGHER: &str =
        "receive_rate goodput quality. jain delivered utilization guideline decodable complete";
    const LOWER: &str = "delay_ms rtt_ms recovery_ms loss lost discard freeze frozen damaged skipped variation \
        oscillation converge ramp_up trips queue_ fairness.ratio overhead";
    let has = |words: &str| words.split_whitespace().any(|word| name.contains(word));
    // The number of samples and their spread say nothing of whether a metric itself is better.
    match name {
        "oscillation.count" => Some(Better::Lower),
        _ if has(".count .stddev .variance") => None,
        _ if has(HIGHER) => Some(Better::Higher),
        _ => has(LOWER).then_some(Better::Lower),
    }
}

/// The utilization of the fullest link, as a share.
pub(super) fn fullest_link(run: &Summary) -> Option<f64> {
    // Summaries of format 1 have only what a link carried.
    let links = run.whole.links.iter();
    links
        .filter_map(|link| link.delivered_ratio.or(link.carried_ratio))
        .reduce(f64::max)
}

/// The mean over the calls under test of a `value` of each one's video flows. A call is a group, or a flow that has none.
fn over_calls(run: &Summary, value: fn(&Summary, &[&FlowSummary]) -> Option<f64>) -> Option<f64> {
    let tested = run.whole.flows.iter().filter(|flow| flow.is_under_test());
    let calls = grouped(tested, |flow| flow.group.clone().ok_or(flow.name.clone()));
    let values = Vec::from_iter(calls.iter().filter_map(|flows| value(run, flows)));
    Some(Estimate::of(&values)?.mean)
}

/// The rate of a call's video `flows` together.
fn video_rate(run: &Summary, flows: &[&FlowSummary]) -> Option<f64> {
    let [first, _, ..] = flows else {
        return Some(flows.first()?.metrics.receive_rate_bps?.mean);
    };
    // Each flow's own rate is over its own active time, so those do not add up.
    let bytes = |flow: &FlowSummary| flow.metrics.bytes_received.unwrap_or(0) as f64;
    let group = run
        .whole
        .groups
        .iter()
        .find(|group| first.group.as_ref() == Some(&group.name))?;
    let all: f64 = run
        .whole
        .flows
        .iter()
        .filter(|flow| flow.group == first.group)
        .map(bytes)
        .sum();
    Some(
        group.receive_rate_bps?.mean * flows.iter().copied().map(bytes).sum::<f64>() / all.max(1.0),
    )
}

/// The value of each of `columns` for one run.
pub(super) fn values(columns: &[Column], run: &Summary) -> Vec<Option<f64>> {
    let tested = run.whole.flows.iter().filter(|flow| flow.is_under_test());
    let flows = Vec::from_iter(tested.map(|flow| Scalars::of_flow(&flow.metrics)));
    let link = Scalars::of_link(run);
    let over_flows = |metric: &Metric| {
        let values = Vec::from_iter(flows.iter().filter_map(|flow| flow.get(metric)));
        // A flow that never got there must not make the mean of the others look like the run's.
        let needs_all = is_time_to_reach(metric);
        let mean = Estimate::of(&values)?.mean;
        (!needs_all || values.len() == flows.len()).then_some(mean)
    };
    let value = |column: &Column| match &column.metric {
        None => fullest_link(run),
        Some(_) if column.key == RATE => over_calls(run, video_rate),
        Some(_) if column.key == TRIPS => over_calls(run, |_, flows| {
            let trips = flows
                .iter()
                .filter_map(|flow| flow.metrics.circuit_breaker_trips);
            trips
                .reduce(|sum, trips| sum + trips)
                .map(|trips| trips as f64)
        }),
        Some(metric) if metric.is_of_flow() => over_flows(metric),
        Some(metric) => link.get(metric),
    };
    columns
        .iter()
        .map(|column| Some(column.scale * value(column)?))
        .collect()
}
