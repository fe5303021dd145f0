//! Measurements that drive a link or describe one: traces of bandwidth, in every format, and of delay.

mod calendar;
mod columns;
mod delay;
mod header;
mod json;
mod mahimahi;
mod table;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::time::Duration;

use crate::settings::Value;
use crate::text::{self, Lines, fields};
use crate::{Bitrate, DataSize, InputError, Ratio, Timestamp};

pub use delay::{Delays, read_delays};
pub use mahimahi::{OPPORTUNITY, Opportunities};

/// Drive tests have some dozens of columns.
type Fields<'a> = fields::Cells<'a, 64>;

const MAX_LINES: usize = 1_000_000;
const MAX_JSON: DataSize = DataSize::from_bytes(64 << 20);

/// What 1 stands for in a column of rates.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct RateUnit(pub Bitrate);

impl Value for RateUnit {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let unit = Bitrate::parse(&format!("1{text}")).ok();
        let unit = unit.filter(|_| text.starts_with(char::is_alphabetic));
        unit.map(Self).ok_or("write bit, kbit, mbit or gbit".into())
    }

    fn show(&self) -> String {
        self.0.show().trim_start_matches('1').to_owned()
    }
}

/// Who reads a trace.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A link's `trace`, for which nothing is guessed.
    Link,
    /// `--capacity`, whose bare rates are bit/s and whose first two columns count unless others are named.
    Capacity,
}

/// What the user has said of a file.
#[derive(Debug, Clone, Copy)]
pub struct Hints<'a> {
    /// Who reads it.
    pub purpose: Purpose,
    /// The unit of its bare rates.
    pub unit: Option<Bitrate>,
    /// The name of its column of rates, or that column's place from 1.
    pub column: Option<&'a str>,
}

impl Hints<'_> {
    fn unit_option(&self) -> &'static str {
        match self.purpose {
            Purpose::Link => "trace_unit",
            Purpose::Capacity => "--capacity-unit",
        }
    }

    fn column_option(&self) -> &'static str {
        match self.purpose {
            Purpose::Link => "trace_column",
            Purpose::Capacity => "--capacity-column",
        }
    }
}

/// What holds from one time until the next.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Step {
    /// When it begins: a Unix time, or else a time from zero.
    pub time: Timestamp,
    /// The capacity.
    pub rate: Bitrate,
    /// The random loss.
    pub loss: Ratio,
    /// The round trip, where the file gives one.
    pub round_trip: Option<Duration>,
}

impl Step {
    fn new(time: Timestamp, rate: Bitrate) -> Self {
        Self {
            time,
            rate,
            loss: Ratio::ZERO,
            round_trip: None,
        }
    }
}

/// Rates over time. There is at least one, and their times rise.
#[derive(Debug, Clone, PartialEq)]
pub struct Steps {
    /// Each change.
    pub steps: Vec<Step>,
    /// When the last one ends.
    pub end: Timestamp,
}

impl Steps {
    /// How long the trace lasts.
    pub fn length(&self) -> Duration {
        self.end - self.steps[0].time
    }

    /// The mean over its time.
    pub fn mean(&self) -> Bitrate {
        let ends = self
            .steps
            .iter()
            .skip(1)
            .map(|step| step.time)
            .chain([self.end]);
        let bits = self
            .steps
            .iter()
            .zip(ends)
            .map(|(step, end)| step.rate.bps() * (end - step.time).as_secs_f64());
        Bitrate::from_bps(bits.sum::<f64>() / self.length().as_secs_f64())
    }
}

/// A trace of bandwidth.
#[derive(Debug, Clone, PartialEq)]
pub enum Bandwidth {
    /// Mahimahi's.
    Opportunities(Opportunities),
    /// Any other.
    Steps(Steps),
}

/// Reads a trace of bandwidth. Its content tells its format.
pub fn read_bandwidth(
    path: &Path,
    hints: Hints<'_>,
    warnings: &mut Vec<String>,
) -> Result<Bandwidth, InputError> {
    let mut file = text::open(path)?;
    let is_json = text::is_json(&mut file, path)?;
    let lines = Lines::new(path, file)?;
    if is_json {
        return json::read(path, &lines.into_text(MAX_JSON)?).map(Bandwidth::Steps);
    }
    let rows = Rows::new(path, lines)?;
    let names_rate = |line: &str| {
        !header::attach_units(line).contains(' ') && header::Name::new(line).is_bit_rate()
    };
    if let Some((line, name)) = rows
        .headings
        .last()
        .filter(|(_, name)| rows.is_one_column() && names_rate(name))
    {
        let cause = format!(
            "`{name}` names rates, but one column is read as Mahimahi's times; add a column of times"
        );
        return Err(InputError::line(path, *line, cause));
    }
    match rows.is_one_column() {
        true => Opportunities::read(rows).map(Bandwidth::Opportunities),
        false => table::read(rows, hints, warnings).map(Bandwidth::Steps),
    }
}

/// A text file that has been read as far as its first row of numbers.
struct Rows<'a> {
    path: &'a Path,
    /// The titles and column names above that, each with its line.
    headings: Vec<(usize, String)>,
    first: (usize, String),
    rest: Lines,
}

impl<'a> Rows<'a> {
    fn new(path: &'a Path, lines: Lines) -> Result<Self, InputError> {
        let (mut rest, mut headings) = (lines.at_most(MAX_LINES), Vec::new());
        while let Some(line) = rest.next_line()? {
            let Some(cells) = fields::content(&line.text).map(fields::before_comment) else {
                continue;
            };
            let row = (line.number, cells.to_owned());
            if headings.len() == fields::MAX_HEADINGS || !is_heading(cells) {
                return Ok(Self {
                    path,
                    headings,
                    first: row,
                    rest,
                });
            }
            headings.push(row);
        }
        let line = headings.last().map_or(1, |(number, _)| *number);
        Err(InputError::line(path, line, "the trace is empty"))
    }

    fn is_one_column(&self) -> bool {
        let cells = Fields::split(&self.first.1, 2);
        cells.all().iter().filter(|cell| !cell.is_empty()).count() < 2
    }

    /// Gives each row to `take`, and names the line of one that it refuses. Returns the last row's line.
    fn each(
        self,
        max_lines: usize,
        mut take: impl FnMut(&str) -> Result<(), String>,
    ) -> Result<usize, InputError> {
        let (mut last, mut lines) = (self.first.0, self.rest.at_most(max_lines));
        take(&self.first.1).map_err(|cause| InputError::line(self.path, last, cause))?;
        while let Some(line) = lines.next_line()? {
            if let Some(cells) = fields::content(&line.text).map(fields::before_comment) {
                take(cells).map_err(|cause| line.error(cause))?;
                last = line.number;
            }
        }
        Ok(last)
    }
}

/// Whether a line is a title or column names. A title may have numbers among its words, as in `Route 7, 2 March`.
fn is_heading(line: &str) -> bool {
    let is_word = |word: &&str| word.len() > 1 && word.chars().all(char::is_alphabetic);
    let first_cell = line.split([',', ';', '\t']).next().unwrap_or(line);
    let is_prose = first_cell
        .trim_matches('"')
        .split(' ')
        .next()
        .is_some_and(|word| is_word(&word))
        && first_cell.split(' ').count() > 1
        && line
            .split([' ', ',', ';', '\t', '"', ':'])
            .filter(is_word)
            .count()
            > 1;
    // A line of units may have dashes alone.
    is_prose || fields::is_heading(line, 2) || !line.contains(char::is_alphanumeric)
}

/// When a trace ends whose steps begin at `times`: the last lasts as long as the one before, or else a second.
fn end_of(mut times: impl DoubleEndedIterator<Item = Timestamp>) -> Timestamp {
    let last = times.next_back().unwrap_or_default();
    last + times
        .next_back()
        .map_or(Duration::from_secs(1), |before| last - before)
}

/// The two cells of a row that has just two.
fn pair(text: &str) -> Option<[&str; 2]> {
    let fields = Fields::split(text, 2);
    let filled = fields.all().iter().filter(|field| !field.is_empty());
    Vec::from_iter(filled.copied()).try_into().ok()
}

/// Reads a number with a decimal point, or with a comma that cannot be one of thousands.
fn number(cell: &str) -> Option<f64> {
    fields::refuse_thousands(cell, ',').ok()?;
    f64::parse(&cell.replace(',', ".")).ok()
}
