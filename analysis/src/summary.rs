//! `summary.json`.

use std::cmp::Reverse;
use std::path::Path;

use rtpbed_common::record::FORMAT;
use rtpbed_common::settings::Value;
use rtpbed_common::{InputError, Millis};
use serde::{Deserialize, Serialize};

use crate::check::{Check, Outcome, Verdict};
use crate::health::{Health, missing};
use crate::metrics::flow::FlowMetrics;
use crate::metrics::streams::StreamSummary;
use crate::metrics::traffic::Traffic;
use crate::metrics::{Metrics, Scope};
use crate::read::table;
use crate::run::FlowClock;

/// The file that holds a run's [`Summary`].
pub const SUMMARY: &str = "summary.json";
/// The most entries, of a flow in a phase, that are listed. The longest phases come first to them.
const MAX_PHASE_ENTRIES: usize = 1_024;

/// Every metric of a run, with its health and verdicts. It is the content of `summary.json`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct Summary {
    pub format: u32,
    pub scenario: Option<String>,
    pub link: Option<String>,
    pub seed: Option<u64>,
    pub start_s: rtpbed_common::Timestamp,
    pub cut_short: bool,
    pub verdict: Option<Verdict>,
    pub health: Health,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
    pub clocks: Vec<FlowClock>,
    pub checks: Vec<Outcome>,
    pub deadline_ms: f64,
    pub watermarks: String,
    #[serde(flatten)]
    pub whole: Metrics,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub streams: Vec<StreamSummary>,
    pub traffic: Option<Traffic>,
    pub phases: Vec<PhaseSummary>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct PhaseSummary {
    pub cause: String,
    #[serde(flatten)]
    pub metrics: Metrics,
}

impl Summary {
    /// Reads the `summary.json` in a run's `folder`.
    pub fn read(folder: &Path) -> Result<Self, InputError> {
        let path = folder.join(SUMMARY);
        table::json(&path)?.ok_or_else(|| missing(&path))
    }

    /// The metrics of the flow called `name`, over the whole run.
    pub fn flow(&self, name: &str) -> Option<&FlowMetrics> {
        let flow = self.whole.flows.iter().find(|flow| flow.name == name);
        flow.map(|flow| &flow.metrics)
    }

    /// Whether the run went to its end in good health, so that its results can be trusted.
    pub fn is_sound(&self) -> bool {
        !self.cut_short && self.health.ok
    }

    pub(crate) fn of(scope: Scope<'_>, checks: &[Check]) -> Self {
        let (run, manifest) = (scope.run, scope.run.manifest.as_ref());
        let mut notes = manifest.map_or(Vec::new(), |manifest| manifest.notes.clone());
        let clocks = Vec::from_iter(run.flows.iter().filter_map(|flow| flow.clock.clone()));
        notes.extend(clocks.iter().map(FlowClock::note));
        let mut phases: Vec<_> = scope.steady().collect();
        let room = (MAX_PHASE_ENTRIES / run.flows.len().max(4)).max(1);
        if phases.len() > room {
            notes.push(format!(
                "Of {} steady phases the {room} longest are listed; --from and --to give any other.",
                phases.len()
            ));
            phases.sort_by_key(|(_, part)| Reverse(part.length()));
            phases.truncate(room);
            phases.sort_by_key(|(_, part)| part.from);
        }
        let phases = phases.into_iter().map(|(phase, part)| PhaseSummary {
            cause: phase.cause.clone(),
            metrics: Metrics::of(scope.over(part), true),
        });
        let checks: Vec<_> = checks.iter().map(|check| check.judge(scope)).collect();
        Self {
            format: FORMAT,
            scenario: manifest.map(|manifest| manifest.name.clone()),
            link: manifest.map(|manifest| manifest.link.clone()),
            seed: manifest.map(|manifest| manifest.seed),
            start_s: run.grid.origin,
            cut_short: run.cut_short,
            verdict: checks.iter().map(|check| check.verdict).max(),
            health: run.health.clone(),
            warnings: run.warnings.clone(),
            notes,
            clocks,
            checks,
            deadline_ms: scope.options.deadline.millis(),
            watermarks: scope.watermarks().show(),
            whole: Metrics::of(scope, false),
            streams: StreamSummary::all(scope),
            traffic: Traffic::of(scope),
            phases: phases.collect(),
        }
    }
}
