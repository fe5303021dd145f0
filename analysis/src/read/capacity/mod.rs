//! The capacity of a link that no run describes: a schedule, or a file of times and rates.

mod columns;
mod header;

use std::path::Path;
use std::time::Duration;

use rtpbed_common::settings::Value;
use rtpbed_common::text::Lines;
use rtpbed_common::{Bitrate, InputError, Origin, Schedule, Timestamp};

use super::fields::{self, Fields, MAX_HEADINGS, UNIX_TIMES};
use columns::Columns;
use header::Header;

const MAX_LINES: usize = 1_000_000;
/// No link that carries media is slower all the time, but files in Mbit/s and kbit/s have such numbers.
const MIN_PLAUSIBLE_BPS: f64 = 8_000.0;

/// The capacity from each time on, from `--capacity`'s value, for a run that starts at `origin`. `unit` is that of a file's bare rates.
pub(crate) fn read(
    value: &str,
    unit: Option<Bitrate>,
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
        Err(_) if Path::new(value).exists() => of_file(Path::new(value), unit, origin, warnings),
        Err(cause) => Err(InputError::at(
            Origin::Flag(format!("--capacity {value}")),
            format!("there is no such file, and as a schedule: {cause}"),
        )),
    }
}

fn of_file(
    path: &Path,
    unit: Option<Bitrate>,
    origin: Timestamp,
    warnings: &mut Vec<String>,
) -> Result<Vec<(Timestamp, Bitrate)>, InputError> {
    let mut lines = Lines::open(path)?.at_most(MAX_LINES);
    let mut steps: Vec<(Timestamp, Bitrate)> = Vec::new();
    let mut headings: Vec<(usize, String)> = Vec::new();
    let (mut header, mut chosen) = (Header::default(), None);
    while let Some(line) = lines.next_line()? {
        let Some(text) = fields::content(&line.text) else {
            continue;
        };
        let cells = fields::before_comment(text);
        if steps.is_empty() && headings.len() < MAX_HEADINGS && fields::is_heading(cells, 2) {
            headings.push((line.number, cells.to_owned()));
            continue;
        }
        // Only the first row tells whether a heading names the columns, or is a title.
        let columns = match chosen {
            Some(columns) => columns,
            None => {
                let (columns, doubt) =
                    Columns::choose(headings.iter().map(|(_, text)| text.as_str()), cells);
                warnings.extend(doubt.map(|doubt| line.error(doubt).to_string()));
                for (number, heading) in &mut headings {
                    *heading = columns.narrow(heading);
                    header
                        .read(heading)
                        .map_err(|cause| InputError::line(path, *number, cause))?;
                }
                *chosen.insert(columns)
            }
        };
        if header
            .rate_unit
            .zip(unit)
            .is_some_and(|(stated, given)| stated != given)
        {
            return Err(line
                .error("the header above gives the rates another unit than --capacity-unit does"));
        }
        let header = Header {
            rate_unit: header.rate_unit.or(unit),
            ..header
        };
        let step = columns.cells(cells).and_then(|cells| step(cells, header));
        let (time, rate) = step.map_err(|cause| line.error(cause))?;
        let time = match time < UNIX_TIMES && origin >= UNIX_TIMES {
            true => origin + (time - Timestamp::default()),
            false => time,
        };
        if steps.last().is_some_and(|(before, _)| *before > time) {
            return Err(line.error("the time is earlier than the one before it"));
        }
        steps.push((time, rate));
    }
    let maximum = steps.iter().map(|(_, rate)| rate.bps()).fold(0.0, f64::max);
    // A header that is not understood may state a unit, and has its own warning.
    let may_have_unit = header.rate_unit.or(unit).is_some()
        || headings
            .iter()
            .any(|(_, heading)| header.doubt(heading).is_some());
    if !may_have_unit && maximum > 0.0 && maximum < MIN_PLAUSIBLE_BPS {
        let cause = format!(
            "its rates have no unit, and in bit/s the maximum would be {maximum}; give --capacity-unit mbit, kbit or bit"
        );
        return Err(InputError::file(path, cause));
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

fn step(mut cells: [&str; 2], header: Header) -> Result<(Timestamp, Bitrate), String> {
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

#[cfg(test)]
mod tests {
    use super::*;

    /// The steps in seconds and bit/s, and the warnings.
    fn read_text(text: &str) -> Result<(Vec<(f64, f64)>, String), String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), text).unwrap();
        let (start, mut warnings) = (Timestamp::default(), Vec::new());
        let steps = of_file(file.path(), None, start, &mut warnings).map_err(|e| e.to_string())?;
        let plain = |(time, rate): &(Timestamp, Bitrate)| (time.seconds_since(start), rate.bps());
        Ok((steps.iter().map(plain).collect(), warnings.concat()))
    }

    #[test]
    fn further_columns_are_left_out() {
        for (text, warning) in [
            ("0 1000000 50\n4 500000 80\n", "only the first two"),
            ("0,1000000,good\n4,500000\n", ""),
            (
                "Time (s),Rate (kbit/s),Note\n0,1000,\n4,500,in a tunnel\n",
                "",
            ),
            ("delay_ms,rate_kbps,time_s\n50,1000,0\n100,500,4\n", ""),
            ("t,loss_rate,rate\n0,0,1000000\n4,0.1,500000\n", ""),
            (",time,rate\n0,0,1000000\n1,4,500000\n", ""),
            ("time,delay,rate\nms,ms,kbps\n0,5,1000\n4000,5,500\n", ""),
            (
                "t,send_rate,capacity_mbps\n0,0,1\n4,0.1,0.5\n",
                "`capacity_mbps` is read",
            ),
        ] {
            let (steps, said) = read_text(text).unwrap();
            assert_eq!(steps, [(0.0, 1e6), (4.0, 5e5)], "{text}");
            assert!(
                said.contains(warning) && said.is_empty() == warning.is_empty(),
                "{text}: {said}"
            );
        }
    }

    #[test]
    fn the_rest_of_a_value_is_no_third_column() {
        for (text, cause) in [
            ("0,1,000,000\n", ":1: a number may be split"),
            ("0 500 000\n", ":1: a number may be split"),
            ("0,1000000\n4,5,500000\n", ":2: a number may be split"),
            (
                "0 1 mbit\n",
                ":1: write the rate and its unit as one field: `1mbit`",
            ),
            ("0,1000000,7\n4,,7\n", ":2: expected 2 fields"),
            (
                "time,rate,loss\n0,900,0\n4,1,000,0\n",
                ":3: the row has more than",
            ),
        ] {
            let error = read_text(text).unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
