//! What goes on the wire. The webrtc.rs crate does the bit work of most RTCP; these types give it units and bounds.
//!
//! RTP and RFC 8888 feedback, which are nearly all packets, are read and written here, with no copy in between.

pub mod ccfb;
pub mod ecf;
pub mod flexfec;
pub mod h264;
mod ntp;
mod numbers;
pub mod receiver_params;
pub mod rtcp;
pub mod rtp;
pub mod sdp;
pub mod twcc;
pub mod video;

pub use ntp::CompactNtp;
pub use numbers::{RtpTime, Sequence, Ssrc};

use bytes::Bytes;

/// A datagram that is neither RTP nor RTCP, or is cut short.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("not a whole RTP or RTCP packet")]
pub struct Malformed;

/// The content of a datagram on a port that carries both RTP and RTCP.
#[derive(Debug, Clone, PartialEq)]
pub enum Packet {
    /// Media.
    Rtp(rtp::RtpPacket),
    /// A compound or reduced-size control packet.
    Rtcp(Vec<rtcp::Message>),
}

impl Packet {
    /// Tells RTCP from RTP by the second byte (RFC 5761, section 4).
    pub fn is_rtcp(datagram: &[u8]) -> bool {
        matches!(datagram, [0x80..=0xbf, 192..=223, ..])
    }

    /// Parses RTP or RTCP.
    pub fn parse(datagram: Bytes) -> Result<Self, Malformed> {
        match Self::is_rtcp(&datagram) {
            true => rtcp::parse(datagram).map(Self::Rtcp),
            false => rtp::RtpPacket::parse(datagram).map(Self::Rtp),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn damaged_rtcp_is_refused_or_read_and_a_cut_one_is_refused(
            first in 0x80..=0xbfu8,
            kind in 200..=207u8,
            words in proptest::collection::vec(prop_oneof![any::<u32>(), 0..4u32], 1..12),
        ) {
            let mut bytes = vec![first, kind, 0, words.len() as u8];
            bytes.extend(words.iter().flat_map(|word| word.to_be_bytes()));
            let bytes = Bytes::from(bytes);
            prop_assert!(!matches!(Packet::parse(bytes.clone()), Ok(Packet::Rtp(_))));
            prop_assert_eq!(Packet::parse(bytes.slice(..bytes.len() - 1)), Err(Malformed));
        }
    }
}
