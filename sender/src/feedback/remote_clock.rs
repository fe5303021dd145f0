//! The receiver's clock, turned into one that runs at our rate and neither wraps nor jumps.

use rtpbed_common::Timestamp;

use super::skew::Skew;

/// Two reports whose spacing differs by more than this on the two clocks show that the receiver's was set.
const JUMP_SECONDS: f64 = 30.0;

#[derive(Debug, Default)]
pub(super) struct RemoteClock {
    /// When we got the last report, and its timestamp unwrapped.
    last: Option<(Timestamp, Timestamp)>,
    /// The seconds that the receiver's clock had gained by then.
    gained: f64,
    pub(super) skew: Skew,
}

impl RemoteClock {
    /// Takes a report that we got at `now`, and gives its timestamp unwrapped.
    ///
    /// `elapsed` is the seconds since the report before by the receiver's clock, if that is known.
    pub(super) fn on_report(&mut self, now: Timestamp, elapsed: Option<f64>) -> Timestamp {
        let reported = self.last.map_or(now, |(got, reported)| {
            let ours = now.seconds_since(got);
            let theirs = elapsed.filter(|theirs| (theirs - ours).abs() < JUMP_SECONDS);
            self.gained += theirs.unwrap_or(0.0) * self.skew.rate();
            reported.shifted(theirs.unwrap_or(ours))
        });
        self.last = Some((now, reported));
        self.skew.on_backward(reported, now);
        reported
    }

    /// Takes the unwrapped arrival time of a packet that we sent at `sent`, and gives it without skew.
    pub(super) fn on_arrival(&mut self, sent: Timestamp, arrived: Timestamp) -> Timestamp {
        self.skew.on_forward(sent, arrived);
        self.corrected(arrived)
    }

    /// An unwrapped time near the last report's, without skew.
    pub(super) fn corrected(&self, time: Timestamp) -> Timestamp {
        time.shifted(-self.gained)
    }
}
