//! The minimum one-way delay of the recent past, from which queuing delay is counted (RFC 6817, section 2.4.2).

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::Timestamp;

/// The window is kept as this many minima.
const BUCKETS: u32 = 10;

#[derive(Debug)]
pub(super) struct BaseDelay {
    window: Duration,
    minima: VecDeque<(Timestamp, f64)>,
}

impl BaseDelay {
    pub(super) fn new(window: Duration) -> Self {
        Self {
            window,
            minima: VecDeque::new(),
        }
    }

    /// Takes a one-way delay in seconds, with any offset, and gives how far it is above the base.
    pub(super) fn queuing_delay(&mut self, now: Timestamp, delay: f64) -> f64 {
        match self.minima.back_mut() {
            Some((since, min)) if now < *since + self.window / BUCKETS => *min = min.min(delay),
            _ => self.minima.push_back((now, delay)),
        }
        while self
            .minima
            .pop_front_if(|(since, _)| *since + self.window < now)
            .is_some()
        {}
        delay
            - self
                .minima
                .iter()
                .map(|(_, min)| *min)
                .fold(delay, f64::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_longer_route_becomes_the_base_after_one_window() {
        let mut base = BaseDelay::new(Duration::from_secs(100));
        base.queuing_delay(Timestamp::from_secs(0), -5.0);
        let queuing: Vec<_> = (1..=101)
            .map(|second| base.queuing_delay(Timestamp::from_secs(second), -4.75))
            .collect();
        assert_eq!((queuing[99], queuing[100]), (0.25, 0.0));
    }
}
