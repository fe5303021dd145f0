//! RTP in captured traffic, stored or live.
//!
//! A frame is unwrapped (`layers`, `tcp`, `turn`) to datagrams, which are sorted into legs: one SSRC on one
//! route (`streams`). Once the file is read, legs are joined into streams (`legs`).

mod census;
mod datagram;
mod detector;
mod layers;
mod legs;
mod live;
pub(super) mod pcap;
pub(super) mod rtpdump;
mod srtp;
mod streams;
mod tcp;
mod turn;

use std::net::{IpAddr, SocketAddr};

use rtpbed_common::{DataSize, Timestamp};

pub use live::LiveCapture;

/// The source and the destination of a datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Route {
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
}

impl Route {
    /// Its two hosts, in an order that is the same for both directions.
    pub(crate) fn hosts(self) -> [IpAddr; 2] {
        let (from, to) = (self.from.ip(), self.to.ip());
        [from.min(to), from.max(to)]
    }

    /// Its two sockets, likewise.
    pub(crate) fn sockets(self) -> [SocketAddr; 2] {
        [self.from.min(self.to), self.from.max(self.to)]
    }
}

/// What a capture shows of a stream, and a log does not.
#[derive(Debug, Clone, Default)]
pub(crate) struct Sighting {
    /// Where it was seen, in order of time. There are several after a change of path, and never none.
    pub(crate) routes: Vec<Route>,
    /// How many other streams of the file had the same packets before, as on the way to a relay.
    pub(crate) earlier_legs: usize,
    /// SRTP's tag, if it was left out of the payload.
    pub(crate) tag: Option<DataSize>,
}

/// An RTCP datagram that is not encrypted.
#[derive(Debug)]
pub(crate) struct Control {
    pub(crate) time: Timestamp,
    pub(crate) route: Route,
    pub(crate) bytes: Vec<u8>,
}

/// The packets of an RTCP datagram, as far as their headers and lengths hold.
pub(crate) fn rtcp_packets(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let &[0x80..=0xbf, 192..=223, high, low, ..] = rest else {
            return None;
        };
        let packet;
        (packet, rest) =
            rest.split_at_checked(4 * (usize::from(u16::from_be_bytes([high, low])) + 1))?;
        Some(packet)
    })
}

fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub(crate) fn be32(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}
