//! Traces that are rows of a time and a rate, perhaps among other columns.

use std::time::Duration;

use super::columns::Columns;
use super::header::Header;
use super::{Hints, MAX_LINES, Purpose, Rows, Step, Steps, calendar, end_of, number};
use crate::settings::Value;
use crate::text::fields::{self, UNIX_TIMES};
use crate::{Bitrate, InputError, Timestamp};

/// No link that carries media is slower than this, but files in Mbit/s and kbit/s have such numbers.
const MIN_MEAN: Bitrate = Bitrate::from_kbps(1.0);
/// Nobody measures a link so seldom, but times in milliseconds look so.
const LONG_STEP: Duration = Duration::from_secs(100);

pub(super) fn read(
    rows: Rows<'_>,
    hints: Hints<'_>,
    warnings: &mut Vec<String>,
) -> Result<Steps, InputError> {
    let (path, first_line) = (rows.path, rows.first.0);
    let at_first = |cause: String| InputError::line(path, first_line, cause);
    // Only the first row tells whether a heading names the columns, or is a title.
    let names = rows.headings.iter().map(|(_, text)| text.as_str());
    let (columns, doubt) = Columns::choose(names, &rows.first.1, hints).map_err(at_first)?;
    warnings.extend(doubt.map(|doubt| at_first(doubt).to_string()));
    let headings = Vec::from_iter(
        rows.headings
            .iter()
            .map(|(line, text)| (*line, columns.narrow(text))),
    );
    let mut header = Header {
        rate_first: columns.puts_rate_first(),
        ..Header::default()
    };
    for (line, heading) in &headings {
        header
            .read(heading)
            .map_err(|cause| InputError::line(path, *line, cause))?;
    }
    if header
        .rate_unit
        .zip(hints.unit)
        .is_some_and(|(stated, given)| stated != given)
    {
        let cause = format!(
            "the header above gives the rates another unit than {} does",
            hints.unit_option()
        );
        match hints.purpose {
            Purpose::Capacity => return Err(at_first(cause)),
            // One setting may serve a folder of files, of which only some name their unit.
            Purpose::Link => warnings.push(at_first(cause + "; the header's is used").to_string()),
        }
    }
    header.rate_unit = header.rate_unit.or(hints.unit);

    let (mut steps, mut clock) = (Vec::new(), Clock::default());
    let (mut points, has_semicolons) = (Points::default(), rows.first.1.contains(';'));
    rows.each(MAX_LINES, |row| {
        let mut cells = columns.cells(row)?;
        cells.rotate_left(header.rate_first.into());
        let [time, cell] = cells;
        if time.contains(',') {
            fields::refuse_thousands(cell, '.')?;
        }
        points.note(cell);
        let step = Step::new(
            clock.read(time, header.time_unit)?,
            rate(cell, header.rate_unit, hints)?,
        );
        admit(&mut steps, step, |step| step.time)
    })?;
    if let Some(doubt) = points.doubt(has_semicolons) {
        match hints.purpose {
            Purpose::Link => return Err(at_first(doubt)),
            Purpose::Capacity => warnings.push(at_first(doubt).to_string()),
        }
    }
    let end = end_of(steps.iter().map(|step| step.time));
    let trace = Steps { steps, end };
    let (mean, option) = (trace.mean(), hints.unit_option());
    if mean == Bitrate::ZERO {
        return Err(at_first("every rate from here on is zero".into()));
    }
    if mean < MIN_MEAN && header.rate_unit.is_none() && hints.purpose == Purpose::Capacity {
        let mean = mean.bps();
        return Err(at_first(format!(
            "its rates have no unit, and in bit/s their mean would be {mean:.1}; give {option} mbit, kbit or bit"
        )));
    }
    for (line, heading) in headings {
        let doubt = header.doubt(&heading);
        warnings.extend(doubt.map(|doubt| InputError::line(path, line, doubt).to_string()));
    }
    let is_sparse = trace.steps.len() > 9 && trace.length() >= LONG_STEP * trace.steps.len() as u32;
    if is_sparse && header.time_unit.is_none() {
        let doubt = "the times are read as seconds; if they are milliseconds, add a header such as `time_ms,rate`";
        warnings.push(at_first(doubt.into()).to_string());
    }
    if clock.first_date.is_some() && hints.purpose == Purpose::Capacity {
        warnings.push(at_first("this row is taken to be the start of the run".into()).to_string());
    }
    Ok(trace)
}

fn rate(cell: &str, unit: Option<Bitrate>, hints: Hints<'_>) -> Result<Bitrate, String> {
    let Some(count) = number(cell) else {
        fields::refuse_thousands(cell, ',')?;
        return Bitrate::parse(cell);
    };
    if unit.is_none() && count != 0.0 && hints.purpose == Purpose::Link {
        return Err(format!(
            "the rate `{cell}` has no unit; set trace_unit to bit, kbit, mbit or gbit"
        ));
    }
    match count * unit.map_or(1.0, Bitrate::bps) {
        bps @ 0.0..=1e12 => Ok(Bitrate::from_bps(bps)),
        _ => Err(format!("`{cell}` is not a rate of 0 to 1000gbit")),
    }
}

/// What a column's rates show of whether a point sets their thousands apart, as in `2.400` beside `900`.
#[derive(Debug, Default)]
struct Points {
    /// What is wrong with the first that may have such a point.
    suspect: Option<String>,
    has_decimals: bool,
    /// Three fixed decimals would have made it `900.000`.
    has_whole: bool,
}

impl Points {
    fn note(&mut self, cell: &str) {
        match fields::refuse_thousands(cell, '.') {
            Err(cause) => _ = self.suspect.get_or_insert(cause),
            Ok(()) if cell.contains('.') => self.has_decimals = true,
            Ok(()) => self.has_whole |= cell.len() == 3 && number(cell).is_some(),
        }
    }

    /// Semicolons between cells come with the countries that write numbers so.
    fn doubt(self, has_semicolons: bool) -> Option<String> {
        self.suspect
            .filter(|_| !self.has_decimals && (self.has_whole || has_semicolons))
    }
}

/// Adds `step` to `steps`. Of equal times the last counts.
pub(super) fn admit<T>(
    steps: &mut Vec<T>,
    step: T,
    time: fn(&T) -> Timestamp,
) -> Result<(), String> {
    const YEAR: Duration = Duration::from_secs(365 * 86_400);
    if steps
        .last()
        .is_some_and(|before| time(before) > time(&step))
    {
        return Err("the time is earlier than the one before it".into());
    }
    if steps
        .last()
        .is_some_and(|before| time(&step) - time(before) > YEAR)
    {
        return Err("the time is more than a year after the one before it".into());
    }
    steps.pop_if(|before| time(before) == time(&step));
    steps.push(step);
    Ok(())
}

/// Reads a column of times. Dates count from the first of them.
#[derive(Debug, Default)]
pub(super) struct Clock {
    first_date: Option<Timestamp>,
}

impl Clock {
    pub(super) fn read(&mut self, cell: &str, unit: Option<Duration>) -> Result<Timestamp, String> {
        let start = Timestamp::default();
        if let Some(date) = calendar::read(cell).transpose()? {
            let first = *self.first_date.get_or_insert(date);
            return (date >= first)
                .then(|| start + (date - first))
                .ok_or("the time is earlier than the one before it".into());
        }
        let stated = unit
            .zip(number(cell))
            .map(|(unit, count)| unit.as_secs_f64() * count);
        // Unix times are told by their size, and keep all their digits that way.
        match stated.filter(|s| (0.0..UNIX_TIMES.seconds_since(start)).contains(s)) {
            Some(seconds) => Ok(start + Duration::from_secs_f64(seconds)),
            None if unit.is_some_and(|unit| unit != Duration::from_secs(1)) && stated.is_none() => {
                Err(format!("`{cell}` is not a time in the header's unit"))
            }
            None => fields::time(cell),
        }
    }
}
