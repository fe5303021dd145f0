//! Detection of the application-limited region (ALR): the source sends well below the estimate.
//!
//! The crate has the same detector, but reads the start of the region from the wall clock and does not show it.

use std::time::Duration;

use rtpbed_common::{Bitrate, DataSize, Timestamp};

/// A budget fills at this share of the estimate, and holds this long's worth either way.
const USAGE: f64 = 0.8;
const WINDOW: Duration = Duration::from_millis(500);
/// The region begins above the first share of a full budget, and ends below the second.
const START_LEVEL: f64 = 0.4;
const STOP_LEVEL: f64 = -0.6;

#[derive(Debug, Default)]
pub(super) struct AlrDetector {
    last_sent: Option<Timestamp>,
    budget_bytes: f64,
    since: Option<Timestamp>,
}

impl AlrDetector {
    pub(super) fn on_sent(&mut self, now: Timestamp, size: DataSize, estimate: Bitrate) {
        let Some(before) = self.last_sent.replace(now) else {
            return;
        };
        let earned = |time: Duration| (estimate * USAGE * time).as_f64();
        let full = earned(WINDOW);
        self.budget_bytes =
            ((self.budget_bytes - size.as_f64()).max(-full) + earned(now - before)).min(full);
        if self.budget_bytes > START_LEVEL * full {
            self.since.get_or_insert(now);
        } else if self.budget_bytes < STOP_LEVEL * full {
            self.since = None;
        }
    }

    /// When the present region began, if there is one.
    pub(super) fn since(&self) -> Option<Timestamp> {
        self.since
    }
}
