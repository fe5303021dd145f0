//! From a captured frame, through its link layer and any tunnels, to its UDP datagram or TCP segment.

use std::net::SocketAddr;

use etherparse::{IpNumber, Ipv6ExtensionSlice, LaxIpSlice};

use super::datagram::Datagram;
use super::{Route, be16, be32};

const UDP_HEADER: usize = 8;
/// IANA's port, and Linux's from before there was one.
const VXLAN_PORTS: [u16; 2] = [4789, 8472];
const GTP_U_PORT: u16 = 2152;
/// Tunnels within tunnels are followed this deep.
const MAX_DEPTH: usize = 4;

/// What comes before the IP header in a frame.
#[derive(Debug, Clone, Copy)]
pub(super) enum Framing {
    /// A header of this length, with an EtherType at this offset.
    Typed { length: usize, type_at: usize },
    /// A header of this length that need not be read.
    Bare(usize),
}

pub(super) const ETHERNET: Framing = Framing::Typed {
    length: 14,
    type_at: 12,
};

impl Framing {
    /// The framing of a link type, as tcpdump.org numbers them.
    pub(super) fn of(link_type: i32) -> Option<Self> {
        let typed = |length, type_at| Some(Self::Typed { length, type_at });
        // The upper bits of a pcap file's link type describe frame check sequences.
        match link_type & 0xffff {
            0 | 108 => Some(Self::Bare(4)),
            1 => Some(ETHERNET),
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
                // A PPPoE session's header is followed by PPP's protocol number (RFC 2516, section 6).
                0x8864 if matches!(be16(frame, length + 6)?, 0x21 | 0x57) => {
                    return frame.get(length + 8..);
                }
                // GRE carries a whole Ethernet frame under this type.
                0x6558 => (length, type_at) = (length + 14, length + 12),
                _ => return None,
            }
        }
    }
}

/// The payload of a TCP segment.
#[derive(Debug)]
pub(super) struct Segment<'a> {
    pub(super) sequence: u32,
    pub(super) data: Datagram<'a>,
}

/// What a frame holds.
#[derive(Debug)]
pub(super) enum Content<'a> {
    /// Of a fragmented datagram, the first fragment stands for the whole.
    Udp(Datagram<'a>),
    LaterFragment,
    Tcp(Segment<'a>),
    /// IP with another protocol.
    OtherIp(IpNumber),
    /// Not IP, or cut before its ports.
    Unreadable,
}

impl<'a> Content<'a> {
    pub(super) fn of(framing: Framing, frame: &'a [u8]) -> Self {
        let content = framing
            .ip_packet(frame)
            .and_then(|packet| Self::of_ip(packet, MAX_DEPTH));
        content.unwrap_or(Self::Unreadable)
    }

    fn of_ip(packet: &'a [u8], depth: usize) -> Option<Self> {
        let (ip, _) = LaxIpSlice::from_slice(packet).ok()?;
        let (protocol, bytes) = (ip.payload().ip_number, ip.payload().payload);
        if ip.payload().fragmented && !is_first_fragment(&ip) {
            return Some(Self::LaterFragment);
        }
        let inner = |packet: Option<&'a [u8]>| Self::of_ip(packet?, depth.checked_sub(1)?);
        let datagram = |header: usize, length: usize| {
            let payload = bytes.get(header..)?;
            Some(Datagram {
                route: Route {
                    from: SocketAddr::new(ip.source_addr(), be16(bytes, 0)?),
                    to: SocketAddr::new(ip.destination_addr(), be16(bytes, 2)?),
                },
                headers: packet.element_offset(bytes.first()?)? + header,
                length,
                payload: &payload[..length.min(payload.len())],
            })
        };
        match protocol {
            IpNumber::UDP => {
                let udp = datagram(
                    UDP_HEADER,
                    usize::from(be16(bytes, 4)?).checked_sub(UDP_HEADER)?,
                )?;
                inner(tunnelled(&udp)).or(Some(Self::Udp(udp)))
            }
            IpNumber::TCP => {
                let header = 4 * usize::from(bytes.get(12)? >> 4);
                let whole = match &ip {
                    LaxIpSlice::Ipv4(ip) => usize::from(ip.header().total_len()),
                    LaxIpSlice::Ipv6(ip) => 40 + usize::from(ip.header().payload_length()),
                };
                // With segmentation offload the length in the IP header may be zero.
                let length = whole
                    .saturating_sub(packet.element_offset(bytes.first()?)?)
                    .max(bytes.len());
                Some(Self::Tcp(Segment {
                    sequence: be32(bytes, 4)?,
                    data: datagram(header, length.checked_sub(header)?)?,
                }))
            }
            IpNumber::GRE => {
                // A checksum, a key and a sequence number each take a word, if their flag is set (RFC 2890).
                let length = 4 + 4 * (bytes.first()? & 0xb0).count_ones() as usize;
                inner(Framing::Typed { length, type_at: 2 }.ip_packet(bytes))
                    .or(Some(Self::OtherIp(protocol)))
            }
            IpNumber::IPV4 | IpNumber::IPV6 => inner(Some(bytes)),
            _ => Some(Self::OtherIp(protocol)),
        }
    }
}

/// The IP packet in a datagram of VXLAN (RFC 7348) or GTP-U (3GPP TS 29.281).
fn tunnelled<'a>(udp: &Datagram<'a>) -> Option<&'a [u8]> {
    let (bytes, ports) = (udp.payload, [udp.route.from.port(), udp.route.to.port()]);
    match *bytes {
        [0x08, ..] if VXLAN_PORTS.contains(&ports[1]) => ETHERNET.ip_packet(bytes.get(8..)?),
        [flags @ 0x30..=0x37, 0xff, ..] if ports.contains(&GTP_U_PORT) => {
            let mut length = if flags & 0x07 == 0 { 8 } else { 12 };
            // Each extension header begins with its length in words, and ends with the type of the next.
            while flags & 0x04 != 0 && *bytes.get(length - 1)? != 0 {
                length += 4 * usize::from(*bytes.get(length).filter(|words| **words > 0)?);
            }
            bytes.get(length..)
        }
        _ => None,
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
