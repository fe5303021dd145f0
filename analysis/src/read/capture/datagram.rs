//! A datagram, and its RTP header. Both may be cut short by the snap length.

use rtpbed_common::Timestamp;
use rtpbed_common::wire::{RtpTime, Sequence, Ssrc};

use super::{Route, be16, be32};
use crate::read::{Packet, Padding};

const RTP_HEADER: usize = 12;

/// The payload of a UDP datagram, or a message that was framed in TURN or TCP.
#[derive(Debug, Clone, Copy)]
pub(super) struct Datagram<'a> {
    pub(super) route: Route,
    /// The bytes from the innermost IP header to the payload.
    pub(super) headers: usize,
    /// The length of its payload on the wire.
    pub(super) length: usize,
    /// As much of its payload as was captured.
    pub(super) payload: &'a [u8],
}

/// A datagram that reads as RTP.
#[derive(Debug)]
pub(super) struct Rtp<'a> {
    pub(super) ssrc: Ssrc,
    /// Its `payload` still counts padding and SRTP's tag.
    pub(super) packet: Packet,
    /// The bytes from the IP header to the payload.
    pub(super) headers: usize,
    /// The length of its extension was not captured, so that counts as payload.
    pub(super) is_inexact: bool,
    /// Its header extension, from the profile's number on.
    extension: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// The part of it that begins at `start`, if that is within it.
    pub(super) fn part(self, start: usize, length: usize) -> Option<Self> {
        let rest = self
            .payload
            .get(start..)
            .filter(|_| start + length <= self.length)?;
        Some(Self {
            route: self.route,
            headers: self.headers + start,
            length,
            payload: &rest[..length.min(rest.len())],
        })
    }

    pub(super) fn is_whole(&self) -> bool {
        self.payload.len() == self.length
    }

    /// Whether it is RTCP or SRTCP (RFC 5761, section 4).
    pub(super) fn is_rtcp(&self) -> bool {
        matches!(self.payload, [0x80..=0xbf, 192..=223, ..])
    }

    fn may_be_rtp(&self) -> bool {
        self.length >= RTP_HEADER
            && self.payload.first().is_some_and(|first| first >> 6 == 2)
            && !self.is_rtcp()
    }

    /// Whether it may be RTP, of whose fixed header a part was not captured.
    pub(super) fn is_cut(&self) -> bool {
        self.may_be_rtp() && self.payload.len() < RTP_HEADER
    }

    /// The size of the RTP packets in it, if the host has joined several (GSO or GRO). The last may be shorter.
    pub(super) fn offload_size(&self) -> Option<usize> {
        let first = self
            .payload
            .get(..RTP_HEADER)
            .filter(|_| self.may_be_rtp())?;
        let next = be16(first, 2)?.wrapping_add(1).to_be_bytes();
        let follows = |header: &[u8]| {
            header[2..4] == next
                && header[8..] == first[8..]
                && header[0] >> 6 == 2
                && (header[1] ^ first[1]) & 0x7f == 0
        };
        Some(
            RTP_HEADER
                + self.payload[RTP_HEADER..]
                    .windows(RTP_HEADER)
                    .position(follows)?,
        )
    }

    pub(super) fn rtp(&self, time: Timestamp) -> Option<Rtp<'a>> {
        let bytes = self.payload;
        let ssrc = Ssrc(be32(bytes, 8).filter(|_| self.may_be_rtp())?);
        let (is_padded, is_extended) = (bytes[0] & 0x20 != 0, bytes[0] & 0x10 != 0);
        let fixed = RTP_HEADER + 4 * usize::from(bytes[0] & 0x0f);
        let words = be16(bytes, fixed + 2);
        let header = fixed
            + if is_extended {
                4 + 4 * usize::from(words.unwrap_or(0))
            } else {
                0
            };
        let rest = self.length.checked_sub(header)?;
        let padding = match bytes[..] {
            _ if !is_padded => Padding::None,
            [.., before, count] if self.is_whole() && (1..=rest).contains(&count.into()) => {
                // Padding is zeros or copies of its count in practice, or else all of the payload.
                let is_usual =
                    count == 1 || before == 0 || before == count || usize::from(count) == rest;
                if is_usual {
                    Padding::Usual(count)
                } else {
                    Padding::Odd(count)
                }
            }
            _ if self.is_whole() => Padding::Odd(0),
            _ => Padding::Cut,
        };
        Some(Rtp {
            ssrc,
            packet: Packet {
                time,
                timestamp: RtpTime(be32(bytes, 4)?),
                sequence: Sequence(be16(bytes, 2)?),
                payload: rest as u16,
                payload_type: bytes[1] & 0x7f,
                marker: bytes[1] & 0x80 != 0,
                padding,
                transport_sequence: None,
            },
            headers: self.headers + header,
            is_inexact: is_extended && words.is_none(),
            extension: bytes
                .get(fixed..header.min(bytes.len()))
                .unwrap_or_default(),
        })
    }
}

impl Rtp<'_> {
    /// The id and value of each element of two bytes in its extension (RFC 8285). A transport-wide number is one.
    pub(super) fn two_byte_elements(&self) -> impl Iterator<Item = (u8, u16)> {
        let profile = be16(self.extension, 0).unwrap_or(0);
        let is_short = profile == 0xbede;
        let mut rest = self
            .extension
            .get(4..)
            .filter(|_| is_short || profile >> 4 == 0x100)
            .unwrap_or_default();
        let elements = std::iter::from_fn(move || {
            rest = &rest[rest.iter().position(|byte| *byte != 0)?..];
            let (id, start, length) = match is_short {
                true => (
                    Some(rest[0] >> 4).filter(|id| *id < 15)?,
                    1,
                    usize::from(rest[0] & 0x0f) + 1,
                ),
                false => (rest[0], 2, usize::from(*rest.get(1)?)),
            };
            let value = rest.get(start..start + length)?;
            rest = &rest[start + length..];
            Some((id, value))
        });
        elements.filter_map(|(id, value)| Some((id, u16::from_be_bytes(value.try_into().ok()?))))
    }
}
