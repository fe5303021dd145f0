//! The value of a named metric in a stored summary.

use serde_json::{Value as Json, json};

use super::names::{Metric, Subject};
use crate::metrics::flow::FlowMetrics;
use crate::summary::Summary;

/// The time scale of a `fairness.` metric of a whole run.
const FAIRNESS_INTERVAL_S: f64 = 5.0;

/// The metrics of a flow, or of a link, to be found by name.
#[derive(Debug)]
pub struct Scalars(Json);

impl Scalars {
    /// Those of one flow.
    pub fn of_flow(metrics: &FlowMetrics) -> Self {
        Self(json!(metrics))
    }

    /// The `link.` and `fairness.` metrics of the first link that has a capacity, or else of the first.
    pub fn of_link(summary: &Summary) -> Self {
        let links = &summary.whole.links;
        let limited = || links.iter().filter(|link| link.capacity_bps.is_some());
        // Flows that all go backward leave the forward link with nothing but their feedback.
        let used = limited().find(|link| link.offered_ratio.is_some());
        let link = used.or(limited().next()).or(links.first());
        let fairness = link.and_then(|link| {
            link.fairness
                .iter()
                .find(|each| each.interval_s == FAIRNESS_INTERVAL_S)
        });
        Self(json!({ "link": link, "fairness": fairness }))
    }

    /// The value of `metric`, if there is one.
    pub fn get(&self, metric: &Metric) -> Option<f64> {
        let find = |path: &str| path.split('.').fold(&self.0, |at, key| &at[key]).as_f64();
        let name = metric.name();
        // A mean over the phases that converged would flatter a rate that never settles.
        if name.starts_with("convergence") && find("unconverged_phases") > Some(0.0) {
            return None;
        }
        let events = match name.rsplit_once('.').map(|(events, _)| events) {
            Some("loss_burst_packets") => find("loss_ratio"),
            Some("frames.freeze_ms") => find("frames.freezes"),
            Some("key_frame_requests.recovery_ms") => find("key_frame_requests.count"),
            _ => None,
        };
        // A statistic of events reads as 0 where it is known that there was none.
        find(name).or(events.filter(|count| *count == 0.0))
    }
}

impl Metric {
    /// Whether each flow has it, and not a link.
    pub fn is_of_flow(&self) -> bool {
        self.split().0 == Subject::Flow
    }
}
