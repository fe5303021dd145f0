//! Encoded pictures in RTP: H.264 by RFC 6184, and MPEG-4 Visual by RFC 6416, section 5.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::h264::{self, PayloadInfo};
use super::rtp;
use crate::DataSize;

const START_CODE: [u8; 3] = [0, 0, 1];
/// What follows the start code of an MPEG-4 picture (a VOP).
const VOP: u8 = 0xb6;

crate::keywords! {
    /// A video codec.
    #[derive(Serialize, Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub enum Codec {
        /// H.264, as a byte stream of its annex B.
        H264 = "h264",
        /// MPEG-4 part 2.
        Mpeg4 = "mpeg4",
    }
}

impl Codec {
    /// The codec that we send under `payload_type` by default.
    pub fn of(payload_type: u8) -> Option<Self> {
        [Self::H264, Self::Mpeg4]
            .into_iter()
            .find(|codec| codec.payload_type() == payload_type)
    }

    /// Its encoding name in SDP.
    pub fn encoding_name(self) -> &'static str {
        match self {
            Self::H264 => "H264",
            Self::Mpeg4 => "MP4V-ES",
        }
    }

    /// Its RTP payload type.
    pub fn payload_type(self) -> u8 {
        match self {
            Self::H264 => rtp::VIDEO_PAYLOAD_TYPE,
            Self::Mpeg4 => rtp::MPEG4_PAYLOAD_TYPE,
        }
    }

    /// How the name of a file with its bare bitstream ends.
    pub fn extension(self) -> &'static str {
        match self {
            Self::H264 => "h264",
            Self::Mpeg4 => "m4v",
        }
    }

    /// The name of the file in which a sender stores all that it encoded.
    pub fn sent_file(self) -> &'static str {
        match self {
            Self::H264 => "sent.h264",
            Self::Mpeg4 => "sent.m4v",
        }
    }

    /// What one RTP payload shows of its frame.
    pub fn inspect(self, payload: &[u8]) -> PayloadInfo {
        match self {
            Self::H264 => h264::inspect(payload),
            // Headers begin a payload (RFC 6416, section 5.2), so the others need no search.
            Self::Mpeg4 if payload.starts_with(&START_CODE) => PayloadInfo {
                key: self.find_picture(payload).is_some_and(|(_, key)| key),
                starts_frame: true,
            },
            Self::Mpeg4 => PayloadInfo::default(),
        }
    }

    /// The length of the first frame of a stream with one slice a picture, and whether it is a key frame.
    ///
    /// Only the start of the next frame shows its end, unless the stream `has_ended`.
    pub fn first_frame(self, stream: &[u8], has_ended: bool) -> Option<(usize, bool)> {
        let (at, key) = self.find_picture(stream)?;
        let next = start_codes(stream).find(|next| *next > at);
        // H.264's start codes may have a fourth byte.
        let long = |next: usize| usize::from(self == Self::H264 && stream[next - 1] == 0);
        let end = next.map(|next| next - long(next));
        Some((end.or(has_ended.then_some(stream.len()))?, key))
    }

    fn find_picture(self, stream: &[u8]) -> Option<(usize, bool)> {
        start_codes(stream).find_map(|at| match (self, &stream[at + START_CODE.len()..]) {
            (Self::Mpeg4, [VOP, kind, ..]) => Some((at, kind >> 6 == 0)),
            (Self::H264, [header, ..]) => Some((at, h264::is_key_slice(*header)?)),
            _ => None,
        })
    }

    /// The parts of a frame that a decoder can use without each other: its NAL units, or all of a VOP.
    pub fn units(self, frame: &Bytes) -> Vec<Bytes> {
        if self == Self::Mpeg4 {
            return vec![frame.clone()];
        }
        let starts: Vec<usize> = start_codes(frame).chain([frame.len()]).collect();
        let unit = |pair: &[usize]| {
            let unit = frame.slice(pair[0] + START_CODE.len()..pair[1]);
            Some(unit.slice(..=unit.iter().rposition(|byte| *byte != 0)?))
        };
        starts.windows(2).filter_map(unit).collect()
    }

    /// Appends one of [`Codec::units`] to a stream.
    pub fn append(self, unit: &[u8], stream: &mut Vec<u8>) {
        if self == Self::H264 {
            stream.extend([0, 0, 0, 1]);
        }
        stream.extend(unit);
    }
}

fn start_codes(stream: &[u8]) -> impl Iterator<Item = usize> {
    let windows = stream.windows(START_CODE.len()).enumerate();
    windows.filter_map(|(at, bytes)| (bytes == START_CODE).then_some(at))
}

/// How frames are cut into packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packing {
    /// The largest payload.
    #[serde(rename = "max_payload_bytes")]
    pub max_payload: DataSize,
    /// Whether zeros fill every payload up to that. Decoders pass over zeros before a start code.
    pub stuffing: bool,
}

impl Packing {
    /// The payloads that carry one of [`Codec::units`].
    pub fn payloads(self, codec: Codec, unit: &Bytes) -> Vec<Bytes> {
        let max = self.max_payload.bytes() as usize;
        let mut unit = unit.clone();
        if self.stuffing {
            let mut stuffed = unit.to_vec();
            let length = match codec {
                Codec::H264 => h264::length_that_fills(unit.len(), max),
                Codec::Mpeg4 => unit.len().next_multiple_of(max),
            };
            stuffed.resize(length, 0);
            unit = stuffed.into();
        }
        match codec {
            Codec::H264 => h264::payloads(unit, max),
            // Without resynchronisation markers, a VOP may be cut at any byte. Its headers fit in the minimum MTU.
            Codec::Mpeg4 => unit.chunks(max).map(|part| unit.slice_ref(part)).collect(),
        }
    }

    /// The payloads of a frame of `size` that has no picture in it.
    pub fn filler(self, size: DataSize, key: bool) -> Vec<Bytes> {
        let (size, max) = (size.bytes() as usize, self.max_payload.bytes() as usize);
        match self.stuffing {
            true => h264::filler_payloads(size.max(1).next_multiple_of(max), key, max),
            false => h264::filler_payloads(size, key, max),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn packing(max: usize, stuffing: bool) -> Packing {
        let max_payload = DataSize::from_bytes(max as u64);
        Packing {
            max_payload,
            stuffing,
        }
    }

    #[test]
    fn a_frame_ends_where_the_headers_of_the_next_begin() {
        let h264 = [
            0, 0, 0, 1, 0x67, 9, 0, 0, 1, 0x65, 0x88, 0, 0, 0, 1, 0x41, 0x9a,
        ];
        assert_eq!(Codec::H264.first_frame(&h264, false), Some((11, true)));
        assert_eq!(Codec::H264.first_frame(&h264[11..], false), None);
        assert_eq!(Codec::H264.first_frame(&h264[11..], true), Some((6, false)));
        assert_eq!(
            Codec::H264.units(&h264.to_vec().into()),
            [&[0x67, 9][..], &[0x65, 0x88], &[0x41, 0x9a]]
        );
        let mpeg4 = [0, 0, 1, 0xb0, 1, 0, 0, 1, VOP, 0x10, 0, 0, 1, VOP, 0x50];
        assert_eq!(Codec::Mpeg4.first_frame(&mpeg4, false), Some((10, true)));
        let info = [0, 4, 10].map(|at| Codec::Mpeg4.inspect(&mpeg4[at..]));
        assert_eq!(
            info.map(|info| (info.starts_frame, info.key)),
            [(true, true), (false, false), (true, false)]
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1_000, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn stuffing_fills_every_packet_and_adds_none(size in 1..6_000usize, max in 60..1_500usize) {
            let unit = Bytes::from(vec![0x41; size]);
            for codec in [Codec::H264, Codec::Mpeg4] {
                let [plain, stuffed] = [false, true].map(|on| packing(max, on).payloads(codec, &unit));
                prop_assert_eq!(plain.len(), stuffed.len());
                prop_assert!(plain.iter().all(|payload| payload.len() <= max));
                prop_assert!(stuffed.iter().all(|payload| payload.len() == max));
            }
            prop_assert_eq!(packing(max, false).payloads(Codec::Mpeg4, &unit).concat(), &unit[..]);
            let filler = packing(max, true).filler(DataSize::of(&unit), false);
            prop_assert!(filler.iter().all(|payload| payload.len() == max));
        }
    }
}
