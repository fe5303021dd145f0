//! Traces of one-way delay: a value for each interval, or times and values.

use std::path::Path;
use std::time::Duration;

use super::header::{Name, attach_units};
use super::table::{Clock, admit};
use super::{Fields, MAX_LINES, Rows, end_of, number, pair};
use crate::settings::Value;
use crate::text::{self, Lines};
use crate::{InputError, Schedule, Timestamp};

const MAX_DELAY: Duration = Duration::from_secs(60);
const MILLISECOND: Duration = Duration::from_millis(1);

/// One-way delays over time.
#[derive(Debug, Clone, PartialEq)]
pub struct Delays {
    /// Each change, from the trace's start.
    pub steps: Schedule<Duration>,
    /// How long the trace lasts.
    pub length: Duration,
}

/// What a header says of the columns.
struct Layout {
    delay_first: bool,
    time_unit: Option<Duration>,
    /// The one-way delay that 1 stands for.
    unit: Duration,
    is_round_trip: bool,
}

impl Layout {
    fn of(headings: &[(usize, String)], columns: usize) -> Self {
        let mut layout = Self {
            delay_first: false,
            time_unit: None,
            unit: MILLISECOND,
            is_round_trip: false,
        };
        for (_, heading) in headings {
            let line = attach_units(heading);
            let cells = Fields::split(&line, columns);
            let names = Vec::from_iter(cells.all().iter().map(|name| Name::new(name)));
            let says_delay =
                |name: &Name<'_>| name.has_word(&["delay", "latency", "owd", "rtt", "ping"]);
            if let Some(at) = names
                .iter()
                .position(says_delay)
                .filter(|_| names.len() == columns)
            {
                layout = Self {
                    delay_first: at == 0,
                    time_unit: names.get(1 - at).and_then(Name::time_unit),
                    unit: names[at].time_unit().unwrap_or(MILLISECOND),
                    is_round_trip: names[at].has_word(&["rtt", "ping"]),
                };
            }
        }
        layout
    }

    fn delay(&self, cell: &str) -> Result<Duration, String> {
        let bare = number(cell)
            .and_then(|count| Duration::try_from_secs_f64(count * self.unit.as_secs_f64()).ok());
        let delay = bare.map_or_else(|| Duration::parse(cell), Ok)?
            / if self.is_round_trip { 2 } else { 1 };
        (delay <= MAX_DELAY)
            .then_some(delay)
            .ok_or(format!("`{cell}`: a delay is at most 60s"))
    }
}

/// Reads a trace of delay. In a file of one column, each value lasts for `interval`.
pub fn read_delays(path: &Path, interval: Duration) -> Result<Delays, InputError> {
    let rows = Rows::new(path, Lines::open(path)?)?;
    let is_sampled = rows.is_one_column();
    let layout = Layout::of(&rows.headings, if is_sampled { 1 } else { 2 });
    let (mut steps, mut clock) = (Vec::<(Timestamp, Duration)>::new(), Clock::default());
    let is_bare_pair = !is_sampled && rows.headings.is_empty();
    if is_bare_pair
        && rows.first.1.contains(',')
        && !rows.first.1.contains([';', '\t', ' ', '.'])
        && !rows.first.1.starts_with("0,")
    {
        let cause = "this may be one delay with a decimal comma; use a point, or name the columns `time,delay`";
        return Err(InputError::line(path, rows.first.0, cause));
    }
    rows.each(MAX_LINES, |row| {
        if is_sampled {
            let time = Timestamp::default() + interval * steps.len() as u32;
            steps.push((time, layout.delay(text::content(row, &['#']))?));
            return Ok(());
        }
        let mut cells = pair(row).ok_or("expected 2 fields: a time, and a delay in ms")?;
        cells.rotate_left(layout.delay_first.into());
        let step = (
            clock.read(cells[0], layout.time_unit)?,
            layout.delay(cells[1])?,
        );
        admit(&mut steps, step, |step| step.0)
    })?;
    let (start, end) = (steps[0].0, end_of(steps.iter().map(|step| step.0)));
    steps.dedup_by_key(|step| step.1);
    let steps = steps
        .into_iter()
        .map(|(time, delay)| (time - start, delay))
        .collect();
    let steps = Schedule::new(steps).map_err(|cause| InputError::file(path, cause))?;
    Ok(Delays {
        steps,
        length: end - start,
    })
}
