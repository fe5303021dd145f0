//! The little that the link reads and writes in an Ethernet frame's IP header.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use rtpbed_common::DataSize;
use rtpbed_common::endpoint::Ecn;

const UDP: u8 = 17;
const UDP_HEADER: usize = 8;
const ETHERNET_HEADER: usize = 14;
/// TCP, UDP, DCCP, SCTP and UDP-Lite, whose headers start with the two ports.
const PROTOCOLS_WITH_PORTS: [u8; 5] = [6, UDP, 33, 132, 136];

/// What the link needs of a frame's IP header.
#[derive(Debug, PartialEq)]
pub struct Header {
    /// Where it goes.
    pub destination: IpAddr,
    /// Its ECN bits.
    pub ecn: Ecn,
    /// Its size as an IP packet.
    pub size: DataSize,
    /// A hash of the protocol, the addresses and, where every fragment has them, the ports.
    pub tuple: u64,
    /// Where its UDP payload starts, if it is a whole UDP datagram.
    pub udp_payload: Option<usize>,
}

/// Reads `frame`, if it holds an IP packet.
pub fn parse(frame: &[u8]) -> Option<Header> {
    let (ethernet, ip) = frame.split_at_checked(ETHERNET_HEADER)?;
    let (destination, bits, protocol, addresses, transport) = match ethernet[12..] {
        [0x08, 0x00] => {
            let header = ip.first_chunk::<20>()?;
            let is_whole = u16::from_be_bytes([header[6], header[7]]) & 0x3fff == 0;
            let length = usize::from(header[0] & 15) * 4;
            let transport = ip
                .get(length..)
                .filter(|_| is_whole && length >= header.len());
            let destination = IpAddr::from(*header.last_chunk::<4>()?);
            (destination, header[1], header[9], &header[12..], transport)
        }
        [0x86, 0xdd] => {
            let (header, transport) = ip.split_first_chunk::<40>()?;
            let destination = IpAddr::from(*header.last_chunk::<16>()?);
            (
                destination,
                header[1] >> 4,
                header[6],
                &header[8..],
                Some(transport),
            )
        }
        _ => return None,
    };
    let transport = transport.filter(|_| PROTOCOLS_WITH_PORTS.contains(&protocol));
    let mut hasher = DefaultHasher::new();
    (
        protocol,
        addresses,
        transport.and_then(|bytes| bytes.get(..4)),
    )
        .hash(&mut hasher);
    let payload = transport.and_then(|bytes| bytes.get(UDP_HEADER..).filter(|_| protocol == UDP));
    Some(Header {
        udp_payload: payload.map(|payload| frame.len() - payload.len()),
        destination,
        ecn: Ecn::from_bits(bits),
        size: DataSize::of(ip),
        tuple: hasher.finish(),
    })
}

/// The ECN bits of a frame that [`parse`] has accepted.
pub(super) fn ecn(frame: &[u8]) -> Ecn {
    let shift = if frame[12] == 0x86 { 4 } else { 0 };
    Ecn::from_bits(frame[ETHERNET_HEADER + 1] >> shift)
}

/// Sets Congestion Experienced in such a frame.
pub fn mark(frame: &mut [u8]) {
    set_ecn(frame, Ecn::Ce);
}

/// Sets the ECN bits of such a frame.
pub(super) fn set_ecn(frame: &mut [u8], ecn: Ecn) {
    let (ethernet, ip) = frame.split_at_mut(ETHERNET_HEADER);
    if ethernet[12] == 0x86 {
        ip[1] = ip[1] & !0x30 | (ecn as u8) << 4;
        return;
    }
    let word = |ip: &[u8], at: usize| u16::from_be_bytes([ip[at], ip[at + 1]]);
    let before = word(ip, 0);
    ip[1] = ip[1] & !0x03 | ecn as u8;
    // RFC 1624, equation 3, in ones' complement.
    let sum = u32::from(!word(ip, 10)) + u32::from(!before) + u32::from(word(ip, 0));
    let sum = (sum & 0xffff) + (sum >> 16);
    let checksum = !((sum + (sum >> 16)) as u16);
    ip[10..12].copy_from_slice(&checksum.to_be_bytes());
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn ipv4(header: [u8; 20], rest: &[u8]) -> Vec<u8> {
        [&[0; 12][..], &[0x08, 0x00], &header, rest].concat()
    }

    fn sum(header: &[u8]) -> u32 {
        let words = header
            .chunks(2)
            .map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1]));
        words.sum::<u32>() % 0xffff
    }

    #[test]
    fn ports_tell_flows_apart_but_fragments_stay_together() {
        let mut header = [0; 20];
        (header[0], header[9]) = (0x45, 17);
        let tuple = |header, rest| parse(&ipv4(header, rest)).unwrap().tuple;
        assert_ne!(
            tuple(header, &[0, 1, 0, 2, 9]),
            tuple(header, &[0, 1, 0, 3, 9])
        );
        assert_eq!(
            tuple(header, &[0, 1, 0, 2, 9]),
            tuple(header, &[0, 1, 0, 2, 8])
        );
        let (mut first, mut second) = (header, header);
        (first[6], second[7]) = (0x20, 185);
        assert_eq!(tuple(first, &[0, 1, 0, 2]), tuple(second, &[7, 7, 7, 7]));
    }

    #[test]
    fn a_header_that_claims_to_be_too_short_has_no_ports() {
        let mut header = [0; 20];
        (header[0], header[9]) = (0x40, 17);
        let mut frame = ipv4(header, &[0, 1, 0, 2]);
        let tuple = parse(&frame).unwrap().tuple;
        mark(&mut frame);
        assert_eq!(parse(&frame).unwrap().tuple, tuple);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn a_mark_keeps_the_checksum_true(header: [u8; 20]) {
            let mut frame = ipv4(header, &[]);
            mark(&mut frame);
            prop_assert_eq!(parse(&frame).unwrap().ecn, Ecn::Ce);
            prop_assert_eq!(frame[15] >> 2, header[1] >> 2);
            prop_assert_eq!(sum(&frame[ETHERNET_HEADER..]), sum(&header));
            set_ecn(&mut frame, Ecn::NotEct);
            prop_assert_eq!(frame[15], header[1] & !3);
            prop_assert_eq!(sum(&frame[ETHERNET_HEADER..]), sum(&header));
        }

        #[test]
        fn any_frame_that_parses_can_be_marked(v6: bool, body in prop::collection::vec(any::<u8>(), 0..70)) {
            let kind = if v6 { [0x86, 0xdd] } else { [0x08, 0x00] };
            let mut frame = [&[0; 12][..], &kind, &body].concat();
            if let Some(header) = parse(&frame) {
                mark(&mut frame);
                prop_assert_eq!(parse(&frame), Some(Header { ecn: Ecn::Ce, ..header }));
            }
        }
    }
}
