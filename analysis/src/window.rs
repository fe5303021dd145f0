//! Stretches of time, and bytes counted in the 200 ms intervals of RFC 8868.

use std::ops::Range;
use std::time::Duration;

use rtpbed_common::Timestamp;

/// The longest that one stream or table may last. It bounds the number of intervals, and so the memory.
pub(crate) const MAX_SPAN: Duration = Duration::from_secs(7 * 86_400);
/// The interval at which rates are measured.
pub(crate) const INTERVAL: Duration = Duration::from_millis(200);
/// The number of those intervals in a second.
pub(crate) const PER_SECOND: i64 = 5;

const INTERVAL_NANOS: i64 = INTERVAL.as_nanos() as i64;

/// The times from `from` up to, but not including, `to`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Window {
    pub(crate) from: Timestamp,
    pub(crate) to: Timestamp,
}

impl Window {
    /// All of time.
    pub(crate) const ALL: Self = Self::new(Timestamp::from_nanos(i64::MIN), Timestamp::NEVER);

    pub(crate) const fn new(from: Timestamp, to: Timestamp) -> Self {
        Self { from, to }
    }

    /// The window between two times after `origin`. An end that is left out is open.
    pub(crate) fn after(origin: Timestamp, from: Option<Duration>, to: Option<Duration>) -> Self {
        let from = from.map_or(Self::ALL.from, |from| origin + from);
        Self::new(from, to.map_or(Self::ALL.to, |to| origin + to))
    }

    /// The shortest window that holds all of `windows`.
    pub(crate) fn around(windows: impl IntoIterator<Item = Self>) -> Option<Self> {
        let join = |a: Self, b: Self| Self::new(a.from.min(b.from), a.to.max(b.to));
        windows.into_iter().reduce(join)
    }

    /// From the first of `items`, which are in order of time, to the last.
    pub(crate) fn spanning<T>(items: &[T], time: impl Fn(&T) -> Timestamp) -> Option<Self> {
        Some(Self::new(time(items.first()?), time(items.last()?)))
    }

    /// What lies in both windows. It may be empty.
    pub(crate) fn and(self, other: Self) -> Self {
        let from = self.from.max(other.from);
        Self::new(from, self.to.min(other.to).max(from))
    }

    pub(crate) fn length(self) -> Duration {
        self.to - self.from
    }

    pub(crate) fn is_empty(self) -> bool {
        self.to <= self.from
    }

    pub(crate) fn contains(self, time: Timestamp) -> bool {
        (self.from..self.to).contains(&time)
    }

    /// Those of `items`, which are in order of time, that lie in the window.
    pub(crate) fn slice<T>(self, items: &[T], time: impl Fn(&T) -> Timestamp) -> &[T] {
        let items = &items[items.partition_point(|item| time(item) < self.from)..];
        &items[..items.partition_point(|item| time(item) < self.to)]
    }
}

/// Milliseconds from `earlier` to `later`, with their sign.
pub(crate) fn millis(later: Timestamp, earlier: Timestamp) -> f64 {
    later.nanos().saturating_sub(earlier.nanos()) as f64 / 1e6
}

/// The 200 ms intervals of a run, numbered from its start.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Grid {
    pub(crate) origin: Timestamp,
}

impl Grid {
    /// The interval that holds `time`.
    pub(crate) fn index(self, time: Timestamp) -> i64 {
        let nanos = time.nanos().saturating_sub(self.origin.nanos());
        nanos.div_euclid(INTERVAL_NANOS)
    }

    /// When interval `index` begins.
    pub(crate) fn start(self, index: i64) -> Timestamp {
        let nanos = index.saturating_mul(INTERVAL_NANOS);
        Timestamp::from_nanos(self.origin.nanos().saturating_add(nanos))
    }

    /// The time that the intervals `range` cover.
    pub(crate) fn window(self, range: &Range<i64>) -> Window {
        Window::new(self.start(range.start), self.start(range.end))
    }

    /// The intervals that lie wholly in `window`.
    pub(crate) fn within(self, window: Window) -> Range<i64> {
        let first = self.index(window.from - Duration::from_nanos(1)) + 1;
        first..self.index(window.to).max(first)
    }

    /// `time` in seconds from the start of the run.
    pub(crate) fn seconds(self, time: Timestamp) -> f64 {
        time.seconds_since(self.origin)
    }
}

/// Bytes in each interval of a [`Grid`], from the first that has any to the last.
#[derive(Debug, Clone, Default)]
pub(crate) struct Bins {
    first: i64,
    bytes: Vec<f64>,
}

impl Bins {
    /// Counts sizes, which come in order of time, at their times.
    pub(crate) fn of(grid: Grid, sizes: impl IntoIterator<Item = (Timestamp, f64)>) -> Self {
        let mut bins = Self::default();
        for (time, bytes) in sizes {
            bins.add(grid.index(time), bytes);
        }
        bins
    }

    /// Spreads the growth of a running total evenly over the time between its readings.
    pub(crate) fn of_totals(
        grid: Grid,
        start: Timestamp,
        totals: impl IntoIterator<Item = (Timestamp, f64)>,
    ) -> Self {
        let mut bins = Self::default();
        let mut before = (start, 0.0);
        for (time, total) in totals {
            before.0 = before.0.max(time - MAX_SPAN);
            let (step, growth) = (Window::new(before.0, time), (total - before.1).max(0.0));
            if step.is_empty() {
                bins.add(grid.index(time), growth);
            } else {
                for index in grid.index(step.from)..=grid.index(step.to) {
                    let part = grid.window(&(index..index + 1)).and(step).length();
                    bins.add(index, growth * part.div_duration_f64(step.length()));
                }
            }
            before = (time, total);
        }
        bins
    }

    fn add(&mut self, index: i64, bytes: f64) {
        if self.bytes.is_empty() {
            self.first = index;
        }
        let at = (index - self.first).max(0) as usize;
        if at >= self.bytes.len() {
            self.bytes.resize(at + 1, 0.0);
        }
        self.bytes[at] += bytes;
    }

    /// These bytes and `other`'s, over the intervals that these cover and the minute after.
    pub(crate) fn plus(mut self, other: &Self) -> Self {
        let end = self.first + self.bytes.len() as i64 + 60 * PER_SECOND;
        for (index, bytes) in (other.first..end).zip(&other.bytes) {
            self.add(index, *bytes);
        }
        self
    }

    /// The bytes in the intervals `range`.
    pub(crate) fn bytes(&self, range: Range<i64>) -> f64 {
        let place = |index: i64| (index - self.first).clamp(0, self.bytes.len() as i64) as usize;
        let from = place(range.start);
        let bins = &self.bytes[from..place(range.end).max(from)];
        bins.iter().fold(0.0, |sum, bytes| sum + bytes)
    }

    /// The mean rate over the intervals `range`, in bits per second.
    pub(crate) fn bps(&self, range: Range<i64>) -> f64 {
        let intervals = (range.end - range.start) as f64;
        self.bytes(range) * 8.0 * PER_SECOND as f64 / intervals
    }
}

/// Cuts `range` into pieces of `length` intervals, leaving out a shorter last one.
pub(crate) fn pieces(range: Range<i64>, length: i64) -> impl Iterator<Item = Range<i64>> + Clone {
    let count = (range.end - range.start) / length;
    (0..count).map(move |n| range.start + n * length..range.start + (n + 1) * length)
}
