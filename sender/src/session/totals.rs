//! What a sender knows of its flow while it runs: what it sent, and what feedback has told it.

use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::{Bitrate, DataSize};

use crate::control::{Fate, Feedback};

/// Counts since the start. Those from feedback include retransmissions.
#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    /// Media packets that have left.
    pub sent_packets: u64,
    /// Their payload.
    pub sent: DataSize,
    /// Packets reported to have arrived.
    pub arrived_packets: u64,
    /// Their payload.
    pub arrived: DataSize,
    /// Packets reported lost, that have not turned up since.
    pub lost_packets: u64,
    /// Packets that arrived marked CE.
    pub marked_packets: u64,
    /// The number of round-trip samples, and their sum.
    pub rtts: (u64, Duration),
    /// The minimum and the maximum of them.
    pub rtt_range: Option<(Duration, Duration)>,
    /// The controller's target after the last feedback.
    pub target: Option<Bitrate>,
}

impl Totals {
    pub(super) fn add(&mut self, feedback: &Feedback, target: Bitrate) {
        for packet in &feedback.packets {
            let (Fate::Arrived(arrival) | Fate::Late(arrival)) = packet.fate else {
                self.lost_packets += 1;
                continue;
            };
            let turned_up = matches!(packet.fate, Fate::Late(_));
            self.lost_packets = self.lost_packets.saturating_sub(turned_up.into());
            self.arrived_packets += 1;
            self.arrived += packet.size;
            self.marked_packets += u64::from(arrival.ecn == Ecn::Ce);
        }
        if let Some(rtt) = feedback.rtt {
            let (min, max) = self.rtt_range.unwrap_or((rtt, rtt));
            self.rtt_range = Some((min.min(rtt), max.max(rtt)));
            self.rtts = (self.rtts.0 + 1, self.rtts.1.saturating_add(rtt));
        }
        self.target = Some(target);
    }
}
