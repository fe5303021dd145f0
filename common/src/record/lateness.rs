//! How late a timer-driven task acted: the testbed's measure of its own error.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Timestamp;

/// Buckets to each doubling of the lateness, which makes percentiles right to 1/16.
const SUB_BUCKETS: u64 = 16;
/// A lateness beyond any timer's error.
const STALL: Duration = Duration::from_millis(5);

/// A histogram of lateness in constant memory.
#[derive(Debug, Clone, Default)]
pub struct Lateness {
    buckets: Vec<u64>,
    max_micros: u64,
    over_5ms: u64,
    stalled: Duration,
    last_stall: Timestamp,
}

/// The statistics of a [`Lateness`]. Percentiles are rounded up, by at most a sixteenth.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LatenessSummary {
    /// The number of packets measured.
    pub count: u64,
    /// The median, in microseconds.
    pub p50_us: u64,
    /// The 99th percentile.
    pub p99_us: u64,
    /// The worst case.
    pub max_us: u64,
    /// The number of packets that were more than 5 ms late.
    pub over_5ms: u64,
    /// The time during which such a packet was waiting.
    pub stalled_us: u64,
}

impl Lateness {
    /// Counts one packet that was `due` and left `now`.
    pub fn record(&mut self, due: Timestamp, now: Timestamp) {
        let late = now - due;
        let micros = late.as_micros().min(u32::MAX.into()) as u64;
        let shift = (micros / SUB_BUCKETS).checked_ilog2().unwrap_or(0);
        let bucket = (u64::from(shift) * SUB_BUCKETS + (micros >> shift)) as usize;
        if self.buckets.len() <= bucket {
            self.buckets.resize(bucket + 1, 0);
        }
        self.buckets[bucket] += 1;
        self.max_micros = self.max_micros.max(micros);
        if late > STALL {
            self.over_5ms += 1;
            self.stalled += now - due.max(self.last_stall);
            self.last_stall = now;
        }
    }

    /// The statistics so far, if there was any packet.
    pub fn summary(&self) -> Option<LatenessSummary> {
        let count: u64 = self.buckets.iter().sum();
        let percentile = |percent: u64| {
            let mut seen = 0;
            let bucket = self.buckets.iter().position(|in_bucket| {
                seen += in_bucket;
                seen * 100 >= count * percent
            })? as u64;
            let shift = (bucket / SUB_BUCKETS).saturating_sub(1);
            let top = ((bucket - shift * SUB_BUCKETS + 1) << shift) - 1;
            Some(top.min(self.max_micros))
        };
        Some(LatenessSummary {
            count,
            p50_us: percentile(50)?,
            p99_us: percentile(99)?,
            max_us: self.max_micros,
            over_5ms: self.over_5ms,
            stalled_us: self.stalled.as_micros() as u64,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_at_most_a_sixteenth_too_high() {
        let mut lateness = Lateness::default();
        assert_eq!(lateness.summary(), None);
        (1..=10_000).for_each(|micros| {
            lateness.record(Timestamp::default(), Timestamp::from_micros(micros))
        });
        let summary = lateness.summary().unwrap();
        assert!((5_000..=5_312).contains(&summary.p50_us), "{summary:?}");
        assert!((9_900..=10_000).contains(&summary.p99_us), "{summary:?}");
        assert_eq!((summary.max_us, summary.over_5ms), (10_000, 5_000));
        // Packets that wait at the same time count that time once.
        assert_eq!(summary.stalled_us, 10_000);
    }
}
