//! What the transport below the pacer adds to its backlog.

use std::time::Duration;

use rtpbed_common::{DataSize, Timestamp};

/// The half-life of what is remembered of the transport's hold-ups, and the maximum that one of them counts for.
const HOLDUP_MEMORY: Duration = Duration::from_secs(1);

/// How long the transport has lately kept packets waiting past their time, and how much it has taken.
#[derive(Debug, Default)]
pub(super) struct Holdups {
    time: Duration,
    taken: DataSize,
    fades_at: Timestamp,
}

impl Holdups {
    pub(super) fn add(&mut self, time: Duration) {
        self.time += time.min(HOLDUP_MEMORY);
    }

    pub(super) fn on_sent(&mut self, now: Timestamp, size: DataSize) {
        if self.fades_at <= now {
            self.time /= 2;
            self.taken = DataSize::from_bytes(self.taken.bytes() / 2);
            self.fades_at = now + HOLDUP_MEMORY;
        }
        self.taken += size;
    }

    /// The time that they will add to the sending of `size`.
    pub(super) fn expected(&self, size: DataSize) -> Duration {
        if self.time.is_zero() {
            return Duration::ZERO;
        }
        self.time
            .mul_f64(size.as_f64() / self.taken.as_f64().max(1.0))
    }
}
