//! Numbers as decimal text, eight digits at a time. Formatting is most of the cost of storing a run.

/// The eight digits of `number`, which is below 10^8, a byte each and the first in the lowest.
///
/// Each step halves every group of digits at once. The multiplications divide by 100 and by 10.
#[inline]
fn eight(number: u64) -> u64 {
    let fours = (number / 10_000) | (number % 10_000) << 32;
    let high = (fours * 10_486) >> 20 & 0x7f_0000_007f;
    let twos = high | (fours - 100 * high) << 16;
    let high = (twos * 103) >> 10 & 0x000f_000f_000f_000f;
    high | (twos - 10 * high) << 8
}

/// Appends the first `count` of `digits`. A copy of fixed length needs no call.
#[inline]
fn push(digits: u64, count: u32, out: &mut Vec<u8>) {
    let end = out.len() + count as usize;
    out.extend_from_slice(&(digits | u64::from_le_bytes([b'0'; 8])).to_le_bytes());
    out.truncate(end);
}

/// Appends `number`.
#[inline]
pub(super) fn integer(number: u64, out: &mut Vec<u8>) {
    const LIMIT: u64 = 100_000_000;
    let lead = |number, out: &mut Vec<u8>| {
        let digits = eight(number);
        let zeros = (digits.trailing_zeros() / 8).min(7);
        push(digits >> (8 * zeros), 8 - zeros, out);
    };
    if number < LIMIT {
        return lead(number, out);
    }
    if number < LIMIT * LIMIT {
        lead(number / LIMIT, out);
    } else {
        lead(number / (LIMIT * LIMIT), out);
        push(eight(number / LIMIT % LIMIT), 8, out);
    }
    push(eight(number % LIMIT), 8, out);
}

/// Appends `number` with its sign.
pub(super) fn signed(number: i64, out: &mut Vec<u8>) {
    if number < 0 {
        out.push(b'-');
    }
    integer(number.unsigned_abs(), out);
}

/// Appends a number of `millionths` as a decimal. Trailing zeros are left out, down to `min_decimals`.
#[inline]
pub(super) fn decimal(millionths: u64, min_decimals: u32, out: &mut Vec<u8>) {
    integer(millionths / 1_000_000, out);
    let digits = eight(millionths % 1_000_000) >> 16;
    if let count @ 1.. = (8 - digits.leading_zeros() / 8).max(min_decimals) {
        out.push(b'.');
        push(digits, count, out);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn text(write: impl Fn(&mut Vec<u8>)) -> String {
        let mut out = Vec::new();
        write(&mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn every_group_of_four_digits_and_every_power_of_ten_is_right() {
        let powers = (0..20).flat_map(|power| [10u64.pow(power) - 1, 10u64.pow(power)]);
        for number in (0..10_000)
            .map(|n| n * 10_001)
            .chain(powers)
            .chain([u64::MAX])
        {
            assert_eq!(text(|out| integer(number, out)), number.to_string());
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn they_are_what_the_standard_library_writes(number: i64, shift in 0..64u32, zeros in 0..8u32) {
            prop_assert_eq!(text(|out| signed(number >> shift, out)), (number >> shift).to_string());
            let millionths = (number.unsigned_abs() >> shift) % 100_000_000 * 10u64.pow(zeros);
            let value = millionths as f64 / 1e6;
            prop_assert_eq!(text(|out| decimal(millionths, 0, out)), format!("{value}"));
            prop_assert_eq!(text(|out| decimal(millionths, 6, out)), format!("{value:.6}"));
        }
    }
}
