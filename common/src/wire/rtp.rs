//! RTP packets (RFC 3550, section 5.1).

use bytes::Bytes;

use super::{Malformed, RtpTime, Sequence, Ssrc, twcc};
use crate::DataSize;

/// The size of an RTP header with no extension and no contributing sources.
pub const HEADER_SIZE: DataSize = DataSize::from_bytes(12);

/// The bytes in the longest header that we write, which has a source and an extension.
const MAX_HEADER: usize = 24;

/// The payload type of H.264 video.
pub(crate) const VIDEO_PAYLOAD_TYPE: u8 = 96;

/// The payload type of retransmissions of that video (RFC 4588).
pub const REPAIR_PAYLOAD_TYPE: u8 = repair_payload_type(VIDEO_PAYLOAD_TYPE);

/// The payload type of MPEG-4 Visual (RFC 6416).
pub(crate) const MPEG4_PAYLOAD_TYPE: u8 = 98;

/// The payload type under which we retransmit `original`: the next one.
pub const fn repair_payload_type(original: u8) -> u8 {
    original.wrapping_add(1) & 0x7f
}

/// The payload type of our audio.
pub const AUDIO_PAYLOAD_TYPE: u8 = 111;

/// The RTP clock of our audio, in ticks a second.
pub const AUDIO_CLOCK_RATE: u32 = 48_000;

/// The payload types of the FEC and of the padding that go with video of type `video`.
pub const fn side_payload_types(video: u8) -> [u8; 2] {
    match video {
        117..=119 => [122, 123],
        _ => [118, 119],
    }
}

/// The highest extension id that the one-byte header can carry (RFC 8285, section 4.2).
const MAX_ONE_BYTE_ID: u8 = 14;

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
    /// Its first contributing source. In a FlexFEC packet that is the stream which it protects.
    pub csrc: Option<Ssrc>,
    /// Its transport-wide number. Of several extensions that may be one, the usual one, or else the first.
    pub transport: Option<TransportNumber>,
    /// The other extensions that may be its transport-wide number, such as a MID of two characters. They are not written.
    pub other_numbers: Vec<TransportNumber>,
    /// The payload, without header, extensions or padding.
    pub payload: Bytes,
}

/// The id and data of each element of a header extension of either form (RFC 8285), up to any damage.
fn elements(profile: u16, mut rest: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let start = rest.iter().position(|byte| *byte != 0)?;
        let (id, length, tail) = match (profile, &rest[start..]) {
            (0xbede, [head @ 0x10..0xf0, tail @ ..]) => (head >> 4, (head & 0xf) + 1, tail),
            // The low four bits are the application's.
            (0x1000..=0x100f, [id, length, tail @ ..]) => (*id, *length, tail),
            _ => return None,
        };
        let data;
        (data, rest) = tail.split_at_checked(length.into())?;
        Some((id, data))
    })
}

impl RtpPacket {
    pub(super) fn parse(datagram: Bytes) -> Result<Self, Malformed> {
        Self::read(&datagram).ok_or(Malformed)
    }

    fn read(datagram: &Bytes) -> Option<Self> {
        let ([first @ 0x80..=0xbf, second, high, low], rest) = datagram.split_first_chunk()? else {
            return None;
        };
        let (timestamp, rest) = rest.split_first_chunk()?;
        let (ssrc, rest) = rest.split_first_chunk()?;
        let mut packet = Self {
            payload_type: second & 0x7f,
            marker: second & 0x80 != 0,
            sequence: Sequence(u16::from_be_bytes([*high, *low])),
            timestamp: RtpTime(u32::from_be_bytes(*timestamp)),
            ssrc: Ssrc(u32::from_be_bytes(*ssrc)),
            ..Self::default()
        };
        let (has_padding, has_extension, sources) = (first & 0x20, first & 0x10, first & 0xf);
        let (csrcs, mut rest) = rest.split_at_checked(4 * usize::from(sources))?;
        packet.csrc = csrcs
            .first_chunk()
            .map(|csrc| Ssrc(u32::from_be_bytes(*csrc)));
        if has_extension != 0 {
            let (profile, tail) = rest.split_first_chunk()?;
            let (words, tail) = tail.split_first_chunk()?;
            let extension;
            (extension, rest) =
                tail.split_at_checked(4 * usize::from(u16::from_be_bytes(*words)))?;
            for (id, data) in elements(u16::from_be_bytes(*profile), extension) {
                if let Ok(data) = data.try_into() {
                    let sequence = Sequence(u16::from_be_bytes(data));
                    packet.add_number(TransportNumber { id, sequence });
                }
            }
        }
        if has_padding != 0 {
            rest = &rest[..rest.len().checked_sub(usize::from(*rest.last()?))?];
        }
        packet.payload = datagram.slice_ref(rest);
        Some(packet)
    }

    fn add_number(&mut self, number: TransportNumber) {
        let other = match self.transport.is_none() || number.id == twcc::EXTENSION_ID {
            true => self.transport.replace(number),
            false => Some(number),
        };
        self.other_numbers.extend(other);
    }

    /// Every extension that may be its transport-wide number.
    pub fn numbers(&self) -> impl Iterator<Item = TransportNumber> {
        self.transport.iter().chain(&self.other_numbers).copied()
    }

    /// This packet as a retransmission in the stream `ssrc`, which is yet to be numbered (RFC 4588, section 4).
    pub fn to_repair(&self, ssrc: Ssrc) -> Self {
        let payload = [&self.sequence.0.to_be_bytes()[..], &self.payload]
            .concat()
            .into();
        Self {
            payload_type: repair_payload_type(self.payload_type),
            ssrc,
            payload,
            ..self.clone()
        }
    }

    /// The packet of the stream `ssrc` that this retransmission stands for, unless it is only padding.
    pub fn to_original(&self, ssrc: Ssrc) -> Option<Self> {
        let sequence = Sequence(u16::from_be_bytes(*self.payload.first_chunk()?));
        Some(Self {
            payload_type: self.payload_type.wrapping_sub(1) & 0x7f,
            ssrc,
            sequence,
            payload: self.payload.slice(2..),
            ..self.clone()
        })
    }

    /// The packet as a UDP payload.
    pub fn to_bytes(&self) -> Bytes {
        let (header, length) = self.header();
        [&header[..length], &self.payload].concat().into()
    }

    /// Its header, at the start of room for the longest, and the header's length.
    #[inline]
    fn header(&self) -> ([u8; MAX_HEADER], usize) {
        let (mut bytes, mut length) = ([0; MAX_HEADER], 0);
        let mut put = |word: [u8; 4]| {
            bytes[length..length + 4].copy_from_slice(&word);
            length += 4;
        };
        let first = 0x80 | u8::from(self.transport.is_some()) << 4 | u8::from(self.csrc.is_some());
        let [high, low] = self.sequence.0.to_be_bytes();
        put([
            first,
            u8::from(self.marker) << 7 | self.payload_type,
            high,
            low,
        ]);
        put(self.timestamp.0.to_be_bytes());
        put(self.ssrc.0.to_be_bytes());
        if let Some(csrc) = self.csrc {
            put(csrc.0.to_be_bytes());
        }
        if let Some(TransportNumber { id, sequence }) = self.transport {
            let [high, low] = sequence.0.to_be_bytes();
            // A profile and a length of one word, and then the element (RFC 8285, sections 4.2 and 4.3).
            let [profile, element] = match id {
                ..=MAX_ONE_BYTE_ID => [[0xbe, 0xde, 0, 1], [id << 4 | 1, high, low, 0]],
                _ => [[0x10, 0, 0, 1], [id, 2, high, low]],
            };
            put(profile);
            put(element);
        }
        (bytes, length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rtc_shared::marshal::Unmarshal;

    #[test]
    fn webrtc_rs_reads_what_was_written() {
        for (id, csrc) in [(None, None), (Some(14), None), (Some(15), Some(Ssrc(8)))] {
            let packet = RtpPacket {
                payload_type: 96,
                marker: id.is_some(),
                sequence: Sequence(0x0102),
                timestamp: RtpTime(0x0304_0506),
                ssrc: Ssrc(0x0708_090a),
                csrc,
                transport: id.map(|id| TransportNumber {
                    id,
                    sequence: Sequence(0xabcd),
                }),
                payload: vec![9].into(),
                ..Default::default()
            };
            let rtp::Packet { header, payload } =
                Unmarshal::unmarshal(&mut packet.to_bytes()).unwrap();
            assert_eq!(
                (header.version, header.marker, header.payload_type),
                (2, id.is_some(), 96)
            );
            assert_eq!(
                (header.sequence_number, header.timestamp, header.ssrc),
                (0x0102, 0x0304_0506, 0x0708_090a)
            );
            assert_eq!(header.csrc, Vec::from_iter(csrc.map(|csrc| csrc.0)));
            let extensions = header
                .extensions
                .iter()
                .map(|element| (element.id, &element.payload[..]));
            assert!(extensions.eq(id.map(|id| (id, &[0xab, 0xcd][..]))));
            assert_eq!(payload, [9][..]);
        }
    }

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
    fn extensions_of_either_form_give_every_two_byte_element() {
        let one_byte = [0xbe, 0xde, 0, 2, 0x11, b'1', b'0', 0, 0x31, 0, 9, 0xf0];
        let two_byte = [0x10, 0x03, 0, 3, 1, 2, b'1', b'0', 40, 0, 0, 3, 2, 0, 9, 0];
        for extension in [&one_byte[..], &two_byte] {
            let bytes = [&[0x90, 96][..], &[0; 10], extension, &[7]].concat();
            let packet = RtpPacket::parse(bytes.into()).unwrap();
            let numbers = packet
                .numbers()
                .map(|number| (number.id, number.sequence.0));
            assert_eq!(Vec::from_iter(numbers), [(1, 0x3130), (3, 9)]);
            assert_eq!(packet.payload, [7][..]);
        }
        let (id, sequence) = (200, Sequence(9));
        let packet = RtpPacket {
            transport: Some(TransportNumber { id, sequence }),
            ..Default::default()
        };
        assert_eq!(packet.to_bytes()[12..], [0x10, 0, 0, 1, 200, 2, 0, 9]);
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
