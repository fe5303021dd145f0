//! The controller at work: it is given events, and what it decides is applied and logged.

use rtpbed_common::record::{CONTROLLER_CSV, Journal};
use rtpbed_common::{Bitrate, Millis};

use crate::control::{Context, Controller, Decision};
use crate::source::RateRange;
use crate::state_columns;

pub(crate) struct ControllerHandle {
    pub(crate) controller: Box<dyn Controller>,
    decision: Decision,
    /// The columns of the controller's state, fixed by the first row.
    state_names: Option<Vec<String>>,
}

impl ControllerHandle {
    pub(crate) fn new(controller: Box<dyn Controller>) -> Self {
        Self {
            decision: bounded(controller.decision()),
            controller,
            state_names: None,
        }
    }

    /// What is in force.
    pub(crate) fn decision(&self) -> Decision {
        self.decision
    }

    /// Asks the controller anew, and tells whether its decision has changed.
    pub(crate) fn refresh(&mut self) -> bool {
        let decision = bounded(self.controller.decision());
        std::mem::replace(&mut self.decision, decision) != decision
    }

    pub(crate) fn log(&mut self, context: &Context, journal: &mut Journal) {
        let mut columns = vec![
            ("target_bps", self.decision.target.bps()),
            ("pacing_bps", self.decision.pacing.bps()),
            ("queue_bytes", context.queued.as_f64()),
            ("rtt_ms", context.rtt.map_or(f64::NAN, Millis::millis)),
        ];
        let state = self.controller.state();
        let names = self
            .state_names
            .get_or_insert_with(|| state_columns::names(&state));
        // The header is already written, so a state that has grown or shrunk is cut or padded to fit it.
        let values = state
            .iter()
            .map(|(_, value)| *value)
            .chain(std::iter::repeat(f64::NAN));
        columns.extend(names.iter().map(String::as_str).zip(values));
        journal.columns(CONTROLLER_CSV, context.now, &columns);
    }
}

/// Keeps a controller that is not ours from asking for frames that no memory holds.
fn bounded(mut decision: Decision) -> Decision {
    let max_rate: Bitrate = *RateRange::LIMITS.end();
    decision.target = decision.target.min(max_rate);
    decision
}
