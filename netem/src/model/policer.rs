//! A token bucket in front of a link's queue.

use std::time::Duration;

use rtpbed_common::DataSize;

use crate::profile::Policer;

#[derive(Debug)]
pub(super) struct TokenBucket {
    config: Policer,
    /// The bytes that it held at `filled`.
    tokens: f64,
    filled: Duration,
}

impl TokenBucket {
    pub(super) fn new(config: &Policer) -> Self {
        Self {
            tokens: config.burst.as_f64(),
            config: config.clone(),
            filled: Duration::ZERO,
        }
    }

    /// Whether a packet of `size` conforms at `time`. One that does not takes no tokens.
    pub(super) fn admits(&mut self, time: Duration, size: DataSize) -> bool {
        let rate = &self.config.rate;
        while self.filled < time {
            let until = rate
                .next_change(self.filled)
                .map_or(time, |next| next.min(time));
            self.tokens += rate.at(self.filled).bps() / 8.0 * (until - self.filled).as_secs_f64();
            self.filled = until;
        }
        self.tokens = self.tokens.min(self.config.burst.as_f64());
        // Rounding must not drop a packet that comes exactly on time.
        let conforms = self.tokens + 1e-6 >= size.as_f64();
        if conforms {
            self.tokens -= size.as_f64();
        }
        conforms
    }
}
