//! The framing of H.264 in RTP (RFC 6184): enough to cut units up, and to tell where a key frame starts.

use std::sync::LazyLock;

use bytes::{BufMut, Bytes, BytesMut};

const NON_IDR_SLICE: u8 = 1;
const IDR_SLICE: u8 = 5;
const SEI: u8 = 6;
const SEQUENCE_PARAMETERS: u8 = 7;
const ACCESS_UNIT_DELIMITER: u8 = 9;
const STAP_A: u8 = 24;
const FU_A: u8 = 28;
const TYPE_BITS: u8 = 0x1f;
const FU_START: u8 = 0x80;
const FU_END: u8 = 0x40;
const FU_HEADERS: usize = 2;
/// What filler is made of, after its headers.
const FILLER_BYTE: u8 = 0xff;

/// RTP payloads of at most `max_payload` bytes that add up to `size`, and hold one slice of filler.
///
/// The slice header says first macroblock 0, slice type I or P, and parameter set 0. It takes three
/// bytes, so no frame is smaller than that.
pub fn filler_payloads(size: usize, key: bool, max_payload: usize) -> Vec<Bytes> {
    let [whole, first, middle, last] = &FILLER[usize::from(key)];
    let count = size.div_ceil(max_payload);
    if count < 2 {
        return vec![Bytes::from_static(&whole[..size.max(3)])];
    }
    let fragment = |(index, size)| match index {
        0 => &first[..size],
        _ if index + 1 == count => &last[..size],
        _ => &middle[..size],
    };
    let fragments = even_parts(size, count).enumerate().map(fragment);
    fragments.map(Bytes::from_static).collect()
}

/// The longest payloads of filler, for other frames and for key frames: a whole unit, and a first, a middle and a
/// last fragment. Every payload of filler is the start of one of them, so making it copies nothing.
static FILLER: LazyLock<[[Vec<u8>; 4]; 2]> = LazyLock::new(|| {
    let headers = [
        [0x40 | NON_IDR_SLICE, 0x9a, 0xff],
        [0x60 | IDR_SLICE, 0x88, 0x80],
    ];
    headers.map(|header| {
        let fragment = |place| fragment_headers(header[0], place).to_vec();
        let first = [&fragment(FU_START), &header[1..]].concat();
        [header.to_vec(), first, fragment(0), fragment(FU_END)].map(|mut payload| {
            payload.resize(u16::MAX.into(), FILLER_BYTE);
            payload
        })
    })
});

/// `count` sizes that add up to `total`. The larger come first, so that equal ones can be sent in one batch.
fn even_parts(total: usize, count: usize) -> impl Iterator<Item = usize> {
    (0..count).map(move |index| total / count + usize::from(index < total % count))
}

/// The two bytes before a fragment of the unit with `header`.
fn fragment_headers(header: u8, place: u8) -> [u8; FU_HEADERS] {
    [header & !TYPE_BITS | FU_A, place | header & TYPE_BITS]
}

/// Cuts a NAL unit into RTP payloads of at most `max_payload` bytes: itself, or FU-A fragments of even size.
pub(crate) fn payloads(unit: Bytes, max_payload: usize) -> Vec<Bytes> {
    if unit.len() <= max_payload {
        return vec![unit];
    }
    let count = (unit.len() - 1).div_ceil(max_payload - FU_HEADERS);
    fragments(&unit, count)
}

/// The minimum length from `length` up at which a unit fills every one of its payloads.
pub(super) fn length_that_fills(length: usize, max_payload: usize) -> usize {
    match length <= max_payload {
        true => max_payload,
        false => (length - 1).next_multiple_of(max_payload - FU_HEADERS) + 1,
    }
}

/// Whether the unit with this header is a slice of an IDR picture, if it is a slice.
pub(super) fn is_key_slice(header: u8) -> Option<bool> {
    let kind = header & TYPE_BITS;
    [NON_IDR_SLICE, IDR_SLICE]
        .contains(&kind)
        .then_some(kind == IDR_SLICE)
}

/// Cuts a NAL unit into `count` FU-A fragments of even size.
fn fragments(unit: &[u8], count: usize) -> Vec<Bytes> {
    let (header, mut body) = (unit[0], &unit[1..]);
    let mut buffer = BytesMut::with_capacity(body.len() + count * FU_HEADERS);
    let sizes = even_parts(body.len(), count).enumerate();
    let fragment = |(index, size)| {
        let start = if index == 0 { FU_START } else { 0 };
        let end = if index + 1 == count { FU_END } else { 0 };
        buffer.put_slice(&fragment_headers(header, start | end));
        buffer.put_slice(&body[..size]);
        body = &body[size..];
        buffer.split().freeze()
    };
    sizes.map(fragment).collect()
}

/// What one RTP payload shows of its frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct PayloadInfo {
    /// It holds some of an IDR picture.
    pub key: bool,
    /// Nothing that the frame needs comes before it.
    pub starts_frame: bool,
}

/// Reads the unit headers of an RTP payload. Anything that is not H.264 shows nothing.
pub fn inspect(payload: &[u8]) -> PayloadInfo {
    match payload {
        [first, fu, rest @ ..] if first & TYPE_BITS == FU_A => {
            let info = inspect_unit(*fu, rest);
            PayloadInfo {
                starts_frame: info.starts_frame && fu & FU_START != 0,
                ..info
            }
        }
        [first, rest @ ..] if first & TYPE_BITS == STAP_A => {
            let mut units = aggregated(rest).map(|(header, body)| inspect_unit(header, body));
            let first = units.next().unwrap_or_default();
            PayloadInfo {
                key: first.key || units.any(|info| info.key),
                ..first
            }
        }
        [header, body @ ..] => inspect_unit(*header, body),
        [] => PayloadInfo::default(),
    }
}

/// What one payload of an unknown codec shows about being H.264.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Evidence {
    /// No sender of RFC 6184's non-interleaved mode writes it.
    Against,
    /// It may be H.264, as many payloads of other codecs may.
    Neutral,
    /// A fragment of a slice, with the header of its unit. One in a few hundred Opus packets looks the same.
    Fragment(u8),
    /// It has a sequence parameter set with a defined profile and level.
    ParameterSet,
}

/// Weighs one payload.
pub fn evidence(payload: &[u8]) -> Evidence {
    let is_parameter_set = |header: u8, body: &[u8]| {
        header & TYPE_BITS == SEQUENCE_PARAMETERS
            && matches!(body, [66 | 77 | 88 | 100 | 110 | 122 | 244, flags, 9..=62, ..] if flags & 3 == 0)
    };
    // The first bit is forbidden.
    let [header @ 0..0x80, body @ ..] = payload else {
        return Evidence::Against;
    };
    match (header & TYPE_BITS, body) {
        (FU_A, [fu, ..]) if is_key_slice(*fu).is_some() => {
            Evidence::Fragment(header & !TYPE_BITS | fu & TYPE_BITS)
        }
        (STAP_A, _) if aggregated(body).any(|(header, body)| is_parameter_set(header, body)) => {
            Evidence::ParameterSet
        }
        (STAP_A, _) if aggregated(body).next().is_none() => Evidence::Against,
        _ if is_parameter_set(*header, body) => Evidence::ParameterSet,
        (1..=15 | 19 | 20 | STAP_A | FU_A, _) => Evidence::Neutral,
        _ => Evidence::Against,
    }
}

fn aggregated(mut rest: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (length, tail) = rest.split_first_chunk()?;
        let (unit, tail) = tail.split_at_checked(usize::from(u16::from_be_bytes(*length)))?;
        rest = tail;
        unit.split_first().map(|(header, body)| (*header, body))
    })
}

fn inspect_unit(header: u8, body: &[u8]) -> PayloadInfo {
    let kind = header & TYPE_BITS;
    let starts_frame = match kind {
        // The first field of a slice is its first macroblock, and zero is coded as a single 1 bit.
        NON_IDR_SLICE | IDR_SLICE => body.first().is_some_and(|byte| byte & 0x80 != 0),
        kind => [SEI, SEQUENCE_PARAMETERS, ACCESS_UNIT_DELIMITER].contains(&kind),
    };
    PayloadInfo {
        key: kind == IDR_SLICE,
        starts_frame,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn fragments_follow_rfc_6184_section_5_8() {
        let pieces = payloads(Bytes::from_static(&[0x65, 1, 2, 3, 4, 5, 6]), 4);
        assert_eq!(
            pieces,
            [
                &[0x7c, 0x85, 1, 2][..],
                &[0x7c, 0x05, 3, 4],
                &[0x7c, 0x45, 5, 6]
            ]
        );
    }

    #[test]
    fn an_aggregate_shows_the_key_frame_behind_its_parameter_sets() {
        let info = inspect(&[24, 0, 2, 0x67, 0x42, 0, 1, 0x68, 0, 2, 0x65, 0x88]);
        assert!(info.key && info.starts_frame);
        assert_eq!(inspect(&[24, 0xff, 0xff, 0x65]), PayloadInfo::default());
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2_000, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn filler_has_the_size_asked_for(size in 3..6_000usize, key: bool, max in 60..1_500usize) {
            let pieces = filler_payloads(size, key, max);
            prop_assert_eq!(pieces.iter().map(Bytes::len).sum::<usize>(), size);
            for (index, piece) in pieces.iter().enumerate() {
                prop_assert!(piece.len() <= max);
                prop_assert_eq!(inspect(piece), PayloadInfo { key, starts_frame: index == 0 });
            }
        }
    }
}
