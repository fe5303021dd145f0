//! What SRTP (RFC 3711) changes in a packet's size: a tag follows the payload, and the count of padding is encrypted.

use std::collections::HashMap;

use crate::read::{Packet, Padding};

/// The tags of HMAC-SHA1, which follows SRTCP's index, and of AES-GCM (RFC 7714), which comes before it.
const HMAC_TAG: u16 = 10;
const GCM_TAG: u16 = 16;
const MAX_PADDING: u16 = 255;

/// The SRTCP packets between two hosts, by the tag that each seems to have.
#[derive(Debug, Default)]
pub(super) struct Evidence(HashMap<Option<u16>, u64>);

impl Evidence {
    /// Takes a whole datagram that begins as RTCP, but whose lengths do not add up.
    pub(super) fn add(&mut self, bytes: &[u8]) {
        // The index has its flag for encryption set, and stays below 2^16 for hours.
        let has_index = |from_end: u16| {
            let start = bytes
                .len()
                .checked_sub(from_end.into())
                .filter(|start| start % 4 == 0);
            start.is_some_and(|start| bytes[start..].starts_with(&[0x80, 0]))
        };
        let tag = [(HMAC_TAG, HMAC_TAG + 4), (GCM_TAG, 4)]
            .into_iter()
            .find(|(_, from_end)| has_index(*from_end));
        *self.0.entry(tag.map(|(tag, _)| tag)).or_default() += 1;
    }

    pub(super) fn count(&self) -> u64 {
        self.0.values().sum()
    }

    /// The tag that most of them have.
    pub(super) fn tag(&self) -> Option<u16> {
        *self
            .0
            .iter()
            .find(|(_, count)| 2 * **count > self.count())?
            .0
    }
}

/// Whether the padding of `packets` shows that they are encrypted.
pub(super) fn has_unreadable_padding(packets: &[Packet]) -> bool {
    let vote = |packet: &Packet| match packet.padding {
        Padding::Odd(_) => 1,
        Padding::Usual(_) => -1,
        Padding::None | Padding::Cut => 0,
    };
    packets.iter().map(vote).sum::<i64>() > 0
}

/// How a stream's packets end.
#[derive(Debug, Clone, Copy)]
pub(super) enum Protection {
    Plain,
    /// With a tag of this many bytes, if that is known.
    Srtp(Option<u16>),
}

impl Protection {
    /// Takes the tag and the padding out of a packet's payload. Says whether its padding could not be read.
    ///
    /// Senders pad to probe, in packets of padding alone, so with `may_probe` one that is short enough is taken for that.
    pub(super) fn strip(self, packet: &mut Packet, may_probe: bool) -> bool {
        let (count, room) = match (self, packet.padding) {
            (Self::Plain, Padding::Usual(count) | Padding::Odd(count)) => (Some(count), 0),
            (Self::Plain, padding) => ((padding == Padding::None).then_some(0), MAX_PADDING),
            (Self::Srtp(tag), padding) => {
                packet.payload = packet.payload.saturating_sub(tag.unwrap_or(0));
                (
                    (padding == Padding::None).then_some(0),
                    MAX_PADDING + tag.map_or(GCM_TAG, |_| 0),
                )
            }
        };
        let is_probe = count.is_none() && may_probe && packet.payload <= room;
        packet.payload -= if is_probe {
            packet.payload
        } else {
            count.unwrap_or(0).into()
        };
        count.is_none() && !is_probe
    }
}
