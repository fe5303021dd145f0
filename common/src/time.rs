//! Points in time, and the clock that gives them on real sockets.

use std::fmt;
use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A point in Unix time, to the nanosecond. It is stored as seconds with six decimals.
///
/// Subtracting a later time gives zero; [`Timestamp::seconds_since`] keeps the sign.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Timestamp(i64);

impl Timestamp {
    /// Later than any other time.
    pub const NEVER: Self = Self(i64::MAX);

    /// The time `nanos` nanoseconds after the Unix epoch.
    pub const fn from_nanos(nanos: i64) -> Self {
        Self(nanos)
    }

    /// The time `micros` microseconds after the Unix epoch.
    pub const fn from_micros(micros: i64) -> Self {
        Self(micros.saturating_mul(1_000))
    }

    /// The time `seconds` after the Unix epoch.
    pub const fn from_secs(seconds: i64) -> Self {
        Self(seconds.saturating_mul(1_000_000_000))
    }

    /// Nanoseconds since the Unix epoch.
    pub const fn nanos(self) -> i64 {
        self.0
    }

    /// Whole microseconds since the Unix epoch.
    pub const fn micros(self) -> i64 {
        self.0.div_euclid(1_000)
    }

    /// This time to the precision of the stored files.
    #[doc(hidden)]
    pub const fn whole_micros(self) -> Self {
        Self::from_micros(self.micros())
    }

    /// Seconds from `earlier` to this time; negative if it is in fact later.
    pub fn seconds_since(self, earlier: Self) -> f64 {
        self.0.saturating_sub(earlier.0) as f64 / 1e9
    }

    /// This time moved by `seconds`, which may be negative.
    pub fn shifted(self, seconds: f64) -> Self {
        Self(self.0.saturating_add((seconds * 1e9).round() as i64))
    }
}

/// The earliest of several deadlines, of which any may be unset.
#[inline]
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Timestamp>>) -> Option<Timestamp> {
    // This runs several times for each packet, and `flatten().min()` is not unrolled.
    let (mut first, mut is_set) = (Timestamp::NEVER, false);
    for deadline in deadlines {
        first = first.min(deadline.unwrap_or(Timestamp::NEVER));
        is_set |= deadline.is_some();
    }
    is_set.then_some(first)
}

#[inline]
fn nanos_of(duration: Duration) -> i64 {
    i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Timestamp {
    type Output = Self;
    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos_of(duration)))
    }
}

impl AddAssign<Duration> for Timestamp {
    #[inline]
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;
    #[inline]
    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(nanos_of(duration)))
    }
}

impl Sub for Timestamp {
    type Output = Duration;
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0).max(0) as u64)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.0 < 0 { "-" } else { "" };
        let micros = self.micros().unsigned_abs();
        write!(f, "{sign}{}.{:06}", micros / 1_000_000, micros % 1_000_000)
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.micros() as f64 / 1e6)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let seconds = f64::deserialize(deserializer)?;
        if !(0.0..9e9).contains(&seconds) {
            let cause = format!("{seconds} is not a Unix time in seconds");
            return Err(serde::de::Error::custom(cause));
        }
        Ok(Self::from_micros((seconds * 1e6).round() as i64))
    }
}

/// Durations in the unit that stored files use.
pub trait Millis {
    /// This duration in milliseconds, to the microsecond.
    fn millis(self) -> f64;
}

impl Millis for Duration {
    fn millis(self) -> f64 {
        self.as_micros() as f64 / 1e3
    }
}

/// The monotonic clock, tied to Unix time once, so that a step of the system's clock cannot bend a log.
#[derive(Debug, Clone, Copy)]
pub struct Clock {
    /// Unix time less monotonic time, in nanoseconds.
    offset: i64,
}

impl Clock {
    /// Ties the monotonic clock to the present Unix time.
    pub fn start() -> Self {
        Self {
            offset: wall_clock_offset(),
        }
    }

    /// The present time.
    pub fn now(&self) -> Timestamp {
        Timestamp(read(ClockId::CLOCK_MONOTONIC) + self.offset)
    }

    /// What to add, in nanoseconds, to a recent wall-clock time (a kernel timestamp) to put it on this clock.
    pub fn wall_clock_correction(&self) -> i64 {
        self.offset - wall_clock_offset()
    }

    /// A recent timestamp of the kernel's on this clock.
    pub fn at_wall_time(&self, wall: Duration) -> Timestamp {
        Timestamp(nanos_of(wall) + self.wall_clock_correction())
    }

    /// `time` as a reading of `CLOCK_MONOTONIC`.
    pub fn monotonic(&self, time: Timestamp) -> Duration {
        time - Timestamp(self.offset)
    }

    /// A name that two processes share if, and only if, they read the same machine's clock.
    pub fn identity(&self) -> Option<String> {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        Some(format!("{:016x}", crate::Seed(0).derive(boot.trim()).0))
    }
}

fn read(clock: ClockId) -> i64 {
    let time = clock_gettime(clock).expect("Linux always has the monotonic and real-time clocks");
    nanos_of(time.into())
}

/// Wall-clock time less monotonic time, read again if the thread was held up between the readings.
fn wall_clock_offset() -> i64 {
    const TIGHT_NANOS: i64 = 5_000;
    let mut best = (i64::MAX, 0);
    for _ in 0..4 {
        let before = read(ClockId::CLOCK_MONOTONIC);
        let wall = read(ClockId::CLOCK_REALTIME);
        let gap = read(ClockId::CLOCK_MONOTONIC) - before;
        best = best.min((gap, wall - before - gap / 2));
        if gap < TIGHT_NANOS {
            break;
        }
    }
    best.1
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn prints_six_decimals() {
        let time = Timestamp::from_nanos(1_389_021_898_006_662_999);
        assert_eq!(time.to_string(), "1389021898.006662");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn json_keeps_every_microsecond(micros in 0..4_000_000_000_000_000i64) {
            let time = Timestamp::from_micros(micros);
            let json = serde_json::to_string(&time).unwrap();
            prop_assert_eq!(serde_json::from_str::<Timestamp>(&json).unwrap(), time);
        }
    }
}
