//! RTP packets (RFC 3550, section 5.1).

use bytes::{Bytes, BytesMut};
use rtc_shared::marshal::{Marshal, MarshalSize, Unmarshal};

use super::{Malformed, RtpTime, Sequence, Ssrc, twcc};
use crate::DataSize;

/// The size of an RTP header with no extension and no contributing sources.
pub const HEADER_SIZE: DataSize = DataSize::from_bytes(12);

/// The payload type of H.264 video.
pub(crate) const VIDEO_PAYLOAD_TYPE: u8 = 96;

/// The payload type of retransmissions of that video (RFC 4588).
pub const REPAIR_PAYLOAD_TYPE: u8 = 97;

/// The payload type of MPEG-4 Visual (RFC 6416).
pub(crate) const MPEG4_PAYLOAD_TYPE: u8 = 98;

/// The payload type of its retransmissions.
const MPEG4_REPAIR_PAYLOAD_TYPE: u8 = 99;

/// What a retransmission adds to its original: that one's sequence number.
pub const REPAIR_OVERHEAD: DataSize = DataSize::from_bytes(2);

/// What the extension with a transport-wide number adds to a header.
pub const TRANSPORT_NUMBER_SIZE: DataSize = DataSize::from_bytes(8);

/// The RTP clock of video, in ticks a second (RFC 6184, section 5.1).
pub const VIDEO_CLOCK_RATE: u32 = 90_000;

/// A header extension of two bytes (RFC 8285), which is what a transport-wide sequence number looks like.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TransportNumber {
    /// The extension's number.
    pub id: u8,
    /// Its value.
    pub sequence: Sequence,
}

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
    /// Its transport-wide number. Of several extensions that may be one, the usual one, or else the first.
    pub transport: Option<TransportNumber>,
    /// The payload, without header, extensions or padding.
    pub payload: Bytes,
}

impl RtpPacket {
    pub(super) fn parse(mut datagram: Bytes) -> Result<Self, Malformed> {
        let rtp::Packet { header, payload } =
            rtp::Packet::unmarshal(&mut datagram).map_err(|_| Malformed)?;
        let numbers = header.extensions.iter().filter_map(|extension| {
            let sequence = Sequence(u16::from_be_bytes(extension.payload[..].try_into().ok()?));
            Some(TransportNumber {
                id: extension.id,
                sequence,
            })
        });
        Ok(Self {
            payload_type: header.payload_type,
            transport: numbers.min_by_key(|number| number.id != twcc::EXTENSION_ID),
            marker: header.marker,
            sequence: Sequence(header.sequence_number),
            timestamp: RtpTime(header.timestamp),
            ssrc: Ssrc(header.ssrc),
            payload,
        })
    }

    /// This packet as a retransmission in the stream `ssrc`, which is yet to be numbered (RFC 4588, section 4).
    pub fn to_repair(&self, ssrc: Ssrc) -> Self {
        let payload = [&self.sequence.0.to_be_bytes()[..], &self.payload]
            .concat()
            .into();
        Self {
            payload_type: match self.payload_type {
                MPEG4_PAYLOAD_TYPE => MPEG4_REPAIR_PAYLOAD_TYPE,
                _ => REPAIR_PAYLOAD_TYPE,
            },
            ssrc,
            payload,
            ..self.clone()
        }
    }

    /// The packet of the stream `ssrc` that this retransmission stands for, unless it is only padding.
    pub fn to_original(&self, ssrc: Ssrc) -> Option<Self> {
        let sequence = Sequence(u16::from_be_bytes(*self.payload.first_chunk()?));
        Some(Self {
            payload_type: match self.payload_type {
                MPEG4_REPAIR_PAYLOAD_TYPE => MPEG4_PAYLOAD_TYPE,
                _ => VIDEO_PAYLOAD_TYPE,
            },
            ssrc,
            sequence,
            payload: self.payload.slice(2..),
            ..self.clone()
        })
    }

    /// The packet as a UDP payload.
    pub fn to_bytes(&self) -> Bytes {
        let extension = |number: TransportNumber| rtp::header::Extension {
            id: number.id,
            payload: Bytes::copy_from_slice(&number.sequence.0.to_be_bytes()),
        };
        let header = rtp::Header {
            version: 2,
            extension: self.transport.is_some(),
            extension_profile: rtp::header::EXTENSION_PROFILE_ONE_BYTE,
            extensions: self.transport.map(extension).into_iter().collect(),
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
    fn a_retransmission_has_the_drafts_extension_and_the_original_number() {
        let transport = Some(TransportNumber {
            id: 5,
            sequence: Sequence(0xabcd),
        });
        let original = RtpPacket {
            payload_type: 96,
            sequence: Sequence(0x0102),
            transport,
            payload: vec![9].into(),
            ..Default::default()
        };
        let bytes = original.to_repair(Ssrc(7)).to_bytes();
        assert_eq!((bytes[0], bytes[1], bytes[11]), (0x90, 97, 7));
        assert_eq!(
            bytes[12..],
            [0xbe, 0xde, 0, 1, 0x51, 0xab, 0xcd, 0, 1, 2, 9]
        );
        assert_eq!(
            RtpPacket::parse(bytes).unwrap().to_original(Ssrc(0)),
            Some(original)
        );
    }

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
