//! The capacity of a link that no run describes: a schedule, or a file of times and rates.

use std::path::Path;
use std::time::Duration;

use rtpbed_common::settings::Value;
use rtpbed_common::text::Lines;
use rtpbed_common::{Bitrate, InputError, Origin, Schedule, Timestamp};

use super::fields::{self, Fields, MAX_HEADINGS, UNIX_TIMES};

const MAX_LINES: usize = 1_000_000;

/// The capacity from each time on, from `--capacity`'s value, for a run that starts at `origin`.
pub(crate) fn read(
    value: &str,
    origin: Timestamp,
) -> Result<Vec<(Timestamp, Bitrate)>, InputError> {
    match Schedule::<Bitrate>::parse(value) {
        Ok(schedule) => Ok(Vec::from_iter(
            schedule
                .steps()
                .iter()
                .map(|(at, rate)| (origin + *at, *rate)),
        )),
        Err(_) if Path::new(value).exists() => of_file(Path::new(value), origin),
        Err(cause) => Err(InputError::at(
            Origin::Flag(format!("--capacity {value}")),
            format!("there is no such file, and as a schedule: {cause}"),
        )),
    }
}

fn of_file(path: &Path, origin: Timestamp) -> Result<Vec<(Timestamp, Bitrate)>, InputError> {
    let mut lines = Lines::open(path)?.at_most(MAX_LINES);
    let (mut steps, mut headings): (Vec<(Timestamp, Bitrate)>, _) = (Vec::new(), 0);
    let mut columns = Columns::default();
    while let Some(line) = lines.next_line()? {
        let Some(text) = fields::content(&line.text) else {
            continue;
        };
        if steps.is_empty() && headings < MAX_HEADINGS && fields::is_heading(text, 2) {
            columns = Columns::named_by(text).unwrap_or(columns);
            headings += 1;
            continue;
        }
        let (time, rate) = columns.step(text).map_err(|cause| line.error(cause))?;
        let time = match time < UNIX_TIMES && origin >= UNIX_TIMES {
            true => origin + (time - Timestamp::default()),
            false => time,
        };
        if steps.last().is_some_and(|(before, _)| *before > time) {
            return Err(line.error("the time is earlier than the one before it"));
        }
        steps.push((time, rate));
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

/// What a header says of the two columns.
#[derive(Debug, Clone, Copy, Default)]
struct Columns {
    rate_first: bool,
    /// What 1 stands for in each, where it is not a second or a bit a second.
    time_unit: Option<Duration>,
    rate_unit: Option<Bitrate>,
}

/// The unit that a name such as `rate_kbps` or `Time (ms)` ends in.
fn unit<T: Value>(name: &str) -> Option<T> {
    let mut words = name.rsplit(|c: char| !c.is_alphabetic() && c != '/');
    T::parse(&format!("1{}", words.find(|word| !word.is_empty())?)).ok()
}

impl Columns {
    fn named_by(heading: &str) -> Option<Self> {
        let [mut time, mut rate] = pair(heading)?;
        let is_time = |name: &str| name.to_lowercase().contains("time");
        let rate_first = is_time(rate) && !is_time(time);
        if rate_first {
            (time, rate) = (rate, time);
        }
        Some(Self {
            rate_first,
            time_unit: unit(time),
            rate_unit: unit(rate),
        })
    }

    fn step(self, text: &str) -> Result<(Timestamp, Bitrate), String> {
        let mut cells = pair(text).ok_or("expected 2 fields: a time, and a rate in bit/s")?;
        cells.rotate_left(self.rate_first.into());
        let (time, rate) = (fields::time(cells[0])?, cells[1]);
        let scale = self.rate_unit.map_or(1.0, Bitrate::bps);
        let bare = f64::parse(rate).ok().map(|number| number * scale);
        let bare = bare.filter(|bps| (0.0..=1e12).contains(bps));
        let rate = bare.map_or_else(|| Bitrate::parse(rate), |bps| Ok(Bitrate::from_bps(bps)))?;
        let start = Timestamp::default();
        let time = match self.time_unit.filter(|_| time < UNIX_TIMES) {
            Some(unit) => start + unit.mul_f64(time.seconds_since(start)),
            None => time,
        };
        Ok((time, rate))
    }
}
