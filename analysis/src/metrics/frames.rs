//! What a viewer would notice: frame delay, freezes, and recovery after asking for a key frame.

use std::time::Duration;

use rtpbed_common::Timestamp;
use serde::{Deserialize, Serialize};

use super::Scope;
use super::playout::PlayoutMetrics;
use crate::run::{Flow, FrameClock, FrameFate};
use crate::stats::{Stats, median, share, tidy};
use crate::window::{Window, millis};

/// A gap between pictures is a freeze if it is three usual intervals and this much more than one.
const FREEZE_EXTRA_MS: f64 = 150.0;
/// A source that captures nothing for longer than this has paused, which is no freeze.
const PAUSE: Duration = Duration::from_secs(1);
/// The longest that a sender may take over its first frame without that being a freeze.
const MAX_START_UP: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct FrameMetrics {
    pub timed_from: FrameClock,
    pub count: usize,
    pub key: Option<usize>,
    pub skipped: Option<usize>,
    pub complete: Option<usize>,
    pub decodable: Option<usize>,
    pub damaged: Option<usize>,
    pub unobserved: Option<usize>,
    pub size_bytes: Option<Stats>,
    pub delay_ms: Option<Stats>,
    pub freezes: Option<usize>,
    pub freeze_ms: Option<Stats>,
    pub frozen_ratio: Option<f64>,
    #[serde(default)]
    pub playout: Option<PlayoutMetrics>,
}

impl FrameMetrics {
    pub(super) fn of(scope: Scope<'_>, flow: &Flow) -> Option<Self> {
        let (all, clock, far) = (&flow.frames.list, flow.frames.clock, flow.has_receiver);
        if all.is_empty() {
            return None;
        }
        let frames = scope.window.slice(all, |frame| frame.time).iter();
        let count = |fate: FrameFate| frames.clone().filter(|f| f.fate == fate).count();
        let tabled = clock != FrameClock::FirstPacket;
        let sent = frames.clone().filter(|f| f.fate != FrameFate::Skipped);
        let delays = frames
            .clone()
            .filter_map(|f| Some(millis(f.arrival()?, f.time)));
        let inside = |freeze: &Window| freeze.and(scope.window);
        let freezes = flow.frames.freezes.iter().filter(|f| !inside(f).is_empty());
        let frozen: Duration = freezes.clone().map(|f| inside(f).length()).sum();
        let active: Duration = flow.active.iter().map(|span| inside(span).length()).sum();
        let frozen_ratio = share(frozen.min(active).as_secs_f64(), active.as_secs_f64());
        Some(Self {
            timed_from: clock,
            count: frames.len(),
            key: tabled.then(|| sent.clone().filter(|frame| frame.key).count()),
            skipped: (clock == FrameClock::Capture).then(|| count(FrameFate::Skipped)),
            complete: far.then(|| count(FrameFate::Complete) + count(FrameFate::Decodable)),
            decodable: (far && tabled).then(|| count(FrameFate::Decodable)),
            damaged: far.then(|| count(FrameFate::Damaged)),
            unobserved: far.then(|| count(FrameFate::Unobserved)),
            size_bytes: Stats::of(sent.map(|frame| frame.bytes.into())),
            delay_ms: Stats::of(delays)
                .filter(|_| clock != FrameClock::Arrival && !flow.is_from_feedback),
            freezes: far.then(|| freezes.clone().count()),
            freeze_ms: Stats::of(freezes.map(|freeze| millis(freeze.to, freeze.from))),
            frozen_ratio: frozen_ratio.filter(|_| far),
            playout: PlayoutMetrics::of(scope, flow),
        })
    }
}

/// The times in which a viewer who is shown each decodable frame at once would see no new picture.
pub(crate) fn freezes(flow: &Flow) -> Vec<Window> {
    let frames = &flow.frames.list;
    let intervals = frames.windows(2).map(|p| millis(p[1].time, p[0].time));
    let Some(usual_ms) = median(intervals).filter(|_| flow.has_receiver) else {
        return Vec::new();
    };
    let least_ms = (3.0 * usual_ms).max(usual_ms + FREEZE_EXTRA_MS);
    let pause = PAUSE.max(Duration::from_secs_f64(3.0 * usual_ms / 1e3));
    // Arrival times cannot tell a pause from an outage.
    let captured = flow.frames.clock != FrameClock::Arrival;
    let mut freezes = Vec::new();
    // A viewer runs behind the camera by the delay of the empty path.
    let lag_s = |time| match captured {
        true => (flow.base_delay.at(time) - flow.clock_gap_ms).max(0.0) / 1e3,
        false => 0.0,
    };
    for stretch in frames.chunk_by(|a, b| !captured || b.time - a.time <= pause) {
        let observed = || {
            stretch
                .iter()
                .filter(|frame| frame.fate != FrameFate::Unobserved)
        };
        let Some((first, last)) = observed().next().zip(observed().next_back()) else {
            continue;
        };
        let [start, mut end] = [first, last].map(|frame| frame.time.shifted(lag_s(frame.time)));
        end = flow.heard(Window::new(start, end)).to;
        // What comes after the last picture was due is outside the run, however long the queue takes to empty.
        let mut note = |from: Timestamp, to: Timestamp| {
            let freeze = Window::new(from, to.min(end));
            freezes.extend((millis(freeze.to, from) >= least_ms).then_some(freeze));
        };
        let mut shown: Option<Timestamp> = None;
        for frame in observed().filter(|frame| frame.fate == FrameFate::Decodable) {
            let Some(arrival) = frame.arrival().map(|time| flow.aligned(time)) else {
                continue;
            };
            let before = shown.unwrap_or_else(|| {
                // Pacing out a first key frame takes time, which is start-up. Being held up beyond that is not.
                let pacing = (frame.departure - frame.time).min(MAX_START_UP);
                let delay_s = arrival.seconds_since(frame.time);
                let held_ms = (delay_s - lag_s(frame.time) - pacing.as_secs_f64()) * 1e3;
                match held_ms >= least_ms {
                    true => start,
                    false => first.time.shifted(delay_s),
                }
            });
            note(before, arrival);
            shown = Some(arrival.max(before));
        }
        note(shown.unwrap_or(start), end);
    }
    freezes
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct KeyFrameRequests {
    pub count: usize,
    pub fir: Option<usize>,
    pub pli: Option<usize>,
    pub recovery_ms: Option<Stats>,
    pub unanswered: Option<usize>,
}

impl KeyFrameRequests {
    pub(super) fn of(window: Window, flow: &Flow) -> Option<Self> {
        let ours = flow.feedback.is_some() || flow.kind.is_some() && flow.has_sender;
        if !ours || !flow.is_media() || flow.kind.is_some() && !flow.is_ours() {
            return None;
        }
        let times = request_times(flow);
        let mut requests = Self {
            count: window.slice(&times, |time| *time).len(),
            fir: None,
            pli: None,
            recovery_ms: None,
            unanswered: None,
        };
        if flow.feedback.is_none() {
            return Some(requests);
        }
        let rows = window
            .slice(&flow.key_requests, |row| flow.aligned(row.time))
            .iter();
        let holding = |word| rows.clone().filter(|r| r.holds(word)).count();
        (requests.fir, requests.pli) = (Some(holding("fir")), Some(holding("pli")));

        let keys = flow.frames.list.iter().take_while(|_| requests.count > 0);
        let keys = keys.filter(|frame| frame.key && frame.fate == FrameFate::Decodable);
        let mut keys: Vec<_> = keys
            .filter_map(|f| Some(flow.aligned(f.arrival()?)))
            .collect();
        keys.sort_unstable();
        // Requests that the same key frame answers are one wait, from the first of them.
        let answer = |asked: &Timestamp| keys.get(keys.partition_point(|key| key <= asked));
        let waits = times.chunk_by(|a, b| answer(a) == answer(b));
        let waits = waits.map(|asked| asked[0]).filter(|t| window.contains(*t));
        let waits: Vec<_> = waits
            .map(|t| answer(&t).map(|key| millis(*key, t)))
            .collect();
        requests.recovery_ms = Stats::of(waits.iter().flatten().map(|ms| tidy(*ms)));
        requests.unanswered = Some(waits.iter().filter(|wait| wait.is_none()).count());
        Some(requests)
    }
}

/// When the receiver asked for a key frame or, with no record of that, when the sender heard it.
pub(crate) fn request_times(flow: &Flow) -> Vec<Timestamp> {
    if flow.feedback.is_none() {
        let heard = flow.events.iter();
        let heard = heard.filter(|event| event.event == "key_frame_requested");
        return heard.map(|event| event.time).collect();
    }
    let asking = flow.key_requests.iter();
    asking.map(|row| flow.aligned(row.time)).collect()
}
