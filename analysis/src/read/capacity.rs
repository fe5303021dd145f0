//! The capacity of a link that no run describes: a schedule, or a file of times and rates.

use std::path::Path;

use rtpbed_common::settings::Value;
use rtpbed_common::text::Lines;
use rtpbed_common::{Bitrate, InputError, Origin, Schedule, Timestamp};

use super::log::{self, Fields};

/// Times before this one, in 1973, are not Unix times but count from some start.
const UNIX_TIMES: Timestamp = Timestamp::from_secs(100_000_000);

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
    let mut lines = Lines::open(path)?;
    let (mut steps, mut headed): (Vec<(Timestamp, Bitrate)>, _) = (Vec::new(), false);
    while let Some(line) = lines.next_line()? {
        let Some(text) = log::content(&line.text) else {
            continue;
        };
        if steps.is_empty() && log::is_heading(text, 2) && !std::mem::replace(&mut headed, true) {
            continue;
        }
        let (time, rate) = step(text).map_err(|cause| line.error(cause))?;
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

fn step(text: &str) -> Result<(Timestamp, Bitrate), String> {
    let fields = Fields::split(text, 2);
    let fields: Vec<_> = fields.all().iter().filter(|f| !f.is_empty()).collect();
    let [time, rate] = fields[..] else {
        return Err("expected 2 fields: a time, and a rate in bit/s".into());
    };
    let bare = f64::parse(rate)
        .ok()
        .filter(|bps| (0.0..=1e12).contains(bps));
    let rate = bare.map_or_else(|| Bitrate::parse(rate), |bps| Ok(Bitrate::from_bps(bps)))?;
    Ok((log::time(time)?, rate))
}
