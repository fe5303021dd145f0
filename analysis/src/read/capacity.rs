//! The capacity of a link that no run describes: a schedule, or a trace of bandwidth.

use std::path::Path;
use std::time::Duration;

use rtpbed_common::settings::Value;
use rtpbed_common::text::fields::UNIX_TIMES;
use rtpbed_common::trace::{Bandwidth, Hints, Purpose, Step, read_bandwidth};
use rtpbed_common::{Bitrate, InputError, Origin, Schedule, Timestamp};

use crate::Input;

/// Delivery opportunities are counted over this time, as in `link.csv`.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

/// The capacity from each time on, and whether each of its steps starts a phase.
pub(crate) type Capacity = (Vec<(Timestamp, Bitrate)>, bool);

/// Reads `--capacity`'s value, for a run from `origin` to `end`.
pub(crate) fn read(
    value: &str,
    input: &Input,
    (origin, end): (Timestamp, Timestamp),
    warnings: &mut Vec<String>,
) -> Result<Capacity, InputError> {
    match Schedule::<Bitrate>::parse(value) {
        Ok(schedule) => {
            let steps = schedule
                .steps()
                .iter()
                .map(|(at, rate)| (origin + *at, *rate));
            return Ok((steps.collect(), true));
        }
        Err(_) if Path::new(value).exists() => {}
        Err(cause) => {
            let cause = format!("there is no such file, and as a schedule: {cause}");
            return Err(InputError::at(
                Origin::Flag(format!("--capacity {value}")),
                cause,
            ));
        }
    }
    let hints = Hints {
        purpose: Purpose::Capacity,
        unit: input.capacity_unit,
        column: input.capacity_column.as_deref(),
    };
    Ok(match read_bandwidth(Path::new(value), hints, warnings)? {
        Bandwidth::Steps(trace) => {
            let place = |step: &Step| match step.time < UNIX_TIMES && origin >= UNIX_TIMES {
                true => (origin + (step.time - Timestamp::default()), step.rate),
                false => (step.time, step.rate),
            };
            (trace.steps.iter().map(place).collect(), true)
        }
        Bandwidth::Opportunities(trace) => {
            let starts = (0..)
                .map(|index| SAMPLE_INTERVAL * index)
                .take_while(|from| *from <= end - origin);
            let sample = |from| {
                (
                    origin + from,
                    trace.rate_between(from, from + SAMPLE_INTERVAL),
                )
            };
            (starts.map(sample).collect(), false)
        }
    })
}
