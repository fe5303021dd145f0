//! NTP timestamps as RTCP carries them (RFC 3550, section 4).

use std::time::Duration;

use crate::Timestamp;

const UNIX_EPOCH_IN_NTP_SECONDS: i128 = 2_208_988_800;
const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// `time` as a 64-bit NTP timestamp.
pub(super) fn full(time: Timestamp) -> u64 {
    let nanos = i128::from(time.nanos()) + UNIX_EPOCH_IN_NTP_SECONDS * NANOS_PER_SECOND;
    ((nanos << 32) / NANOS_PER_SECOND) as u64
}

/// The middle 32 bits of an NTP timestamp: units of 1/65536 s, wrapping every 18 hours.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct CompactNtp(pub u32);

impl CompactNtp {
    /// `time`, rounded down.
    pub fn at(time: Timestamp) -> Self {
        Self::from_full(full(time))
    }

    pub(super) fn from_full(ntp: u64) -> Self {
        Self((ntp >> 16) as u32)
    }

    /// Seconds from `earlier` to this time, the shorter way round.
    pub fn seconds_since(self, earlier: Self) -> f64 {
        f64::from(self.0.wrapping_sub(earlier.0) as i32) / 65_536.0
    }
}

/// `duration` in units of 1/65536 s.
pub(super) fn to_units(duration: Duration) -> u32 {
    (duration.as_secs_f64() * 65_536.0).round() as u32
}

/// The duration of `units` of 1/65536 s.
pub(super) fn from_units(units: u32) -> Duration {
    Duration::from_secs_f64(f64::from(units) / 65_536.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_example_of_rfc_3550_figure_2() {
        // 10 November 1995, 11:33:25.125 UTC.
        let time = Timestamp::from_micros(816_003_205_125_000);
        assert_eq!(full(time), 0xb44d_b705_2000_0000);
        assert_eq!(CompactNtp::at(time), CompactNtp(0xb705_2000));
        assert_eq!(to_units(Duration::from_millis(5_250)), 0x0005_4000);
    }
}
