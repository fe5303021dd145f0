//! From a captured frame to its UDP datagram, and from that to an RTP header. Both may be cut short.

use std::net::SocketAddr;

use etherparse::{IpNumber, Ipv6ExtensionSlice, LaxIpSlice};
use rtpbed_common::Timestamp;
use rtpbed_common::wire::{RtpTime, Sequence, Ssrc};

use super::Packet;

const UDP_HEADER: usize = 8;
const RTP_HEADER: usize = 12;

/// What comes before the IP header in a frame.
#[derive(Debug, Clone, Copy)]
pub(super) enum Framing {
    /// A header of this length, with an EtherType at this offset.
    Typed { length: usize, type_at: usize },
    /// A header of this length that need not be read.
    Bare(usize),
}

impl Framing {
    /// The framing of a link type, as tcpdump.org numbers them.
    pub(super) fn of(link_type: i32) -> Option<Self> {
        let typed = |length, type_at| Some(Self::Typed { length, type_at });
        // The upper bits of a pcap file's link type tell of frame check sequences.
        match link_type & 0xffff {
            0 | 108 => Some(Self::Bare(4)),
            1 => typed(14, 12),
            12 | 14 | 101 | 228 | 229 => Some(Self::Bare(0)),
            113 => typed(16, 14),
            276 => typed(20, 0),
            _ => None,
        }
    }

    fn ip_packet(self, frame: &[u8]) -> Option<&[u8]> {
        let (mut length, mut type_at) = match self {
            Self::Bare(length) => return frame.get(length..),
            Self::Typed { length, type_at } => (length, type_at),
        };
        loop {
            match be16(frame, type_at)? {
                0x0800 | 0x86dd => return frame.get(length..),
                // A VLAN tag is two bytes of its own, then the next EtherType.
                0x8100 | 0x88a8 | 0x9100 => (length, type_at) = (length + 4, length + 2),
                _ => return None,
            }
        }
    }
}

fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn be32(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

#[derive(Debug)]
pub(super) struct Datagram<'a> {
    /// Its source and destination.
    pub(super) route: (SocketAddr, SocketAddr),
    /// The bytes of its IP and UDP headers.
    headers: usize,
    /// The length of its payload on the wire.
    length: usize,
    /// As much of its payload as was captured.
    payload: &'a [u8],
}

/// A datagram that reads as RTP.
#[derive(Debug)]
pub(super) struct Rtp {
    pub(super) ssrc: Ssrc,
    pub(super) packet: Packet,
    /// Its IP bytes that are not payload.
    pub(super) overhead: usize,
    /// The length of its extension or padding was not captured, so that counts as payload.
    pub(super) inexact: bool,
}

impl<'a> Datagram<'a> {
    /// The datagram in `frame`. Of a fragmented one, the first fragment stands for the whole.
    pub(super) fn of(framing: Framing, frame: &'a [u8]) -> Option<Self> {
        let packet = framing.ip_packet(frame)?;
        let (ip, _) = LaxIpSlice::from_slice(packet).ok()?;
        let udp = ip.payload();
        if udp.ip_number != IpNumber::UDP || udp.fragmented && !is_first_fragment(&ip) {
            return None;
        }
        let udp = udp.payload;
        let length = usize::from(be16(udp, 4)?).checked_sub(UDP_HEADER)?;
        let payload = udp.get(UDP_HEADER..)?;
        Some(Self {
            route: (
                SocketAddr::new(ip.source_addr(), be16(udp, 0)?),
                SocketAddr::new(ip.destination_addr(), be16(udp, 2)?),
            ),
            headers: packet.element_offset(payload.first()?)?,
            length,
            payload: &payload[..length.min(payload.len())],
        })
    }

    /// Leaves out SRTP's authentication tag. The count of any padding before it is encrypted, and so goes too.
    pub(super) fn without_tag(mut self, tag: usize) -> Option<Self> {
        if tag > 0 {
            (self.length, self.headers) = (self.length.checked_sub(tag)?, self.headers + tag);
            let readable = self.length.saturating_sub(1).max(RTP_HEADER);
            self.payload = &self.payload[..readable.min(self.payload.len())];
        }
        Some(self)
    }

    /// Its IP bytes, if it is RTCP.
    pub(super) fn rtcp_size(&self) -> Option<usize> {
        matches!(self.payload, [0x80..=0xbf, 192..=223, ..]).then_some(self.headers + self.length)
    }

    /// Whether it has RTP's version, and is not RTCP (RFC 5761, section 4).
    fn may_be_rtp(&self) -> bool {
        let rtcp = matches!(self.payload.get(1), Some(192..=223));
        self.length >= RTP_HEADER && self.payload.first().is_some_and(|b| b >> 6 == 2) && !rtcp
    }

    /// Whether it may be RTP, of whose fixed header a part was not captured.
    pub(super) fn is_cut(&self) -> bool {
        self.may_be_rtp() && self.payload.len() < RTP_HEADER
    }

    pub(super) fn rtp(&self, time: Timestamp) -> Option<Rtp> {
        let bytes = self.payload;
        let ssrc = Ssrc(be32(bytes, 8).filter(|_| self.may_be_rtp())?);
        let (padded, extended) = (bytes[0] & 0x20 != 0, bytes[0] & 0x10 != 0);
        let mut header = RTP_HEADER + 4 * usize::from(bytes[0] & 0x0f);
        let words = be16(bytes, header + 2);
        if extended {
            header += 4 + 4 * usize::from(words.unwrap_or(0));
        }
        let rest = self.length.checked_sub(header)?;
        let padding = bytes.get(self.length - 1).map(|last| usize::from(*last));
        // SRTP ends in a tag, not in the count, so a count that cannot be right is passed over.
        let payload = rest - padding.filter(|n| padded && *n <= rest).unwrap_or(0);
        Some(Rtp {
            ssrc,
            packet: Packet {
                time,
                timestamp: RtpTime(be32(bytes, 4)?),
                sequence: Sequence(be16(bytes, 2)?),
                payload: payload as u16,
                payload_type: bytes[1] & 0x7f,
                marker: bytes[1] & 0x80 != 0,
            },
            overhead: self.headers + self.length - payload,
            inexact: extended && words.is_none() || padded && padding.is_none(),
        })
    }
}

fn is_first_fragment(ip: &LaxIpSlice<'_>) -> bool {
    match ip {
        LaxIpSlice::Ipv4(ip) => ip.header().fragments_offset().value() == 0,
        LaxIpSlice::Ipv6(ip) => ip.extensions().clone().into_iter().all(|each| match each {
            Ipv6ExtensionSlice::Fragment(header) => header.fragment_offset().value() == 0,
            _ => true,
        }),
    }
}
