//! The source's side of P-AQM with explicit congestion feedback: a reconstruction, after the outline in Lie and
//! Klaue's "Evalvid-RA". The router works on the aggregate, and the source adds and takes away what it is told.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rtpbed_common::settings::Settings;
use rtpbed_common::wire::Ssrc;
use rtpbed_common::wire::ecf::Probe;
use rtpbed_common::{Bitrate, InputError, Timestamp};

use super::{Context, Controller, Decision, Factory, Fate, Feedback, Instance, Setup, SideChannel};

pub(super) const NAME: &str = "paqm";

/// The time between probes.
const PROBE_INTERVAL: Duration = Duration::from_millis(100);
/// Advice counts for no longer than this, however many probes were lost before it.
const MAX_STEP: Duration = Duration::from_millis(300);
/// Without advice for this long, the path has no P-AQM router. Loss then halves the rate, as often as this.
const PATIENCE: Duration = Duration::from_secs(1);
/// The share of the highest rate that is added each second on such a path.
const UNADVISED_INCREASE: f64 = 0.05;

pub(super) fn read(_settings: &mut Settings<'_>) -> Result<Factory, InputError> {
    Ok(Factory(Arc::new(|setup| {
        Ok(Instance {
            side_channel: Some(Box::new(Prober::default())),
            ..Instance::new(Paqm {
                setup: *setup,
                rate: setup.start_rate,
                change: f64::NAN,
                changed: Timestamp::default(),
                calm_until: Timestamp::default(),
            })
        })
    })))
}

/// Asks the routers on the path for advice.
#[derive(Default)]
struct Prober {
    ssrc: Ssrc,
    next_probe: Timestamp,
}

impl SideChannel for Prober {
    fn start(&mut self, ssrc: Ssrc, begins: Timestamp) {
        (self.ssrc, self.next_probe) = (ssrc, begins);
    }

    fn next_transmit(&self) -> Timestamp {
        self.next_probe
    }

    fn transmit(&mut self, now: Timestamp, target: Bitrate) -> Bytes {
        self.next_probe = now + PROBE_INTERVAL;
        Probe::new(self.ssrc, target).to_bytes()
    }

    fn claims(&self, payload: &[u8]) -> bool {
        Probe::parse(payload).is_some_and(|probe| probe.returning && probe.ssrc == self.ssrc)
    }

    fn deliver(&mut self, payload: &[u8], controller: &mut dyn Controller, context: &Context) {
        if let Some(change) = Probe::parse(payload).and_then(Probe::change) {
            controller.on_router_advice(change, context);
        }
    }
}

struct Paqm {
    setup: Setup,
    rate: Bitrate,
    /// The last advice, in bit/s each second.
    change: f64,
    changed: Timestamp,
    calm_until: Timestamp,
}

impl Paqm {
    fn add(&mut self, now: Timestamp, change: f64) {
        let step = (now - std::mem::replace(&mut self.changed, now)).min(MAX_STEP);
        let rate = Bitrate::from_bps(self.rate.bps() + change * step.as_secs_f64());
        self.rate = self.setup.range.clamp(rate);
    }
}

impl Controller for Paqm {
    fn on_streams_changed(&mut self, setup: &Setup, _context: &Context) {
        self.setup = *setup;
    }

    fn on_start(&mut self, context: &Context) {
        (self.changed, self.calm_until) = (context.now, context.now + PATIENCE);
    }

    fn on_router_advice(&mut self, change: f64, context: &Context) {
        (self.change, self.calm_until) = (change, context.now + PATIENCE);
        self.add(context.now, change);
    }

    fn on_feedback(&mut self, feedback: &Feedback, context: &Context) {
        if context.now < self.calm_until {
            return;
        }
        self.change = f64::NAN;
        if feedback.packets.iter().any(|p| p.fate == Fate::Lost) {
            self.rate = self.setup.range.clamp(self.rate * 0.5);
            self.calm_until = context.now + PATIENCE;
        } else {
            self.add(context.now, self.setup.range.max.bps() * UNADVISED_INCREASE);
        }
    }

    fn decision(&self) -> Decision {
        Decision::new(self.rate, self.rate * self.setup.pacing_factor)
    }

    fn state(&self) -> Vec<(&str, f64)> {
        vec![("advice_bps_per_s", self.change)]
    }
}
