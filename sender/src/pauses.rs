//! When a flow pauses and resumes, for its controller to be told.

use std::time::Duration;

use rtpbed_common::{Timeline, Timestamp};

/// A change between sending and not, after the flow's start and before its stop.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Transition {
    Pause,
    Resume,
}

/// The transitions of `timeline` in a run that begins at `start`, in order of time.
pub(crate) fn transitions(
    timeline: &Timeline,
    start: Timestamp,
) -> impl Iterator<Item = (Timestamp, Transition)> {
    let pause_after = |time: Duration| {
        let pause = timeline.active_until(time)?;
        Some((pause, timeline.next_active(pause)?))
    };
    let pauses = std::iter::successors(pause_after(Duration::ZERO), move |(_, resume)| {
        pause_after(*resume)
    });
    pauses.flat_map(move |(pause, resume)| {
        [
            (start + pause, Transition::Pause),
            (start + resume, Transition::Resume),
        ]
    })
}
