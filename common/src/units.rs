//! Rates, sizes and fractions. How they are written in settings is in `settings::value`.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, Sub, SubAssign};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A rate in bits per second. It is never negative and never NaN.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Default, Serialize, Deserialize)]
#[serde(from = "f64", into = "f64")]
pub struct Bitrate(f64);

impl Bitrate {
    /// No data at all.
    pub const ZERO: Self = Self(0.0);

    /// A rate of `bps` bits per second. Negative values and NaN give zero.
    pub const fn from_bps(bps: f64) -> Self {
        Self(bps.max(0.0))
    }

    /// A rate in units of 1,000 bits per second.
    pub const fn from_kbps(kbps: f64) -> Self {
        Self::from_bps(kbps * 1e3)
    }

    /// A rate in units of 1,000,000 bits per second.
    pub const fn from_mbps(mbps: f64) -> Self {
        Self::from_bps(mbps * 1e6)
    }

    /// Bits per second.
    pub const fn bps(self) -> f64 {
        self.0
    }

    /// The lower of two rates.
    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    /// The higher of two rates.
    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }
}

impl From<f64> for Bitrate {
    fn from(bps: f64) -> Self {
        Self::from_bps(bps)
    }
}

impl From<Bitrate> for f64 {
    /// Whole bits per second, as stored files have them.
    fn from(rate: Bitrate) -> f64 {
        rate.0.round()
    }
}

impl Add for Bitrate {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl Sub for Bitrate {
    type Output = Self;
    /// Stops at zero.
    fn sub(self, other: Self) -> Self {
        Self::from_bps(self.0 - other.0)
    }
}

impl Mul<f64> for Bitrate {
    type Output = Self;
    fn mul(self, factor: f64) -> Self {
        Self::from_bps(self.0 * factor)
    }
}

impl Div for Bitrate {
    type Output = f64;
    fn div(self, other: Self) -> f64 {
        self.0 / other.0
    }
}

impl Mul<Duration> for Bitrate {
    type Output = DataSize;
    /// What this rate carries in `time`, to the nearest byte.
    fn mul(self, time: Duration) -> DataSize {
        DataSize((self.0 * time.as_secs_f64() / 8.0).round() as u64)
    }
}

/// An amount of data in bytes.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default, Serialize, Deserialize, Hash,
)]
pub struct DataSize(u64);

impl DataSize {
    /// No data.
    pub const ZERO: Self = Self(0);

    /// A size of `bytes` bytes.
    pub const fn from_bytes(bytes: u64) -> Self {
        Self(bytes)
    }

    /// The size of `data`.
    pub const fn of(data: &[u8]) -> Self {
        Self(data.len() as u64)
    }

    /// The number of bytes.
    pub const fn bytes(self) -> u64 {
        self.0
    }

    /// The number of bytes, for use in a formula.
    pub const fn as_f64(self) -> f64 {
        self.0 as f64
    }
}

impl Add for DataSize {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for DataSize {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for DataSize {
    type Output = Self;
    /// Stops at zero.
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl SubAssign for DataSize {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Sum for DataSize {
    fn sum<I: Iterator<Item = Self>>(sizes: I) -> Self {
        sizes.fold(Self::ZERO, Add::add)
    }
}

impl Div<Bitrate> for DataSize {
    type Output = Duration;
    /// The time to send this much. At a rate of zero it is `Duration::MAX`.
    #[inline]
    fn div(self, rate: Bitrate) -> Duration {
        if self.0 == 0 {
            return Duration::ZERO;
        }
        duration_of(self.as_f64() * 8.0 / rate.0)
    }
}

/// `seconds` to the nearest nanosecond, as the standard library has it, and mostly in a quarter of its time.
#[inline]
fn duration_of(seconds: f64) -> Duration {
    let nanos = seconds * 1e9;
    let nearest = (nanos + 0.5) as i64;
    // Under a second the product is right to 2^-24, so only near a half could it round the other way.
    match (0.0..999_999_999.0).contains(&nanos) && (nanos - nearest as f64).abs() < 0.499 {
        true => Duration::new(0, nearest as u32),
        false => Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX),
    }
}

impl Div<Duration> for DataSize {
    type Output = Bitrate;
    /// The rate that carries this much in `time`.
    fn div(self, time: Duration) -> Bitrate {
        Bitrate::from_bps(self.as_f64() * 8.0 / time.as_secs_f64())
    }
}

/// A fraction from 0 to 1, written as a percentage.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Default)]
pub struct Ratio(f64);

impl Ratio {
    /// None of the whole.
    pub const ZERO: Self = Self(0.0);

    /// The fraction `fraction`, held between 0 and 1.
    pub const fn new(fraction: f64) -> Self {
        if fraction > 0.0 {
            Self(fraction.min(1.0))
        } else {
            Self::ZERO
        }
    }

    /// The value, from 0 to 1.
    pub const fn fraction(self) -> f64 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_rounded_as_the_standard_library_does() {
        let halves = (0..20_000).map(|step| (f64::from(step) * 77_777.0 + 0.5) / 1e9);
        let others = (1..20_000).map(|step| 9_504.0 / (f64::from(step) * 317.3));
        for seconds in halves.chain(others) {
            assert_eq!(duration_of(seconds), Duration::from_secs_f64(seconds));
        }
    }

    #[test]
    fn rate_size_and_time_convert() {
        let (rate, size) = (Bitrate::from_mbps(1.0), DataSize::from_bytes(37_500));
        let time = Duration::from_millis(300);
        assert_eq!(rate * time, size);
        assert_eq!(size / rate, time);
        assert_eq!(size / time, rate);
        assert_eq!(size / Bitrate::ZERO, Duration::MAX);
        assert_eq!(Bitrate::from_bps(f64::NAN), Bitrate::ZERO);
    }
}
