//! The results that a suite takes from each run's summary.

use rtpbed_analysis::Summary;
use rtpbed_analysis::results::FlowMetrics;

use super::statistics::Estimate;

/// A column of the index.
pub(super) struct Figure {
    pub(super) key: &'static str,
    pub(super) heading: &'static str,
    pub(super) decimals: usize,
    pub(super) of: fn(&Summary) -> Option<f64>,
}

const fn figure(
    key: &'static str,
    heading: &'static str,
    decimals: usize,
    of: fn(&Summary) -> Option<f64>,
) -> Figure {
    Figure {
        key,
        heading,
        decimals,
        of,
    }
}

pub(super) const FIGURES: [Figure; 7] = [
    figure("video_kbps", "video kbit/s", 0, |run| {
        mean(run, |flow| Some(flow.receive_rate_bps?.mean / 1e3))
    }),
    figure("link_use_percent", "utilization %", 1, |run| {
        Some(
            100.0
                * run
                    .whole
                    .links
                    .iter()
                    .filter_map(|link| link.delivered_ratio)
                    .reduce(f64::max)?,
        )
    }),
    figure("queuing_p50_ms", "queuing p50 ms", 1, |run| {
        mean(run, |flow| Some(flow.queuing_delay_ms?.p50))
    }),
    figure("queuing_p95_ms", "p95 ms", 1, |run| {
        mean(run, |flow| Some(flow.queuing_delay_ms?.p95))
    }),
    figure("loss_percent", "loss %", 2, |run| {
        mean(run, |flow| Some(100.0 * flow.loss_ratio?))
    }),
    figure("ramp_up_s", "ramp-up s", 1, |run| {
        mean(run, |flow| flow.ramp_up_s)
    }),
    figure("media_share_percent", "media share %", 1, |run| {
        Some(100.0 * run.whole.links.iter().find_map(|link| link.media_share)?)
    }),
];

/// The mean of a metric over the flows under test.
fn mean(run: &Summary, metric: fn(&FlowMetrics) -> Option<f64>) -> Option<f64> {
    let tested = run.whole.flows.iter().filter(|flow| flow.is_under_test());
    let values = Vec::from_iter(tested.filter_map(|flow| metric(&flow.metrics)));
    Estimate::of(&values).map(|estimate| estimate.mean)
}
