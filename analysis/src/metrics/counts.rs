//! Counting a stream's packets. Each belongs to the window in which it was sent, so sent, received and lost add up.

use crate::run::{Fate, Flow, Order, Packets};
use crate::window::Window;

/// The packets of a stream that belong to a window, by what became of them.
#[derive(Debug, Default)]
pub(super) struct Counts {
    pub(super) sent: u64,
    pub(super) bytes_sent: u64,
    pub(super) copies: u64,
    pub(super) unobserved: u64,
    pub(super) in_flight: u64,
    pub(super) missing: u64,
    pub(super) received: u64,
    pub(super) bytes_received: u64,
    pub(super) unmatched: u64,
    pub(super) duplicated: u64,
    pub(super) reordered: u64,
}

impl Counts {
    pub(super) fn of(flow: &Flow, packets: &Packets, window: Window) -> Self {
        let mut counts = Self::default();
        // Arrivals of packets that were sent in the window lie in this span, but for duplicates.
        let mut landing = None;
        for packet in window.slice(&packets.sent, |packet| packet.time) {
            counts.sent += 1;
            counts.bytes_sent += u64::from(packet.payload);
            counts.copies += u64::from(packet.fate == Fate::Copy);
            counts.unobserved += u64::from(packet.fate == Fate::Unobserved);
            counts.in_flight += u64::from(packet.fate == Fate::InFlight);
            counts.missing += u64::from(packet.fate == Fate::Missing);
            landing = landing.max(packet.arrival());
        }
        if !flow.has_sender {
            let gaps = window.slice(&packets.bursts, |burst| burst.time);
            counts.missing = gaps.iter().map(|gap| gap.length).sum();
        }
        let early = (packets.min_delay_ms.unwrap_or(0.0) - flow.clock_gap_ms).min(0.0);
        let late = landing.map_or(window.to, |time| flow.aligned(time).max(window.to));
        let near = Window::new(window.from.shifted(early / 1e3 - 1.0), late.shifted(60.0));
        for arrival in near.slice(&packets.arrivals, |arrival| flow.aligned(arrival.time)) {
            let sending = arrival.sent().map(|at| packets.sent[at].time);
            if !window.contains(sending.unwrap_or_else(|| flow.aligned(arrival.time))) {
                continue;
            }
            if arrival.order == Order::Duplicate {
                counts.duplicated += 1;
            } else {
                counts.received += 1;
                counts.bytes_received += u64::from(arrival.payload);
                counts.reordered += u64::from(arrival.order == Order::Reordered);
                counts.unmatched += u64::from(sending.is_none() && flow.has_sender);
            }
        }
        counts
    }

    /// The packets whose fate is known.
    pub(super) fn settled(&self) -> f64 {
        (self.received - self.unmatched + self.missing) as f64
    }
}
