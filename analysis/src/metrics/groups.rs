//! The flows of a group, taken together.

use serde::{Deserialize, Serialize};

use super::{FlowSummary, Scope};
use crate::run::{Flow, GROUP_TARGET, Rates};
use crate::stats::{Stats, share};
use crate::window::{Bins, Window};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct GroupMetrics {
    pub name: String,
    pub flows: Vec<String>,
    pub controller: Option<String>,
    pub target_rate_bps: Option<Stats>,
    pub send_rate_bps: Option<Stats>,
    pub receive_rate_bps: Option<Stats>,
    pub wire_rate_bps: Option<Stats>,
    pub loss_ratio: Option<f64>,
}

/// The column that has the target of the group whose controller is `lead`'s. A group of one has no shares.
pub(crate) fn target_column(lead: &Flow) -> &'static str {
    if lead.column(GROUP_TARGET).is_empty() {
        "target_bps"
    } else {
        GROUP_TARGET
    }
}

/// The payload and the IP bytes of the media that the group of `flow` sent, if it has one. Feedback and padding serve them all.
pub(super) fn group_bytes(scope: Scope<'_>, flow: &Flow) -> Option<(f64, f64)> {
    flow.info.group.as_ref().filter(|_| flow.has_sender)?;
    let (mut payload, mut headers) = (0.0, 0.0);
    for member in scope.run.with_group(flow) {
        let sent = scope
            .window
            .slice(&member.packets.sent, |packet| packet.time);
        payload += sent
            .iter()
            .map(|packet| f64::from(packet.payload))
            .sum::<f64>();
        headers += sent.len() as f64 * member.overhead;
    }
    Some((payload, payload + headers))
}

impl GroupMetrics {
    /// Those of each group that has any flow among `summaries`.
    pub(super) fn all(scope: Scope<'_>, summaries: &[FlowSummary]) -> Vec<Self> {
        let groups = scope.run.groups().into_iter();
        groups
            .filter_map(|(name, flows)| Self::of(scope, name, &flows, summaries))
            .collect()
    }

    fn of(
        scope: Scope<'_>,
        name: &str,
        flows: &[&Flow],
        summaries: &[FlowSummary],
    ) -> Option<Self> {
        let own = Vec::from_iter(
            summaries
                .iter()
                .filter(|flow| flow.group.as_deref() == Some(name)),
        );
        let (lead, grid) = (flows.first().filter(|_| !own.is_empty())?, scope.run.grid);
        let active = Window::around(flows.iter().flat_map(|flow| flow.active.iter().copied()))?;
        let rate = |of: fn(&Rates) -> &Option<Bins>| {
            let bins: Vec<_> = flows
                .iter()
                .map(|flow| of(&flow.rates).as_ref())
                .collect::<Option<_>>()?;
            let intervals = grid
                .within(active.and(scope.window))
                .map(|index| index..index + 1);
            let intervals = intervals
                .filter(|range| flows.iter().any(|flow| flow.is_active(grid.window(range))));
            Stats::of(intervals.map(|range| bins.iter().map(|bins| bins.bps(range.clone())).sum()))
        };
        let count = |of: fn(&FlowSummary) -> Option<u64>| {
            own.iter().filter_map(|flow| of(flow)).sum::<u64>() as f64
        };
        let lost = count(|flow| flow.metrics.packets_lost);
        let targets = scope
            .window
            .slice(lead.column(target_column(lead)), |sample| sample.0);
        Some(Self {
            name: name.to_owned(),
            flows: own.iter().map(|flow| flow.name.clone()).collect(),
            controller: lead.info.controller.clone(),
            target_rate_bps: Stats::of(targets.iter().map(|sample| sample.1)),
            send_rate_bps: rate(|rates| &rates.sent),
            receive_rate_bps: rate(|rates| &rates.received),
            wire_rate_bps: rate(|rates| &rates.sent_ip),
            loss_ratio: share(lost, lost + count(|flow| flow.metrics.packets_received)),
        })
    }
}
