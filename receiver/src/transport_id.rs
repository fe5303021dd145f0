//! Which header extension holds a sender's transport-wide numbers.

use std::collections::VecDeque;

use rtpbed_common::Timestamp;
use rtpbed_common::wire::rtp::{RtpPacket, TransportNumber};
use rtpbed_common::wire::{Sequence, Ssrc};

const MAX_CANDIDATES: usize = 64;
/// How far the counter may have moved between two packets of one stream.
const MAX_STEP: u16 = 1_000;

/// Finds the two-byte extension that counts. A MID or RID may have two bytes too, but is constant within a stream.
#[derive(Debug)]
pub(crate) struct TransportId {
    id: Option<u8>,
    /// The extensions seen while the id was unknown.
    candidates: VecDeque<(Ssrc, TransportNumber, Timestamp)>,
}

impl TransportId {
    pub(crate) fn new(signalled: Option<u8>) -> Self {
        Self {
            id: signalled,
            candidates: VecDeque::new(),
        }
    }

    /// The packet's transport-wide number, if the id is known and it has one.
    pub(crate) fn number(&self, packet: &RtpPacket) -> Option<Sequence> {
        let number = packet.numbers().find(|number| Some(number.id) == self.id);
        number.map(|number| number.sequence)
    }

    /// Learns from a packet. If that settles the id, gives the numbers and arrivals of the packets before it.
    ///
    /// Our own sender has no other extension, so one packet will do if it `is_ours`.
    pub(crate) fn learn(
        &mut self,
        arrival: Timestamp,
        packet: &RtpPacket,
        is_ours: bool,
    ) -> Option<Vec<(Sequence, Timestamp)>> {
        if self.id.is_some() || packet.transport.is_none() {
            return None;
        }
        let counts = |number: &TransportNumber| {
            self.candidates.iter().any(|(ssrc, earlier, _)| {
                let step = number.sequence.0.wrapping_sub(earlier.sequence.0) as i16;
                (*ssrc, earlier.id) == (packet.ssrc, number.id)
                    && (1..=MAX_STEP).contains(&step.unsigned_abs())
            })
        };
        let mut numbers = packet.numbers().take(MAX_CANDIDATES);
        let Some(found) = numbers.find(|number| is_ours || counts(number)) else {
            let seen = packet
                .numbers()
                .map(|number| (packet.ssrc, number, arrival));
            self.candidates.extend(seen);
            self.candidates
                .drain(..self.candidates.len().saturating_sub(MAX_CANDIDATES));
            return None;
        };
        self.id = Some(found.id);
        let earlier = self
            .candidates
            .drain(..)
            .filter(|(_, number, _)| number.id == found.id);
        Some(
            earlier
                .map(|(_, number, arrival)| (number.sequence, arrival))
                .collect(),
        )
    }
}
