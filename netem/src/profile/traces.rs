//! Files that drive a link: Mahimahi's capacity traces, and traces of loss.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::text::{self, Lines};
use rtpbed_common::{Bitrate, DataSize, InputError};

use super::{MTU, Result};

const MAX_LINES: usize = 20_000_000;

/// Reads a file of one entry a line, but for blank lines and comments after `#`.
fn read_entries<T>(
    path: &Path,
    parse: impl Fn(&str, Option<&T>) -> Result<T, String>,
) -> Result<Vec<T>> {
    let (mut lines, mut entries) = (Lines::open(path)?.at_most(MAX_LINES), Vec::new());
    while let Some(line) = lines.next_line()? {
        let text = text::content(&line.text, &['#']);
        if !text.is_empty() {
            entries.push(parse(text, entries.last()).map_err(|cause| line.error(cause))?);
        }
    }
    match entries.is_empty() {
        true => Err(InputError::file(path, "the trace is empty")),
        false => Ok(entries),
    }
}

/// Reads a whole number, also as NumPy writes one: `5.0` or `5.0e+00`.
fn whole(text: &str) -> Option<u32> {
    text.parse().ok().or_else(|| {
        let number: f64 = text.parse().ok()?;
        Some(number as u32).filter(|whole| f64::from(*whole) == number)
    })
}

/// Reads a line for each packet: 1 if it is lost, 0 if not.
pub(super) fn read_losses(path: &Path) -> Result<Arc<[bool]>> {
    let parse = |text: &str, _: Option<&bool>| match whole(text) {
        Some(lost @ 0..=1) => Ok(lost == 1),
        _ => Err(format!("`{text}` is not 0 (delivered) or 1 (lost)")),
    };
    Ok(read_entries(path, parse)?.into())
}

/// The milliseconds at which one MTU may leave. The last one is also the period with which it repeats.
///
/// Delivery opportunities are numbered from 0, and on through the repeats.
#[derive(Debug, PartialEq)]
pub(crate) struct CapacityTrace(Vec<u32>);

impl CapacityTrace {
    pub(super) fn read(path: &Path) -> Result<Self> {
        let parse = |text: &str, before: Option<&u32>| match (whole(text), before) {
            (Some(time), Some(before)) if time < *before => {
                Err(format!("times must not fall, but {time} follows {before}"))
            }
            (Some(time), _) => Ok(time),
            (None, _) => Err(format!(
                "`{text}` is not a whole number of milliseconds from the start"
            )),
        };
        let trace = Self(read_entries(path, parse)?);
        match trace.period_ms() {
            0 => Err(InputError::file(path, "the trace must last beyond 0 ms")),
            _ => Ok(trace),
        }
    }

    fn period_ms(&self) -> u64 {
        self.0.last().map_or(0, |last| u64::from(*last))
    }

    pub(crate) fn mean_rate(&self) -> Bitrate {
        let bytes = DataSize::from_bytes(self.0.len() as u64 * MTU.bytes());
        bytes / Duration::from_millis(self.period_ms())
    }

    /// The time of an opportunity.
    pub(crate) fn time_of(&self, opportunity: u64) -> Duration {
        let (round, index) = (
            opportunity / self.0.len() as u64,
            opportunity % self.0.len() as u64,
        );
        Duration::from_millis(round * self.period_ms() + u64::from(self.0[index as usize]))
    }

    /// The first opportunity at `time` or later.
    pub(crate) fn first_from(&self, time: Duration) -> u64 {
        let millis = time.as_nanos().div_ceil(1_000_000) as u64;
        // A round's last opportunities fall on the instant at which the next one starts.
        let round = millis.saturating_sub(1) / self.period_ms();
        let within = millis - round * self.period_ms();
        let index = self.0.partition_point(|time| u64::from(*time) < within);
        round * self.0.len() as u64 + index as u64
    }
}
