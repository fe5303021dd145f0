//! A rate over the recent past.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::{Bitrate, DataSize, Timestamp};

#[derive(Debug, Default)]
pub(crate) struct RateWindow {
    packets: VecDeque<(Timestamp, DataSize)>,
    total: DataSize,
}

impl RateWindow {
    pub(crate) fn add(&mut self, time: Timestamp, size: DataSize) {
        self.packets.push_back((time, size));
        self.total += size;
    }

    /// The rate over the `span` before `now`. What is older is forgotten.
    pub(crate) fn rate(&mut self, now: Timestamp, span: Duration) -> Bitrate {
        while let Some((_, size)) = self.packets.pop_front_if(|(time, _)| *time + span <= now) {
            self.total -= size;
        }
        self.total / span
    }
}
