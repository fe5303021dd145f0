//! Mutations of whole numbers and lines. Those of single bytes seldom leave a text file valid.

use std::ops::Range;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rtpbed_common::Seed;

const EXTREMES: &str = "0 1 2 0.0000001 0.999 127 1000 32768 65535 65536 86400 604799 2147483648 4294967295 \
    8999999999 9223372036854775807 18446744073709551615 1e-300 1e300 -1 -1e300 nan null";

/// The places of the runs of bytes that are `wanted`.
fn runs(text: &[u8], wanted: impl Fn(&u8) -> bool) -> Vec<Range<usize>> {
    let runs = text.split(|byte| !wanted(byte)).scan(0, |at, run| {
        let start = std::mem::replace(at, *at + run.len() + 1);
        Some(start..start + run.len())
    });
    runs.filter(|run| !run.is_empty()).collect()
}

fn mutated(text: &[u8], seed: u32) -> Option<Vec<u8>> {
    let mut rng = Seed(seed.into()).rng("mutation");
    let kind = rng.random_range(0..8);
    let places = match kind {
        0..=2 => runs(text, |byte| byte.is_ascii_digit() || *byte == b'.'),
        3..=4 => runs(text, |byte| *byte != b'\n'),
        _ => return None,
    };
    let (place, other) = (places.choose(&mut rng)?, places.choose(&mut rng)?);
    let (own, other) = (&text[place.clone()], &text[other.clone()]);
    let new = match kind {
        0..=1 => Vec::from_iter(EXTREMES.split(' '))
            .choose(&mut rng)?
            .as_bytes()
            .to_vec(),
        2..=3 => other.to_vec(),
        _ => [own, b"\n", other].concat(),
    };
    Some([&text[..place.start], &new, &text[place.end..]].concat())
}

/// Mutates the first `size` bytes of `data` into at most `max_size`, and gives their number.
pub fn mutate_text(data: &mut [u8], size: usize, max_size: usize, seed: u32) -> usize {
    match mutated(&data[..size], seed).filter(|text| text.len() <= max_size) {
        Some(text) => {
            data[..text.len()].copy_from_slice(&text);
            text.len()
        }
        None => libfuzzer_sys::fuzzer_mutate(data, size, max_size),
    }
}

/// Makes a target use [`mutate_text`].
#[macro_export]
macro_rules! text_mutator {
    () => {
        libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
            $crate::mutate_text(data, size, max_size, seed)
        });
    };
}
