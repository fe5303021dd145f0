//! The playout model: when a viewer is shown each frame, and when the picture freezes.
//!
//! `buffer` schedules the frames, by a fixed delay or after libwebrtc's `video/timing/`, whose two estimators are
//! `extrapolator` and `jitter`. `freezes` judges the result as W3C's webrtc-stats does. They all count in milliseconds
//! from the flow's first frame.

mod buffer;
mod extrapolator;
mod freezes;
mod jitter;
#[cfg(test)]
mod tests;

use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::settings::Value;
use rtpbed_common::wire::RtpTime;

use crate::run::{Flow, Frame, FrameClock, FrameFate};
use crate::window::{Window, millis};
use buffer::Received;
use freezes::FreezeDetector;

const MAX_FIXED: Duration = Duration::from_secs(60);

/// How a viewer's player times its frames. It is written as `adaptive`, or as a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Playout {
    /// A jitter buffer after libwebrtc's.
    #[default]
    Adaptive,
    /// Each frame is shown this long after its capture, or as soon after that as it can be decoded.
    Fixed(Duration),
}

impl Value for Playout {
    fn parse(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("adaptive") {
            return Ok(Self::Adaptive);
        }
        let delay = Duration::parse(text)
            .ok()
            .filter(|delay| *delay <= MAX_FIXED);
        delay.map(Self::Fixed).ok_or_else(|| {
            format!(
                "write `adaptive`, or a delay of up to {} such as 150ms",
                MAX_FIXED.show()
            )
        })
    }

    fn show(&self) -> String {
        match self {
            Self::Adaptive => "adaptive".into(),
            Self::Fixed(delay) => delay.show(),
        }
    }
}

/// A frame that the viewer saw.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Shown {
    pub(crate) timestamp: RtpTime,
    pub(crate) captured: Timestamp,
    pub(crate) displayed: Timestamp,
}

/// What the viewer of one flow saw.
#[derive(Debug, Default)]
pub(crate) struct Viewing {
    /// In order of both their times.
    pub(crate) shown: Vec<Shown>,
    pub(crate) freezes: Vec<Window>,
}

impl Viewing {
    /// That of `flow`, if both the sending and the arrival of its frames are known.
    pub(crate) fn of(flow: &Flow, playout: Playout) -> Option<Self> {
        let frames = &flow.frames.list;
        let is_known = flow.has_receiver && flow.frames.clock != FrameClock::Arrival;
        let origin = frames.first().filter(|_| is_known)?.time;
        let whole = Vec::from_iter(frames.iter().filter(|frame| frame.arrival().is_some()));
        let round_trips = flow.column("rtt_ms");
        let received = whole.iter().filter_map(|frame| {
            let round_trip_ms = || {
                let before = round_trips.partition_point(|sample| sample.0 <= frame.time);
                round_trips[..before]
                    .last()
                    .map_or(2.0 * flow.base_delay.at(frame.time), |sample| sample.1)
            };
            Some(Received {
                captured_ms: millis(frame.time, origin),
                arrival_ms: millis(flow.aligned(frame.arrival()?), origin),
                bytes: frame.bytes.into(),
                key: frame.key,
                is_decodable: frame.fate == FrameFate::Decodable,
                retransmission_rtt_ms: was_retransmitted(flow, frame).then(round_trip_ms),
            })
        });
        let displays = buffer::schedule(&Vec::from_iter(received), playout);
        let shown = Vec::from_iter(displays.into_iter().map(|(at, displayed_ms)| Shown {
            timestamp: whole[at].timestamp,
            captured: whole[at].time,
            displayed: origin.shifted(displayed_ms / 1e3),
        }));
        let freezes = find_freezes(flow, &shown);
        Some(Self { shown, freezes })
    }

    /// Whether the whole turn of the shown frame at `place` passed while an earlier one stood frozen.
    pub(crate) fn is_behind_a_freeze(&self, place: usize) -> bool {
        let frame = self.shown[place];
        let earlier = self
            .freezes
            .partition_point(|freeze| freeze.from < frame.displayed);
        let turn_has_passed = |freeze: &Window| {
            let before = self
                .shown
                .partition_point(|shown| shown.displayed <= freeze.from);
            let (frozen, next) = (self.shown[..before].last()?, self.shown.get(place + 1)?);
            // Had nothing frozen, the next would have come as long after its capture as the frozen one did.
            Some(next.captured + (frozen.displayed - frozen.captured) <= freeze.to)
        };
        self.freezes[..earlier].last().and_then(turn_has_passed) == Some(true)
    }
}

/// Whether `frame` waited for a retransmission, and not only for FEC.
fn was_retransmitted(flow: &Flow, frame: &Frame) -> bool {
    let repairs = flow.repairs.as_ref().filter(|_| frame.lost_a_packet);
    repairs.is_some_and(|repairs| {
        repairs.mended.as_ref().is_none_or(|mended| {
            let later = &mended[mended.partition_point(|packet| packet.sent < frame.time)..];
            later
                .iter()
                .take_while(|packet| packet.sent <= frame.departure)
                .any(|packet| !packet.by_fec)
        })
    })
}

/// The freezes in each stretch in which `flow` was to send, as far as both ends were there to see it.
fn find_freezes(flow: &Flow, mut shown: &[Shown]) -> Vec<Window> {
    let mut observed = flow.frames.list.iter().rev();
    let unobserved = observed
        .by_ref()
        .take_while(|frame| frame.fate == FrameFate::Unobserved)
        .last();
    let known_until = unobserved.map_or(Timestamp::NEVER, |frame| frame.time);
    let (mut detector, mut freezes) = (FreezeDetector::default(), Vec::new());
    let mut last: Option<&Shown> = None;
    for (at, span) in flow.active.iter().enumerate() {
        let next = flow
            .active
            .get(at + 1)
            .map_or(Timestamp::NEVER, |next| next.from);
        let own;
        (own, shown) = shown.split_at(shown.partition_point(|frame| frame.captured < next));
        // After a pause, pictures are due again as long after their capture as they were before it.
        let mut since = last.map(|frame| span.from + (frame.displayed - frame.captured));
        for frame in own {
            let gap = since.map(|since| Window::new(since.min(frame.displayed), frame.displayed));
            freezes.extend(gap.filter(|gap| detector.is_freeze(millis(gap.to, gap.from))));
            (since, last) = (Some(frame.displayed), Some(frame));
        }
        // A browser counts a freeze only when it ends, which would flatter a flow that never recovers.
        let lag_s = (flow.base_delay.at(span.to) - flow.clock_gap_ms).max(0.0) / 1e3;
        let rest = flow.heard(Window::new(
            since.unwrap_or(span.from),
            span.to.min(known_until).shifted(lag_s),
        ));
        let is_endless = !rest.is_empty()
            && (last.is_none() || detector.clone().is_freeze(millis(rest.to, rest.from)));
        freezes.extend(is_endless.then_some(rest));
    }
    freezes
}
