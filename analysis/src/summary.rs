//! `summary.json`.

use std::cmp::Reverse;

use rtpbed_common::Millis;
use rtpbed_common::record::FORMAT;
use rtpbed_common::settings::Value;
use serde::Serialize;

use crate::check::{Check, Outcome, Verdict};
use crate::health::Health;
use crate::metrics::traffic::Traffic;
use crate::metrics::{Metrics, Scope};
use crate::run::FlowClock;

/// The most entries, of a flow in a phase, that are listed. The longest phases come first to them.
const MAX_PHASE_ENTRIES: usize = 1_024;

#[derive(Debug, Serialize)]
pub(crate) struct Summary {
    pub(crate) format: u32,
    pub(crate) scenario: Option<String>,
    pub(crate) link: Option<String>,
    pub(crate) seed: Option<u64>,
    pub(crate) start_s: rtpbed_common::Timestamp,
    pub(crate) cut_short: bool,
    pub(crate) verdict: Option<Verdict>,
    pub(crate) health: Health,
    pub(crate) warnings: Vec<String>,
    pub(crate) notes: Vec<String>,
    pub(crate) clocks: Vec<FlowClock>,
    pub(crate) checks: Vec<Outcome>,
    pub(crate) deadline_ms: f64,
    pub(crate) watermarks: String,
    #[serde(flatten)]
    pub(crate) whole: Metrics,
    pub(crate) traffic: Option<Traffic>,
    pub(crate) phases: Vec<PhaseSummary>,
}

#[derive(Debug, Serialize)]
pub(crate) struct PhaseSummary {
    pub(crate) cause: String,
    #[serde(flatten)]
    pub(crate) metrics: Metrics,
}

impl Summary {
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
            traffic: Traffic::of(scope),
            phases: phases.collect(),
        }
    }
}
