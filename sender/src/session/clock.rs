//! Asking for the receiver's clock, so that the analysis can put both logs on one.

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;
use rtpbed_common::wire::rtcp::{ClockSample, Reading};
use rtpbed_common::wire::{CompactNtp, Ssrc};
use rtpbed_common::{Rng, Timestamp};

const INTERVAL: Duration = Duration::from_millis(200);
/// The same before the first media packet, which may be the only time that the path is empty.
const EARLY_INTERVAL: Duration = Duration::from_millis(20);
/// A receiver that has left this many requests in a row unanswered may be another program's...
const PATIENCE: usize = 32;
/// ...and is asked only this often.
const IDLE_INTERVAL: Duration = Duration::from_secs(2);
const MAX_OPEN: usize = 256;

#[derive(Debug)]
pub(super) struct RrtrRequests {
    pub(super) next: Timestamp,
    /// When the media begins.
    begins: Timestamp,
    /// When each request since the last answered one left.
    open: VecDeque<Timestamp>,
}

impl RrtrRequests {
    pub(super) fn new(from: Timestamp, begins: Timestamp) -> Self {
        // Given time, a compound packet goes first (RFC 5506). Else the first request must find the queue empty.
        Self {
            next: begins.min(from + EARLY_INTERVAL),
            begins,
            open: VecDeque::new(),
        }
    }

    pub(super) fn ask(&mut self, now: Timestamp, us: Ssrc, rng: &mut Rng) -> Reading {
        self.open.push_front(now);
        self.open.truncate(MAX_OPEN);
        let interval = if self.open.len() > PATIENCE {
            IDLE_INTERVAL
        } else if now < self.begins && self.begins < now + 2 * INTERVAL {
            EARLY_INTERVAL
        } else {
            INTERVAL
        };
        // At an even pace, every request could fall at the same point of a frame.
        self.next = now + interval.mul_f64(rng.random_range(0.5..1.5));
        Reading::new(us, now, None)
    }

    /// The sample that `reading` completes, if it answers an open request of `us`.
    pub(super) fn on_answer(
        &mut self,
        arrival: Timestamp,
        us: Ssrc,
        reading: &Reading,
    ) -> Option<ClockSample> {
        let echo = reading.echo.filter(|echo| echo.ssrc == us)?;
        let is_echoed = |asked: &Timestamp| CompactNtp::at(*asked) == echo.time;
        let place = self.open.iter().position(is_echoed)?;
        let asked = self.open[place];
        self.open.truncate(place);
        let remote_answer = reading.time(arrival);
        let remote_arrival = remote_answer - echo.held;
        (remote_arrival.nanos() >= 0).then_some(ClockSample {
            time: arrival,
            asked,
            remote_arrival,
            remote_answer,
        })
    }
}
