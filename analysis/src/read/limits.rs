//! What bounds the time and the memory that a file can take. `docs/input.md` states each limit.

use std::time::Duration;

use rtpbed_common::Timestamp;

use crate::window::{MAX_SPAN, Window};

/// The longest that the streams of one file may last, added together.
pub(super) const MAX_TOTAL_SPAN: Duration = Duration::from_secs(30 * 86_400);
/// The most streams that one file may hold.
pub(super) const MAX_STREAMS: usize = 4_096;
/// The most packets or rows in one file.
const MAX_RECORDS: usize = 250_000_000;
/// The most lines or blocks in a row that hold no packet or row.
const MAX_GAP: usize = 1_000_000;
/// Beyond this many records, those of a stream or table are at least [`MIN_SPACING`] apart in the mean.
const MAX_BURST: usize = 1_000_000;
const MIN_SPACING: Duration = Duration::from_nanos(100);

/// The count of one file's packets or rows, and of what lies between them.
#[derive(Debug, Default)]
pub(super) struct Tally {
    pub(super) records: usize,
    gap: usize,
}

impl Tally {
    /// Counts a packet or a row.
    pub(super) fn record(&mut self) -> Result<(), String> {
        (self.records, self.gap) = (self.records + 1, 0);
        match self.records > MAX_RECORDS {
            true => Err(format!(
                "there are more than {MAX_RECORDS} records; split the file"
            )),
            false => Ok(()),
        }
    }

    /// Counts a line or a block, before it is known whether it holds a record.
    pub(super) fn step(&mut self) -> Result<(), String> {
        self.gap += 1;
        match self.gap > MAX_GAP {
            true => Err(format!("{MAX_GAP} lines or blocks in a row hold no record")),
            false => Ok(()),
        }
    }
}

/// Refuses `count` records in `span` if no network is that fast, as when one is repeated without end.
#[inline]
pub(super) fn check_density(span: Window, count: usize) -> Result<(), String> {
    match count > MAX_BURST && span.length() < MIN_SPACING * (count - MAX_BURST) as u32 {
        true => Err(format!(
            "{count} records within {:?} are more than any network carries",
            span.length()
        )),
        false => Ok(()),
    }
}

/// Makes `span` reach `time`, unless it would then be longer than [`MAX_SPAN`].
#[inline]
pub(super) fn widen(span: &mut Window, time: Timestamp) -> Result<(), String> {
    let other = if time < span.from { span.to } else { span.from };
    *span = Window::new(span.from.min(time), span.to.max(time));
    match span.to > span.from + MAX_SPAN {
        true => Err(format!(
            "the time {time} is more than 7 days from {other}, which came before; one of them is wrong"
        )),
        false => Ok(()),
    }
}
