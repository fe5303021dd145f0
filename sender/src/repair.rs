//! Retransmission on request (RFC 4588).

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::{Sequence, Ssrc};

/// Half the sequence numbers, so that a request names one packet.
const MAX_KEPT: usize = 1 << 15;

#[derive(Debug)]
struct Kept {
    sent: Timestamp,
    packet: RtpPacket,
    /// It is not sent again before this: a retransmission waits, or may be on its way.
    not_before: Timestamp,
}

#[derive(Debug)]
pub(crate) struct Repairs {
    pub(crate) ssrc: Ssrc,
    /// How long after noticing a loss the receiver waits for the packet.
    window: Duration,
    kept: VecDeque<Kept>,
}

impl Repairs {
    pub(crate) fn new(ssrc: Ssrc, window: Duration) -> Self {
        Self {
            ssrc,
            window,
            kept: VecDeque::new(),
        }
    }

    /// Keeps a packet of the media stream that has just left.
    pub(crate) fn keep(&mut self, now: Timestamp, packet: RtpPacket, rtt: Duration) {
        let oldest = now - 2 * (self.window + rtt);
        while self.kept.len() == MAX_KEPT
            || self.kept.front().is_some_and(|kept| kept.sent < oldest)
        {
            self.kept.pop_front();
        }
        self.kept.push_back(Kept {
            sent: now,
            packet,
            not_before: now,
        });
    }

    /// The retransmission of `sequence`, unless that is forgotten or has just been sent again.
    pub(crate) fn on_request(&mut self, now: Timestamp, sequence: Sequence) -> Option<RtpPacket> {
        let ssrc = self.ssrc;
        let kept = self.find(sequence).filter(|kept| kept.not_before <= now)?;
        kept.not_before = Timestamp::NEVER;
        Some(kept.packet.to_repair(ssrc))
    }

    /// Learns that the retransmission of `sequence` has left.
    pub(crate) fn on_resent(&mut self, now: Timestamp, sequence: Sequence, rtt: Duration) {
        if let Some(kept) = self.find(sequence) {
            kept.not_before = now + rtt / 2;
        }
    }

    fn find(&mut self, sequence: Sequence) -> Option<&mut Kept> {
        let first = self.kept.front()?.packet.sequence;
        self.kept.get_mut(sequence.0.wrapping_sub(first.0).into())
    }
}
