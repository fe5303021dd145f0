//! No control at all: the flow's `rate`, paced with headroom so that no backlog builds.

use rtpbed_common::InputError;
use rtpbed_common::settings::Settings;

use super::{Context, Controller, Decision, Factory, Feedback, Setup};

pub(super) const NAME: &str = "fixed";

pub(super) fn read(_settings: &mut Settings<'_>) -> Result<Factory, InputError> {
    Ok(Factory::new(Fixed::new))
}

struct Fixed(Decision);

impl Fixed {
    fn new(setup: &Setup) -> Self {
        Self(Decision::new(
            setup.start_rate,
            setup.start_rate * setup.pacing_factor,
        ))
    }
}

impl Controller for Fixed {
    fn on_streams_changed(&mut self, setup: &Setup, _context: &Context) {
        *self = Self::new(setup);
    }

    fn on_feedback(&mut self, _feedback: &Feedback, _context: &Context) {}

    fn decision(&self) -> Decision {
        self.0
    }
}
