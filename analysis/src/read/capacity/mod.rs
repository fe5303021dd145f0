//! The capacity of a link that no run describes: a schedule, or a file of times and rates.

mod header;

use std::path::Path;
use std::time::Duration;

use rtpbed_common::settings::Value;
use rtpbed_common::text::Lines;
use rtpbed_common::{Bitrate, InputError, Origin, Schedule, Timestamp};

use super::fields::{self, Fields, MAX_HEADINGS, UNIX_TIMES};
use header::Header;

const MAX_LINES: usize = 1_000_000;

/// The capacity from each time on, from `--capacity`'s value, for a run that starts at `origin`.
pub(crate) fn read(
    value: &str,
    origin: Timestamp,
    warnings: &mut Vec<String>,
) -> Result<Vec<(Timestamp, Bitrate)>, InputError> {
    match Schedule::<Bitrate>::parse(value) {
        Ok(schedule) => Ok(Vec::from_iter(
            schedule
                .steps()
                .iter()
                .map(|(at, rate)| (origin + *at, *rate)),
        )),
        Err(_) if Path::new(value).exists() => of_file(Path::new(value), origin, warnings),
        Err(cause) => Err(InputError::at(
            Origin::Flag(format!("--capacity {value}")),
            format!("there is no such file, and as a schedule: {cause}"),
        )),
    }
}

fn of_file(
    path: &Path,
    origin: Timestamp,
    warnings: &mut Vec<String>,
) -> Result<Vec<(Timestamp, Bitrate)>, InputError> {
    let mut lines = Lines::open(path)?.at_most(MAX_LINES);
    let (mut steps, mut headings): (Vec<(Timestamp, Bitrate)>, _) = (Vec::new(), Vec::new());
    let mut header = Header::default();
    while let Some(line) = lines.next_line()? {
        let Some(text) = fields::content(&line.text) else {
            continue;
        };
        let cells = fields::before_comment(text);
        if steps.is_empty() && headings.len() < MAX_HEADINGS && fields::is_heading(cells, 2) {
            header.read(cells).map_err(|cause| line.error(cause))?;
            headings.push((line.number, cells.to_owned()));
            continue;
        }
        let (time, rate) = step(cells, header).map_err(|cause| line.error(cause))?;
        let time = match time < UNIX_TIMES && origin >= UNIX_TIMES {
            true => origin + (time - Timestamp::default()),
            false => time,
        };
        if steps.last().is_some_and(|(before, _)| *before > time) {
            return Err(line.error("the time is earlier than the one before it"));
        }
        steps.push((time, rate));
    }
    for (number, heading) in headings {
        let doubt = header.doubt(&heading);
        warnings.extend(doubt.map(|doubt| InputError::line(path, number, doubt).to_string()));
    }
    match steps.is_empty() {
        true => Err(InputError::file(path, "the file has no capacity in it")),
        false => Ok(steps),
    }
}

fn pair(text: &str) -> Option<[&str; 2]> {
    let fields = Fields::split(text, 2);
    let filled = fields.all().iter().filter(|field| !field.is_empty());
    Vec::from_iter(filled.copied()).try_into().ok()
}

fn step(text: &str, header: Header) -> Result<(Timestamp, Bitrate), String> {
    let mut cells = pair(text).ok_or("expected 2 fields: a time, and a rate in bit/s")?;
    cells.rotate_left(header.rate_first.into());
    let [time, rate] = cells;
    if time.contains(',') {
        fields::refuse_thousands(rate, '.')?;
    }
    let start = Timestamp::default();
    let stated = header.time_unit.zip(number(time));
    let stated = stated.map(|(unit, count)| unit.as_secs_f64() * count);
    // Unix times are told by their size, and keep all their digits that way.
    let time = match stated.filter(|s| (0.0..UNIX_TIMES.seconds_since(start)).contains(s)) {
        Some(seconds) => start + Duration::from_secs_f64(seconds),
        None if header
            .time_unit
            .is_some_and(|unit| unit != Duration::from_secs(1))
            && stated.is_none() =>
        {
            return Err(format!("`{time}` is not a time in the header's unit"));
        }
        None => fields::time(time)?,
    };
    let scale = header.rate_unit.map_or(1.0, Bitrate::bps);
    let bare = number(rate).map(|number| number * scale);
    let bare = bare.filter(|bps| (0.0..=1e12).contains(bps));
    let rate = bare.map_or_else(|| Bitrate::parse(rate), |bps| Ok(Bitrate::from_bps(bps)))?;
    Ok((time, rate))
}

/// Reads a number with a decimal point, or with a comma that cannot be one of thousands.
fn number(cell: &str) -> Option<f64> {
    fields::refuse_thousands(cell, ',').ok()?;
    f64::parse(&cell.replace(',', ".")).ok()
}
