//! Google Congestion Control (draft-ietf-rmcat-gcc-02): the delay-based rate control and the loss-based one.
//!
//! `docs/controllers.md` lists where this departs from the specification or settles what it leaves open.

mod detector;
mod filter;
mod parameters;
#[cfg(test)]
mod tests;

use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError, Timestamp};

use super::rate_window::RateWindow;
use super::{Context, Controller, Decision, Factory, Fate, Feedback, Setup};
use detector::{Detector, Signal};
use filter::{Filter, Groups};
use parameters::Parameters;

/// The smoothing of the mean and variance of the rates at which over-use came.
const PEAK_SMOOTHING: f64 = 0.95;
/// The estimate stays below this many times the incoming rate.
const MAX_LEAD: f64 = 1.5;
const DETECTOR_REACTION: Duration = Duration::from_millis(100);
/// The packets of lost reports are spread over their time in this many even parts.
const UNREPORTED_PARTS: u32 = 16;

pub(super) fn read(settings: &mut Settings<'_>) -> Result<Factory, InputError> {
    let parameters = Parameters::read(settings)?;
    Ok(Factory::new(move |setup| Gcc::new(parameters, *setup)))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Decrease = -1,
    Hold = 0,
    Increase = 1,
}

/// The mean and variance of the incoming rate in the decrease state, in bits a second.
#[derive(Debug, Clone, Copy)]
struct Peak {
    mean: f64,
    variance: f64,
}

struct Gcc {
    parameters: Parameters,
    setup: Setup,
    groups: Groups,
    filter: Filter,
    detector: Detector,
    state: State,
    incoming: RateWindow,
    first_arrival: Option<Timestamp>,
    /// The newest packet that was reported, and the time of its report.
    newest: Option<(u64, Timestamp)>,
    /// Unknown until a whole window has passed.
    r_hat: Option<Bitrate>,
    peak: Option<Peak>,
    a_hat: Bitrate,
    as_hat: Bitrate,
    loss: f64,
    last_update: Timestamp,
}

impl Gcc {
    fn new(parameters: Parameters, setup: Setup) -> Self {
        Self {
            parameters,
            setup,
            groups: Groups::default(),
            filter: Filter::new(&parameters),
            detector: Detector::new(&parameters),
            state: State::Increase,
            incoming: RateWindow::default(),
            first_arrival: None,
            newest: None,
            r_hat: None,
            peak: None,
            a_hat: setup.start_rate,
            as_hat: setup.start_rate,
            loss: 0.0,
            last_update: Timestamp::default(),
        }
    }

    /// Counts the packets of lost reports as received, at the mean size of those in this one.
    ///
    /// `R_hat` is what the receiver gets. Without them, loss on the return path would cap the rate.
    fn count_unreported(&mut self, feedback: &Feedback) -> Option<()> {
        let new = feedback
            .packets
            .iter()
            .filter(|packet| !matches!(packet.fate, Fate::Late(_)));
        let (first, last) = (new.clone().next()?, new.clone().next_back()?);
        let (newest, since) = self.newest.replace((last.number, feedback.reported))?;
        let skipped = first
            .number
            .checked_sub(newest + 1)
            .filter(|count| *count > 0)?;
        let until = new.clone().find_map(|packet| match packet.fate {
            Fate::Arrived(arrival) => arrival.time,
            _ => None,
        })?;
        let mean = new
            .clone()
            .map(|packet| packet.size)
            .sum::<DataSize>()
            .as_f64()
            / new.count() as f64;
        let part = DataSize::from_bytes(
            (mean * skipped as f64 / f64::from(UNREPORTED_PARTS)).round() as u64,
        );
        for index in 0..UNREPORTED_PARTS {
            self.incoming
                .add(since + (until - since) * index / UNREPORTED_PARTS, part);
        }
        Some(())
    }

    /// Runs the packets through the detector, and tells whether it signalled over-use at any of them.
    fn observe(&mut self, feedback: &Feedback) -> bool {
        self.count_unreported(feedback);
        let (p, mut overuse) = (&self.parameters, false);
        for packet in &feedback.packets {
            let (Fate::Arrived(arrival) | Fate::Late(arrival)) = packet.fate else {
                continue;
            };
            let time = arrival.time.unwrap_or(feedback.reported);
            self.incoming.add(time, packet.size);
            self.first_arrival.get_or_insert(time);
            if arrival.time.is_some()
                && matches!(packet.fate, Fate::Arrived(_))
                && let Some(spacing) = self.groups.on_packet(packet.sent, time, p.burst_time)
            {
                self.detector
                    .update(self.filter.update(spacing, p), spacing, p);
                overuse |= self.detector.signal == Signal::Overuse;
            }
        }
        let rate = self.incoming.rate(feedback.reported, p.t);
        self.r_hat = self
            .first_arrival
            .filter(|first| *first + p.t <= feedback.reported)
            .map(|_| rate);
        overuse
    }

    fn control_by_delay(&mut self, signal: Signal, elapsed: Duration, rtt: Duration) {
        self.state = match (signal, self.state) {
            (Signal::Overuse, _) => State::Decrease,
            (Signal::Underuse, _) | (Signal::Normal, State::Decrease) => State::Hold,
            (Signal::Normal, _) => State::Increase,
        };
        let a_hat = match self.state {
            State::Hold => self.a_hat,
            State::Increase => self.increased(elapsed, rtt),
            State::Decrease => self.decreased(),
        };
        self.a_hat = self.setup.range.clamp(
            self.r_hat
                .map_or(a_hat, |r_hat| a_hat.min(r_hat * MAX_LEAD)),
        );
    }

    fn increased(&mut self, elapsed: Duration, rtt: Duration) -> Bitrate {
        let deviations = self
            .peak
            .zip(self.r_hat)
            .map(|(peak, r_hat)| (r_hat.bps() - peak.mean) / peak.variance.sqrt());
        if deviations.is_some_and(|deviations| deviations > 3.0) {
            self.peak = None;
        }
        if !deviations.is_some_and(|deviations| deviations.abs() <= 3.0) {
            return self.a_hat * self.parameters.eta.powf(elapsed.as_secs_f64().min(1.0));
        }
        let bits_per_frame = self.a_hat.bps() / 30.0;
        let packet_bits = bits_per_frame / (bits_per_frame / (1_200.0 * 8.0)).ceil();
        let alpha = 0.5 * elapsed.div_duration_f64(DETECTOR_REACTION + rtt).min(1.0);
        self.a_hat + Bitrate::from_bps((alpha * packet_bits).max(1_000.0))
    }

    fn decreased(&mut self) -> Bitrate {
        let Some(r_hat) = self.r_hat else {
            return self.a_hat * self.parameters.beta;
        };
        let peak = self.peak.get_or_insert(Peak {
            mean: r_hat.bps(),
            variance: 0.0,
        });
        peak.mean += (1.0 - PEAK_SMOOTHING) * (r_hat.bps() - peak.mean);
        peak.variance +=
            (1.0 - PEAK_SMOOTHING) * ((r_hat.bps() - peak.mean).powi(2) - peak.variance);
        self.a_hat.min(r_hat * self.parameters.beta)
    }

    fn control_by_loss(&mut self, feedback: &Feedback) {
        let count = |wanted: fn(Fate) -> bool| {
            feedback
                .packets
                .iter()
                .filter(|packet| wanted(packet.fate))
                .count() as f64
        };
        let (lost, told) = (
            count(|fate| fate == Fate::Lost),
            count(|fate| !matches!(fate, Fate::Late(_))),
        );
        if told == 0.0 {
            return;
        }
        self.loss = lost / told;
        let factor = match self.loss {
            p if p > self.parameters.loss_high.fraction() => 1.0 - 0.5 * p,
            p if p < self.parameters.loss_low.fraction() => 1.05,
            _ => 1.0,
        };
        self.as_hat = self.setup.range.clamp(self.as_hat * factor);
    }
}

impl Controller for Gcc {
    fn on_streams_changed(&mut self, setup: &Setup, _context: &Context) {
        self.setup = *setup;
    }

    fn on_start(&mut self, context: &Context) {
        self.last_update = context.now;
    }

    fn on_feedback(&mut self, feedback: &Feedback, context: &Context) {
        let signal = if self.observe(feedback) {
            Signal::Overuse
        } else {
            self.detector.signal
        };
        let elapsed = context.now - std::mem::replace(&mut self.last_update, context.now);
        self.control_by_delay(signal, elapsed, context.rtt.unwrap_or_default());
        self.control_by_loss(feedback);
    }

    fn decision(&self) -> Decision {
        let target = self.a_hat.min(self.as_hat);
        Decision::new(target, target * self.setup.pacing_factor)
    }

    fn state(&self) -> Vec<(&str, f64)> {
        vec![
            ("a_hat_bps", self.a_hat.bps()),
            ("as_hat_bps", self.as_hat.bps()),
            ("r_hat_bps", self.r_hat.map_or(f64::NAN, Bitrate::bps)),
            ("m_ms", self.detector.m),
            ("del_var_th_ms", self.detector.threshold),
            ("signal", f64::from(self.detector.signal as i8)),
            ("state", f64::from(self.state as i8)),
            ("loss_ratio", self.loss),
        ]
    }
}
