//! SCReAMv2 (draft-ietf-ccwg-rfc8298bis-screamv2-01): its transmission control and its media rate control.
//!
//! `docs/controllers.md` lists where this departs from the specification or settles what it leaves open.

mod parameters;
mod signals;
#[cfg(test)]
mod tests;
mod window;

use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError, Timestamp};

use super::rate_window::RateWindow;
use super::{Cadence, Context, Controller, Decision, EncodedFrame, Factory, Fate, Feedback, Setup};
use parameters::Parameters;
use signals::{Delay, Losses, Marks};
use window::{Update, Window};

/// The target is the window's rate divided by at least this.
const RATE_MARGIN: f64 = 1.2;
/// The gain of the average share of round trips that had a loss.
const LOSS_EVENT_GAIN: f64 = 0.01;
/// No round trip is taken as shorter, so that no rate is a division by zero.
const MIN_RTT: Duration = Duration::from_micros(100);

pub(super) fn read(settings: &mut Settings<'_>) -> Result<Factory, InputError> {
    let parameters = Parameters::read(settings)?;
    Ok(Factory::new(move |setup| Scream::new(parameters, *setup)))
}

struct Scream {
    parameters: Parameters,
    setup: Setup,
    losses: Losses,
    marks: Marks,
    delay: Delay,
    window: Window,
    acked: RateWindow,
    /// When the present round trip began, and whether it has had a loss.
    round: Option<(Timestamp, bool)>,
    loss_event_rate: f64,
    loss_rate: f64,
    bytes_in_flight: DataSize,
    rate_adjust_factor: f64,
    frame_size_dev: f64,
    target_bitrate: Bitrate,
}

impl Scream {
    fn new(parameters: Parameters, setup: Setup) -> Self {
        Self {
            parameters,
            setup,
            losses: Losses::default(),
            marks: Marks::default(),
            delay: Delay::new(&parameters),
            window: Window::new(&parameters),
            acked: RateWindow::default(),
            round: None,
            loss_event_rate: 0.0,
            loss_rate: 0.0,
            bytes_in_flight: DataSize::ZERO,
            rate_adjust_factor: 0.0,
            frame_size_dev: 0.0,
            target_bitrate: setup.start_rate,
        }
    }

    /// Passes each packet to the signals, and gives the bytes that were marked.
    fn observe(&mut self, feedback: &Feedback, now: Timestamp) -> DataSize {
        let p = &self.parameters;
        let alpha = (p.loss_rate_threshold / 4.0).min(self.window.ratio(p) / 2.0);
        let mut marked = DataSize::ZERO;
        for packet in &feedback.packets {
            self.loss_rate += alpha * (f64::from(packet.fate == Fate::Lost) - self.loss_rate);
            match packet.fate {
                Fate::Lost => self.losses.on_missing(packet.number, now),
                Fate::Late(_) => self.losses.on_late(packet.number, now),
                Fate::Arrived(arrival) => {
                    self.acked.add(now, packet.size);
                    self.marks.on_delivered(arrival.ecn == Ecn::Ce);
                    if arrival.ecn == Ecn::Ce {
                        marked += packet.size;
                    }
                    if let Some(time) = arrival.time {
                        self.delay.on_packet(packet.sent, time);
                    }
                }
            }
        }
        marked
    }

    fn count_round_trips(&mut self, now: Timestamp, s_rtt: Duration, lost: bool) {
        if self.round.is_none() && self.setup.start_rate > self.setup.range.min {
            self.window.ref_wnd = self
                .window
                .ref_wnd
                .max((self.setup.start_rate * s_rtt).as_f64() * RATE_MARGIN);
        }
        let (began, had_loss) = self.round.get_or_insert((now, false));
        *had_loss |= lost;
        if now - *began >= s_rtt {
            self.loss_event_rate += LOSS_EVENT_GAIN * (f64::from(*had_loss) - self.loss_event_rate);
            self.round = Some((now, false));
            self.window.on_round_trip();
        }
    }

    fn media_rate(&self, s_rtt: f64) -> Bitrate {
        let p = &self.parameters;
        let scale = (1.0 - (self.window.ratio(p) - 0.1).clamp(0.0, 0.2)) * p.mss
            / (p.mss + p.packet_overhead)
            / (RATE_MARGIN + self.rate_adjust_factor + self.frame_size_dev);
        self.setup
            .range
            .clamp(Bitrate::from_bps(scale * 8.0 * self.window.ref_wnd / s_rtt))
    }
}

impl Controller for Scream {
    fn on_streams_changed(&mut self, setup: &Setup, _context: &Context) {
        self.setup = *setup;
    }

    fn on_sent(&mut self, _size: DataSize, context: &Context) {
        self.bytes_in_flight = context.in_flight;
        self.window.on_sent(context.in_flight.as_f64());
    }

    fn on_feedback(&mut self, feedback: &Feedback, context: &Context) {
        let now = context.now;
        let marked = self.observe(feedback, now);
        let newly_acked =
            std::mem::replace(&mut self.bytes_in_flight, context.in_flight) - context.in_flight;
        let Some(rtt) = context.rtt.map(|rtt| rtt.max(MIN_RTT)) else {
            return;
        };
        let (lost, s_rtt) = (self.losses.detect(now) > 0, rtt.as_secs_f64());
        self.count_round_trips(now, rtt, lost);
        let p = &self.parameters;
        self.marks.update(now, s_rtt, p);
        self.delay.update(now, s_rtt, self.loss_event_rate, p);
        let acked_bitrate = self
            .acked
            .rate(now, rtt.max(Duration::from_secs_f64(2.0 / self.setup.fps)));
        let update = Update {
            now,
            s_rtt,
            lost,
            marked: marked > DataSize::ZERO,
            acked_unmarked: (newly_acked - marked).as_f64(),
            delay: &self.delay,
            l4s_alpha: (self.setup.ecn == Ecn::Ect1).then_some(self.marks.l4s_alpha),
            loss_rate: self.loss_rate,
            at_max_rate: self.target_bitrate >= self.setup.range.max,
            target_is_low: self.target_bitrate < acked_bitrate * p.acked_bitrate_margin,
        };
        self.window.update(update, p);
        self.target_bitrate = self.media_rate(s_rtt);
    }

    fn on_frame(&mut self, frame: &EncodedFrame, context: &Context) {
        let (p, frame_period) = (&self.parameters, 1.0 / self.setup.fps);
        let error = (context.queue_age.as_secs_f64() - frame_period / 4.0) / frame_period;
        self.rate_adjust_factor =
            (self.rate_adjust_factor + error * p.rate_adjust_gain).clamp(0.0, 0.5);
        let nominal = self.target_bitrate.bps() * frame_period / 8.0;
        let deviation = (frame.size.as_f64() / nominal - 1.0).max(0.0);
        self.frame_size_dev = (self.frame_size_dev
            + p.frame_size_dev_alpha * (deviation - self.frame_size_dev))
            .min(0.2);
    }

    fn decision(&self) -> Decision {
        let p = &self.parameters;
        let nearness = (self.target_bitrate / self.setup.range.max - p.relaxed_pacing_limit_low)
            / (1.0 - p.relaxed_pacing_limit_low);
        let pace_rate_scale = (1.0 - nearness.min(1.0))
            .max(1.0 / p.max_relaxed_pacing_factor)
            .min(1.0);
        let pacing = self.target_bitrate.bps().max(p.rate_pace_min) * p.packet_pacing_headroom
            / pace_rate_scale;
        let overhead = p.ref_wnd_overhead_min
            + (p.ref_wnd_overhead_max - p.ref_wnd_overhead_min) * self.delay.ref_wnd_delay_scale;
        Decision {
            window: Some(DataSize::from_bytes(
                (self.window.ref_wnd * overhead) as u64,
            )),
            ..Decision::new(self.target_bitrate, Bitrate::from_bps(pacing))
        }
    }

    fn state(&self) -> Vec<(&str, f64)> {
        vec![
            ("ref_wnd_bytes", self.window.ref_wnd),
            ("ref_wnd_i_bytes", self.window.ref_wnd_i),
            ("in_flight_bytes", self.bytes_in_flight.as_f64()),
            ("qdelay_ms", self.delay.qdelay * 1e3),
            ("qdelay_avg_ms", self.delay.qdelay_avg * 1e3),
            ("qdelay_target_ms", self.delay.qdelay_target * 1e3),
            ("l4s_alpha", self.marks.l4s_alpha),
            ("rate_adjust_factor", self.rate_adjust_factor),
            ("frame_size_dev", self.frame_size_dev),
        ]
    }

    fn cadence(&self) -> Cadence {
        Cadence {
            interval: Duration::from_millis(40),
            packets: Some(16),
            per_frame: true,
        }
    }
}
