//! RTP's identifiers and counters, with their wrap-around arithmetic.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A synchronization source: the name of one RTP stream. It is written as eight hex digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Ssrc(pub u32);

impl Ssrc {
    /// Its eight hex digits. Formatting is too slow for one in every line of a log.
    pub(crate) fn digits(self) -> [u8; 8] {
        std::array::from_fn(|place| {
            b"0123456789abcdef"[(self.0 >> (28 - 4 * place) & 0xf) as usize]
        })
    }
}

impl fmt::Display for Ssrc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

/// As a key it is decimal, as in SDP, unless it begins with `0x`.
impl crate::settings::Value for Ssrc {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let number = match text.strip_prefix("0x") {
            Some(digits) => u32::from_str_radix(digits, 16),
            None => text.parse(),
        };
        let wrong = |_| format!("`{text}` is not an SSRC, such as 100 or 0x1a2b3c4d");
        number.map(Self).map_err(wrong)
    }

    fn show(&self) -> String {
        format!("0x{self}")
    }
}

impl Serialize for Ssrc {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(str::from_utf8(&self.digits()).expect("hex digits are ASCII"))
    }
}

impl<'de> Deserialize<'de> for Ssrc {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let wrong = |_| serde::de::Error::custom(format!("`{text}` is not a hexadecimal SSRC"));
        u32::from_str_radix(&text, 16).map(Self).map_err(wrong)
    }
}

/// A 16-bit sequence number, as on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default, Serialize, Deserialize)]
pub struct Sequence(pub u16);

impl Sequence {
    /// The low 16 bits of an unwrapped number.
    pub fn wrap(index: i64) -> Self {
        Self(index as u16)
    }

    /// The unwrapped number with these low 16 bits that is nearest to `reference`.
    pub fn unwrap_near(self, reference: i64) -> i64 {
        reference + i64::from(self.0.wrapping_sub(reference as u16) as i16)
    }

    /// The highest unwrapped number with these low 16 bits that is not above `reference`.
    pub fn unwrap_before(self, reference: i64) -> i64 {
        reference - i64::from((reference as u16).wrapping_sub(self.0))
    }
}

/// A 32-bit RTP timestamp.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default, Serialize, Deserialize)]
pub struct RtpTime(pub u32);

impl RtpTime {
    /// The timestamp `elapsed` later, on a clock of `clock_rate` ticks a second.
    pub fn after(self, elapsed: Duration, clock_rate: u32) -> Self {
        let rate = u64::from(clock_rate);
        let part = (u64::from(elapsed.subsec_nanos()) * rate + 500_000_000) / 1_000_000_000;
        let ticks = elapsed.as_secs().wrapping_mul(rate).wrapping_add(part);
        Self(self.0.wrapping_add(ticks as u32))
    }

    /// Ticks from `earlier` to this timestamp, the shorter way round.
    pub fn ticks_since(self, earlier: Self) -> i32 {
        self.0.wrapping_sub(earlier.0) as i32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_cross_their_wraps() {
        assert_eq!(Sequence(2).unwrap_near(65_534), 65_538);
        assert_eq!(Sequence(65_534).unwrap_near(65_538), 65_534);
        assert_eq!(Sequence(3).unwrap_before(65_538), 3);
        assert_eq!(Sequence(2).unwrap_before(65_538), 65_538);
        let late = RtpTime(u32::MAX - 9).after(Duration::from_secs(1), 90_000);
        assert_eq!(late, RtpTime(89_990));
        assert_eq!(late.ticks_since(RtpTime(u32::MAX - 9)), 90_000);
    }
}
