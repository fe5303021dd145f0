//! NADA (RFC 8698): the sender-side algorithm of section 4.3, and the rate-shaping buffer of section 5.2.
//!
//! `docs/controllers.md` lists where this departs from the specification or settles what it leaves open.

mod parameters;
mod signal;
#[cfg(test)]
mod tests;

use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError, Timestamp};

use super::{Cadence, Context, Controller, Decision, Factory, Feedback, Setup};
use parameters::Parameters;
use signal::{Report, Signal};

/// The maximum by which the rate-shaping buffer may move a rate, as a share of `r_ref` (equations 11 and 12).
const MAX_SHAPING: f64 = 0.05;

pub(super) fn read(settings: &mut Settings<'_>) -> Result<Factory, InputError> {
    let parameters = Parameters::read(settings)?;
    Ok(Factory::new(move |setup| Nada::new(parameters, *setup)))
}

struct Nada {
    parameters: Parameters,
    setup: Setup,
    signal: Signal,
    /// The last report, whose `x_curr` is the RFC's `x_prev`.
    last: Report,
    t_last: Timestamp,
    r_ref: Bitrate,
    buffer_len: DataSize,
}

impl Nada {
    fn new(parameters: Parameters, setup: Setup) -> Self {
        Self {
            parameters,
            setup,
            signal: Signal::new(parameters),
            last: Report::default(),
            t_last: Timestamp::default(),
            r_ref: setup.start_rate,
            buffer_len: DataSize::ZERO,
        }
    }

    /// Equations 3 and 4.
    fn ramped_up(&self, report: &Report, rtt: Duration) -> Bitrate {
        let p = &self.parameters;
        let gamma = p
            .gamma_max
            .min(p.qbound.div_duration_f64(rtt + p.delta + p.dfilt));
        self.r_ref.max(report.r_recv * (1.0 + gamma))
    }

    /// Equations 5 to 7.
    fn updated_gradually(&self, report: &Report, delta: Duration) -> Bitrate {
        let p = &self.parameters;
        let tau = p.tau.as_secs_f64();
        let equilibrium =
            self.setup.priority * p.xref.as_secs_f64() * (self.setup.range.max / self.r_ref);
        let x_offset = report.x_curr - equilibrium;
        let x_diff = report.x_curr - self.last.x_curr;
        let integral = p.kappa * (delta.as_secs_f64() / tau) * (x_offset / tau);
        let proportional = p.kappa * p.eta * (x_diff / tau);
        self.r_ref * (1.0 - integral - proportional)
    }
}

impl Controller for Nada {
    fn on_streams_changed(&mut self, setup: &Setup, _context: &Context) {
        self.setup = *setup;
    }

    fn on_start(&mut self, context: &Context) {
        self.t_last = context.now;
    }

    fn on_feedback(&mut self, feedback: &Feedback, context: &Context) {
        let rtt = context.rtt.unwrap_or_default();
        let report = self.signal.update(feedback, rtt);
        self.r_ref = self.setup.range.clamp(match report.ramp_up {
            true => self.ramped_up(&report, rtt),
            false => self.updated_gradually(&report, context.now - self.t_last),
        });
        self.last = report;
        self.t_last = context.now;
        self.buffer_len = context.queued;
    }

    /// Equations 11 to 14.
    fn decision(&self) -> Decision {
        let to_drain = Bitrate::from_bps(8.0 * self.buffer_len.as_f64() * self.setup.fps);
        let r_diff = |beta: f64| (self.r_ref * MAX_SHAPING).min(to_drain * beta);
        let r_vin = (self.r_ref - r_diff(self.parameters.beta_v)).max(self.setup.range.min);
        let r_send = (self.r_ref + r_diff(self.parameters.beta_s)).min(self.setup.range.max);
        Decision::new(r_vin, r_send)
    }

    fn state(&self) -> Vec<(&str, f64)> {
        let last = &self.last;
        vec![
            ("r_ref_bps", self.r_ref.bps()),
            ("r_recv_bps", last.r_recv.bps()),
            ("rmode", f64::from(!last.ramp_up)),
            ("x_curr_ms", last.x_curr * 1e3),
            ("d_queue_ms", last.d_queue * 1e3),
            ("d_tilde_ms", last.d_tilde * 1e3),
            ("p_loss", last.p_loss),
            ("p_mark", last.p_mark),
            ("loss_int_packets", last.loss_int.unwrap_or(f64::NAN)),
        ]
    }

    fn cadence(&self) -> Cadence {
        Cadence::every(self.parameters.delta)
    }
}
