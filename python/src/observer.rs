//! The gym's observation. It is computed from feedback as the plug-in protocol gives it, and from nothing else, so a
//! policy sees the same in training, as a controller on `sim`, and on real sockets.

use std::collections::VecDeque;
use std::time::Duration;

use pyo3::prelude::*;
use rtpbed::control::{Context, Ecn, Fate, Feedback, Timestamp};
use rtpbed_common::InputError;

use crate::errors;

/// The time over which the receive rate is taken.
const RATE_WINDOW_S: f64 = 0.5;
/// No value is larger, so that the observation's space has bounds.
const LIMIT: f64 = 1e4;

/// The fields of `rtpbed.Observation`, in its order.
pub(crate) type Observation = [f64; 11];

#[derive(Debug, PartialEq, Eq)]
enum Outcome {
    Arrived,
    Lost,
    Late,
}

#[derive(Debug, FromPyObject)]
#[pyo3(from_item_all)]
struct Packet {
    bytes: f64,
    sent_s: f64,
    arrived_s: Option<f64>,
    #[pyo3(from_py_with = outcome)]
    fate: Outcome,
    #[pyo3(item("ecn"), from_py_with = is_ce)]
    is_marked: bool,
}

fn outcome(fate: &Bound<'_, PyAny>) -> PyResult<Outcome> {
    Ok(match fate.extract()? {
        "lost" => Outcome::Lost,
        "late" => Outcome::Late,
        _ => Outcome::Arrived,
    })
}

fn is_ce(ecn: &Bound<'_, PyAny>) -> PyResult<bool> {
    ecn.eq("ce")
}

/// A `feedback` message.
#[derive(Debug, FromPyObject)]
#[pyo3(from_item_all)]
pub(crate) struct Report {
    time_s: f64,
    rtt_s: Option<f64>,
    queued_bytes: f64,
    in_flight_bytes: f64,
    packets: Vec<Packet>,
}

impl Report {
    /// The message that a plug-in would get, in a flow that began at `start`.
    pub(crate) fn new(feedback: &Feedback, context: &Context, start: Timestamp) -> Self {
        let packets = feedback.packets.iter().map(|packet| {
            let (fate, arrival) = match packet.fate {
                Fate::Arrived(arrival) => (Outcome::Arrived, Some(arrival)),
                Fate::Late(arrival) => (Outcome::Late, Some(arrival)),
                _ => (Outcome::Lost, None),
            };
            Packet {
                bytes: packet.size.as_f64(),
                sent_s: packet.sent.seconds_since(start),
                arrived_s: arrival.and_then(|arrival| Some(arrival.time?.seconds_since(start))),
                fate,
                is_marked: arrival.is_some_and(|arrival| arrival.ecn == Ecn::Ce),
            }
        });
        Self {
            time_s: context.now.seconds_since(start),
            rtt_s: context.rtt.map(|rtt| rtt.as_secs_f64()),
            queued_bytes: context.queued.as_f64(),
            in_flight_bytes: context.in_flight.as_f64(),
            packets: packets.collect(),
        }
    }
}

/// The length of a step, within what a plug-in's timer can be.
pub(crate) fn step_length(step_s: f64) -> Result<Duration, InputError> {
    match (0.005..=1.0).contains(&step_s) {
        true => Ok(Duration::from_secs_f64(step_s)),
        false => Err(InputError::new(format!(
            "step_s is from 0.005 to 1, not {step_s}"
        ))),
    }
}

/// Turns one flow's feedback into an observation for each step.
#[pyclass(module = "rtpbed._native")]
#[derive(Debug, Default)]
pub(crate) struct Observer {
    step: Duration,
    /// The end of the last step, from the flow's start.
    end: Duration,
    /// Feedback that is in no step yet.
    pending: VecDeque<Report>,
    /// The time of each recent feedback, and the payload that it reported as arrived.
    recent: VecDeque<(f64, f64)>,
    last: Option<Report>,
    min_delay_s: Option<f64>,
    min_rtt_s: Option<f64>,
    queuing_s: f64,
}

impl Observer {
    pub(crate) fn every(step: Duration) -> Self {
        Self {
            step,
            ..Self::default()
        }
    }
}

#[pymethods]
impl Observer {
    #[new]
    fn new(step_s: f64) -> PyResult<Self> {
        errors::guarded(|| Ok(Self::every(step_length(step_s)?)))
    }

    pub(crate) fn add(&mut self, feedback: Report) {
        self.pending.push_back(feedback);
    }

    /// Ends a step in which the target was `target_bps`.
    pub(crate) fn observe(&mut self, target_bps: f64) -> Observation {
        self.end += self.step;
        let (end_s, end_ns) = (self.end.as_secs_f64(), self.end.as_nanos() as f64);
        let (mut reported, mut lost, mut marked, mut bytes) = (0.0, 0.0, 0.0, 0.0);
        let (mut delay_sum_s, mut timed) = (0.0, 0.0);
        // Feedback at the very end of a step is the next one's: the gym must observe before that moment is simulated.
        while let Some(report) = self
            .pending
            .pop_front_if(|report| (report.time_s * 1e9).round() < end_ns)
        {
            let before = bytes;
            for packet in &report.packets {
                reported += f64::from(packet.fate != Outcome::Late);
                lost += f64::from(packet.fate == Outcome::Lost);
                marked += f64::from(packet.is_marked && packet.fate != Outcome::Late);
                bytes += packet.bytes * f64::from(packet.fate != Outcome::Lost);
                if let Some(delay_s) = packet.arrived_s.map(|arrived_s| arrived_s - packet.sent_s) {
                    self.min_delay_s =
                        Some(self.min_delay_s.map_or(delay_s, |min| min.min(delay_s)));
                    (delay_sum_s, timed) = (delay_sum_s + delay_s, timed + 1.0);
                }
            }
            self.min_rtt_s = self
                .min_rtt_s
                .into_iter()
                .chain(report.rtt_s)
                .reduce(f64::min);
            self.recent.push_back((report.time_s, bytes - before));
            self.last = Some(report);
        }
        // A whole number of steps, so that regular feedback gives a steady rate.
        let step_s = self.step.as_secs_f64();
        let window_s = ((RATE_WINDOW_S / step_s).round().max(1.0) * step_s).min(end_s);
        while self
            .recent
            .pop_front_if(|(time_s, _)| *time_s < end_s - window_s - 1e-10)
            .is_some()
        {}
        let recent_bytes = self.recent.iter().fold(0.0, |sum, (_, bytes)| sum + bytes);
        let before_s = self.queuing_s;
        if let Some(min_delay_s) = self.min_delay_s.filter(|_| timed > 0.0) {
            self.queuing_s = (delay_sum_s / timed - min_delay_s).max(0.0);
        }
        let last = |field: fn(&Report) -> f64| self.last.as_ref().map_or(0.0, field);
        let share = |count: f64| count / f64::max(reported, 1.0);
        let observation = [
            target_bps / 1e6,
            recent_bytes * 8.0 / window_s / 1e6,
            self.queuing_s,
            self.queuing_s - before_s,
            share(lost),
            share(marked),
            last(|report| report.rtt_s.unwrap_or(0.0)),
            self.min_rtt_s.unwrap_or(0.0),
            last(|report| report.queued_bytes) * 8.0 / 1e6,
            last(|report| report.in_flight_bytes) * 8.0 / 1e6,
            (end_s - last(|report| report.time_s)).max(0.0),
        ];
        observation.map(|value| value.clamp(-LIMIT, LIMIT))
    }
}
