//! No control at all: the flow's `rate`, paced with headroom so that no backlog builds.

use rtpbed_common::InputError;
use rtpbed_common::settings::Settings;

use super::{Context, Controller, Decision, Factory, Feedback};

pub(super) const NAME: &str = "fixed";

pub(super) fn read(_settings: &mut Settings<'_>) -> Result<Factory, InputError> {
    Ok(Factory::new(|setup| {
        let rate = setup.start_rate;
        Fixed(Decision::new(rate, rate * setup.pacing_factor))
    }))
}

struct Fixed(Decision);

impl Controller for Fixed {
    fn on_feedback(&mut self, _feedback: &Feedback, _context: &Context) {}

    fn decision(&self) -> Decision {
        self.0
    }
}
