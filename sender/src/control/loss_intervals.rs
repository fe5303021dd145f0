//! Loss events and the average interval between them (RFC 5348, sections 5.2 to 5.4), seen from the sender.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::Timestamp;

use super::PacketResult;

/// The intervals that are kept: the recommended `n`, and the maximum that is safe.
const KEPT: usize = 8;

/// The weights of `n` intervals, newest first (section 5.4).
pub(super) fn weights(n: usize) -> impl Iterator<Item = f64> + Clone {
    (0..n).map(move |i| match 2 * i < n {
        true => 1.0,
        false => (2 * (n - i)) as f64 / (n + 2) as f64,
    })
}

#[derive(Debug, Default)]
pub(super) struct LossIntervals {
    /// The closed intervals in packets, newest first.
    closed: VecDeque<f64>,
    /// The number of the packet that began the present loss event, and when it was sent.
    event: Option<(u64, Timestamp)>,
}

impl LossIntervals {
    /// Takes a lost or marked packet, and tells whether it begins a new loss event: one that was sent over a
    /// round trip after the last began. `first` gives the length of the interval before the first event, if any counts.
    pub(super) fn on_loss(
        &mut self,
        packet: &PacketResult,
        rtt: Duration,
        first: impl FnOnce() -> Option<f64>,
    ) -> bool {
        let interval = match self.event {
            Some((_, began)) if packet.sent <= began + rtt => return false,
            Some((number, _)) => Some(packet.number.saturating_sub(number) as f64),
            None => first(),
        };
        if let Some(interval) = interval {
            self.closed.push_front(interval);
        }
        self.closed.truncate(KEPT);
        self.event = Some((packet.number, packet.sent));
        true
    }

    /// The weighted mean of the closed intervals, once there is one.
    pub(super) fn closed_mean(&self) -> Option<f64> {
        (!self.closed.is_empty()).then(|| {
            weighted(
                self.closed.iter().copied(),
                weights(KEPT).take(self.closed.len()),
            )
        })
    }

    /// `I_mean` with these `weights`, when `newest` is the last packet reported.
    ///
    /// The open interval counts only if it raises the mean.
    pub(super) fn mean(
        &self,
        newest: u64,
        weights: impl Iterator<Item = f64> + Clone,
    ) -> Option<f64> {
        let open = newest.saturating_sub(self.event?.0) as f64 + 1.0;
        let (closed, weights) = (self.closed.iter().copied(), weights.take(self.closed.len()));
        Some(
            weighted(closed.clone(), weights.clone())
                .max(weighted([open].into_iter().chain(closed), weights)),
        )
    }
}

fn weighted(
    intervals: impl Iterator<Item = f64>,
    weights: impl Iterator<Item = f64> + Clone,
) -> f64 {
    let total: f64 = intervals
        .zip(weights.clone())
        .map(|(interval, weight)| interval * weight)
        .sum();
    total / weights.sum::<f64>()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::Fate;

    #[test]
    fn the_older_half_of_the_intervals_fades_whatever_their_number() {
        assert!(weights(8).eq([1.0, 1.0, 1.0, 1.0, 0.8, 0.6, 0.4, 0.2]));
        assert!(weights(4).eq([1.0, 1.0, 2.0 / 3.0, 1.0 / 3.0]));
        assert!(weights(1).eq([1.0]));
    }

    #[test]
    fn losses_in_one_round_trip_are_one_event_and_intervals_pass_16_bits() {
        let mut intervals = LossIntervals::default();
        assert_eq!(intervals.closed_mean(), None);
        for number in [99, 150, 70_099] {
            let sent = Timestamp::from_micros(number as i64 * 1_000);
            let packet = PacketResult::new(number, sent, Default::default(), Fate::Lost);
            intervals.on_loss(&packet, Duration::from_millis(100), || Some(100.0));
        }
        assert_eq!(intervals.closed_mean(), Some((100.0 + 70_000.0) / 2.0));
        assert_eq!(intervals.mean(70_100, weights(8)), intervals.closed_mean());
        assert_eq!(
            intervals.mean(71_098, weights(8)),
            Some((1_000.0 + 70_000.0) / 2.0)
        );
    }
}
