//! Mahimahi's traces: a line for each millisecond at which one MTU may leave.

use std::time::Duration;

use super::Rows;
use crate::{Bitrate, DataSize, InputError, text};

/// What one delivery opportunity carries.
pub const OPPORTUNITY: DataSize = DataSize::from_bytes(1_500);
const MAX_LINES: usize = 20_000_000;

/// The milliseconds at which one MTU may leave. The last one is also the period with which it repeats.
///
/// Delivery opportunities are numbered from 0, and on through the repeats.
#[derive(Debug, Clone, PartialEq)]
pub struct Opportunities(Vec<u32>);

impl Opportunities {
    pub(super) fn read(rows: Rows<'_>) -> Result<Self, InputError> {
        let (path, mut times) = (rows.path, Vec::new());
        let last_line = rows.each(MAX_LINES, |row| {
            let cell = text::content(row, &['#']);
            match (text::whole_count(cell), times.last()) {
                (Some(time), Some(before)) if time < *before => {
                    return Err(format!("times must not fall, but {time} follows {before}"));
                }
                (Some(time), _) => times.push(time),
                (None, _) => {
                    return Err(format!(
                        "`{cell}` is not a whole number of milliseconds from the start"
                    ));
                }
            }
            Ok(())
        })?;
        let trace = Self(times);
        match trace.period_ms() {
            0 => Err(InputError::line(
                path,
                last_line,
                "the trace must last beyond 0 ms",
            )),
            _ => Ok(trace),
        }
    }

    fn period_ms(&self) -> u64 {
        self.0.last().map_or(0, |last| u64::from(*last))
    }

    /// The time after which it repeats.
    pub fn period(&self) -> Duration {
        Duration::from_millis(self.period_ms())
    }

    /// The mean over that time.
    pub fn mean_rate(&self) -> Bitrate {
        DataSize::from_bytes(self.0.len() as u64 * OPPORTUNITY.bytes()) / self.period()
    }

    /// The mean from `from` until `to`, which is later.
    pub fn rate_between(&self, from: Duration, to: Duration) -> Bitrate {
        let opportunities = self.first_from(to) - self.first_from(from);
        DataSize::from_bytes(opportunities * OPPORTUNITY.bytes()) / (to - from)
    }

    /// The time of an opportunity.
    pub fn time_of(&self, opportunity: u64) -> Duration {
        let count = self.0.len() as u64;
        let (round, index) = (opportunity / count, opportunity % count);
        Duration::from_millis(round * self.period_ms() + u64::from(self.0[index as usize]))
    }

    /// The first opportunity at `time` or later.
    pub fn first_from(&self, time: Duration) -> u64 {
        let millis = time.as_nanos().div_ceil(1_000_000) as u64;
        // A round's last opportunities fall on the instant at which the next one starts.
        let round = millis.saturating_sub(1) / self.period_ms();
        let within = millis - round * self.period_ms();
        let index = self.0.partition_point(|time| u64::from(*time) < within);
        round * self.0.len() as u64 + index as u64
    }
}
