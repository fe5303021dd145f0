//! The controller at work: it is given events, and what it decides is applied and logged.

use rtpbed_common::record::{CONTROLLER_CSV, Journal};
use rtpbed_common::{Bitrate, Millis};

use crate::control::{Context, Controller, Decision, Instance, Recording, SideChannel};
use crate::source::RateRange;
use crate::state_columns;

pub(crate) struct ControllerHandle {
    pub(crate) controller: Box<dyn Controller>,
    pub(crate) side_channel: Option<Box<dyn SideChannel>>,
    recording: Option<Recording>,
    decision: Decision,
    /// The columns of the controller's state, fixed by the first row.
    state_names: Option<Vec<String>>,
}

impl ControllerHandle {
    pub(crate) fn new(instance: Instance) -> Self {
        Self {
            decision: bounded(instance.controller.decision()),
            controller: instance.controller,
            side_channel: instance.side_channel,
            recording: instance.recording,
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

    /// Moves what the controller has recorded since the last call to `journal`.
    pub(crate) fn collect_recording(&self, journal: &mut Journal) {
        if let Some(Recording { file, text }) = &self.recording {
            text.try_iter()
                .for_each(|text| journal.bytes(file, text.as_bytes()));
        }
    }

    pub(crate) fn log(&mut self, context: &Context, journal: &mut Journal) {
        let fixed = [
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
        let own = names.iter().enumerate().map(|(at, name)| {
            (
                name.as_str(),
                state.get(at).map_or(f64::NAN, |(_, value)| *value),
            )
        });
        journal.columns(CONTROLLER_CSV, context.now, fixed.into_iter().chain(own));
    }
}

/// Keeps a controller that is not ours from asking for frames that no memory holds.
fn bounded(mut decision: Decision) -> Decision {
    let max_rate: Bitrate = *RateRange::LIMITS.end();
    decision.target = decision.target.min(max_rate);
    decision.padding = decision.padding.min(max_rate);
    decision
}
