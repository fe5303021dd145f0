//! RTP packets (RFC 3550, section 5.1).

use bytes::{Bytes, BytesMut};
use rtc_shared::marshal::{Marshal, MarshalSize, Unmarshal};

use super::{Malformed, RtpTime, Sequence, Ssrc};
use crate::DataSize;

/// The size of an RTP header with no extension and no contributing sources.
pub const HEADER_SIZE: DataSize = DataSize::from_bytes(12);

/// The payload type of H.264 video.
pub const VIDEO_PAYLOAD_TYPE: u8 = 96;

/// The RTP clock of video, in ticks a second (RFC 6184, section 5.1).
pub const VIDEO_CLOCK_RATE: u32 = 90_000;

/// One RTP packet.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct RtpPacket {
    /// What the payload is.
    pub payload_type: u8,
    /// Set on the last packet of a video frame.
    pub marker: bool,
    /// The packet's place in its stream.
    pub sequence: Sequence,
    /// When its frame was captured.
    pub timestamp: RtpTime,
    /// Its stream.
    pub ssrc: Ssrc,
    /// The payload, without header, extensions or padding.
    pub payload: Bytes,
}

impl RtpPacket {
    pub(super) fn parse(mut datagram: Bytes) -> Result<Self, Malformed> {
        let rtp::Packet { header, payload } =
            rtp::Packet::unmarshal(&mut datagram).map_err(|_| Malformed)?;
        Ok(Self {
            payload_type: header.payload_type,
            marker: header.marker,
            sequence: Sequence(header.sequence_number),
            timestamp: RtpTime(header.timestamp),
            ssrc: Ssrc(header.ssrc),
            payload,
        })
    }

    /// The packet as a UDP payload.
    pub fn to_bytes(&self) -> Bytes {
        let header = rtp::Header {
            version: 2,
            marker: self.marker,
            payload_type: self.payload_type,
            sequence_number: self.sequence.0,
            timestamp: self.timestamp.0,
            ssrc: self.ssrc.0,
            ..Default::default()
        };
        let mut bytes = BytesMut::with_capacity(header.marshal_size() + self.payload.len());
        bytes.resize(header.marshal_size(), 0);
        header
            .marshal_to(&mut bytes)
            .expect("the buffer has the size that the header asked for");
        bytes.extend_from_slice(&self.payload);
        bytes.freeze()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_payload_leaves_out_extensions_and_padding() {
        let bytes: &[u8] = &[
            0xb0, 0xe0, 0x12, 0x34, 0, 0, 0, 9, 0xde, 0xad, 0xbe, 0xef, // header
            0xbe, 0xde, 0, 1, 0x10, 7, 0, 0, // one extension
            1, 2, 3, 0, 0, 3, // payload and padding
        ];
        let packet = RtpPacket::parse(Bytes::from_static(bytes)).unwrap();
        assert_eq!(packet.payload, [1, 2, 3][..]);
        assert_eq!(
            packet.to_bytes(),
            [&[0x80], &bytes[1..12], &[1, 2, 3]].concat()
        );
        assert!(RtpPacket::parse(Bytes::from_static(&bytes[..18])).is_err());
    }
}
