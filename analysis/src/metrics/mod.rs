//! Every metric, over any window of a run. `docs/metrics.md` defines them.

mod counts;
pub(crate) mod dynamics;
pub(crate) mod fairness;
pub(crate) mod flow;
pub(crate) mod frames;
pub(crate) mod groups;
pub(crate) mod link;
pub(crate) mod phases;
pub(crate) mod pictures;
pub(crate) mod playout;
pub(crate) mod repair;
pub(crate) mod streams;
pub(crate) mod traffic;

use rayon::prelude::*;
use rtpbed_common::record::FlowKind;
use rtpbed_common::wire::Ssrc;
use serde::{Deserialize, Serialize};

use crate::run::Run;
use crate::stats::tidy;
use crate::window::Window;
use crate::{Options, Watermarks};
use flow::FlowMetrics;
use groups::GroupMetrics;
use link::LinkMetrics;
use phases::Phase;

/// What every metric is worked out from.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub(crate) run: &'a Run,
    pub(crate) options: &'a Options,
    /// The steady phases of the whole run.
    pub(crate) phases: &'a [Phase],
    pub(crate) window: Window,
}

impl Scope<'_> {
    /// The same run over another window.
    pub(crate) fn over(self, window: Window) -> Self {
        Self { window, ..self }
    }

    /// The watermarks that were asked for, or else the scenario's.
    pub(crate) fn watermarks(&self) -> Watermarks {
        self.options.watermarks.unwrap_or(self.run.watermarks)
    }

    /// The parts of the steady phases that lie in the window.
    pub(crate) fn steady(&self) -> impl Iterator<Item = (&Phase, Window)> {
        let parts = self.phases.iter();
        let parts = parts.map(|phase| (phase, phase.window.and(self.window)));
        parts.filter(|(_, part)| !part.is_empty())
    }
}

/// A flow's identity and metrics.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct FlowSummary {
    pub name: String,
    pub kind: Option<FlowKind>,
    pub ssrc: Option<Ssrc>,
    pub controller: Option<String>,
    /// Whether it has `under_test = false`.
    #[serde(default)]
    pub competitor: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    #[serde(flatten)]
    pub metrics: FlowMetrics,
}

/// The metrics of the flows and links over one window.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct Metrics {
    pub from_s: f64,
    pub to_s: f64,
    pub flows: Vec<FlowSummary>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<GroupMetrics>,
    pub links: Vec<LinkMetrics>,
}

impl Metrics {
    /// The metrics of every flow or, if `only_active`, of those that send all through the window.
    pub(crate) fn of(scope: Scope<'_>, only_active: bool) -> Self {
        let run = scope.run;
        let flows = run.flows.par_iter();
        let flows = flows.filter(|flow| !only_active || flow.is_active(scope.window));
        let flows = flows.map(|flow| FlowSummary {
            name: flow.name().to_owned(),
            kind: flow.kind,
            ssrc: flow.ssrc,
            controller: flow.info.controller.clone(),
            competitor: flow.info.competitor,
            group: flow.info.group.clone(),
            metrics: FlowMetrics::of(scope, flow),
        });
        let flows: Vec<_> = flows.collect();
        let shown = scope.window.and(run.span);
        Self {
            from_s: tidy(run.grid.seconds(shown.from)),
            to_s: tidy(run.grid.seconds(shown.to)),
            groups: GroupMetrics::all(scope, &flows),
            flows,
            links: Vec::from_iter(run.links.iter().map(|link| LinkMetrics::of(scope, link))),
        }
    }
}

impl FlowSummary {
    /// Whether it is congestion-controlled media, and no competitor.
    pub fn is_under_test(&self) -> bool {
        matches!(self.kind, None | Some(FlowKind::Video | FlowKind::Command)) && !self.competitor
    }
}
