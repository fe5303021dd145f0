//! Loss events and the average interval between them (RFC 5348, sections 5.2 to 5.4), seen from the sender.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::Timestamp;

use super::PacketResult;

const WEIGHTS: [f64; 8] = [1.0, 1.0, 1.0, 1.0, 0.8, 0.6, 0.4, 0.2];

#[derive(Debug, Default)]
pub(super) struct LossIntervals {
    /// The closed intervals in packets, newest first. The oldest counts from the flow's start.
    closed: VecDeque<f64>,
    /// The number of the packet that began the present loss event, and when it was sent.
    event: Option<(u64, Timestamp)>,
}

impl LossIntervals {
    /// Takes a lost packet. It begins a new loss event if it was sent over a round trip after the last one began.
    pub(super) fn on_loss(&mut self, packet: &PacketResult, rtt: Duration) {
        let interval = match self.event {
            Some((_, began)) if packet.sent <= began + rtt => return,
            Some((number, _)) => packet.number.saturating_sub(number),
            None => packet.number + 1,
        };
        self.closed.push_front(interval as f64);
        self.closed.truncate(WEIGHTS.len());
        self.event = Some((packet.number, packet.sent));
    }

    /// The weighted mean of the closed intervals, once there has been a loss.
    pub(super) fn closed_mean(&self) -> Option<f64> {
        let total: f64 = self
            .closed
            .iter()
            .zip(WEIGHTS)
            .map(|(interval, weight)| interval * weight)
            .sum();
        let weights: f64 = WEIGHTS[..self.closed.len()].iter().sum();
        self.event.map(|_| total / weights)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::Fate;

    #[test]
    fn losses_in_one_round_trip_are_one_event_and_intervals_pass_16_bits() {
        let mut intervals = LossIntervals::default();
        assert_eq!(intervals.closed_mean(), None);
        for number in [99, 150, 70_099] {
            let sent = Timestamp::from_micros(number as i64 * 1_000);
            let packet = PacketResult {
                number,
                sent,
                size: Default::default(),
                fate: Fate::Lost,
            };
            intervals.on_loss(&packet, Duration::from_millis(100));
        }
        assert_eq!(intervals.closed_mean(), Some((100.0 + 70_000.0) / 2.0));
    }
}
