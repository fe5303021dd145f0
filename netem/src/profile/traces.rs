//! Files that drive a link: traces of bandwidth, of delay and of loss. Each repeats from its end.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::settings::{Settings, Value, warn_once};
use rtpbed_common::text::{self, Lines};
use rtpbed_common::trace::{self, Bandwidth, Hints, Purpose, RateUnit, Step, Steps};
use rtpbed_common::{InputError, Ratio, Schedule};

use super::{Capacity, RateTrace, Result};

const MAX_LINES: usize = 20_000_000;

/// A value over time, from a schedule or a trace.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Varying<T> {
    pub(crate) schedule: Arc<Schedule<T>>,
    /// The length of a trace. A schedule keeps its last value.
    pub(crate) period: Option<Duration>,
}

impl<T> From<Schedule<T>> for Varying<T> {
    fn from(schedule: Schedule<T>) -> Self {
        Self {
            schedule: Arc::new(schedule),
            period: None,
        }
    }
}

impl<T: Copy + PartialEq> Varying<T> {
    pub(crate) fn constant(value: T) -> Self {
        Schedule::constant(value).into()
    }

    /// The value at `time` of a run whose traces start at `offset`.
    pub(crate) fn at(&self, time: Duration, offset: Duration) -> T {
        self.schedule.at(self
            .period
            .map_or(time, |period| within(time.saturating_add(offset), period)))
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = T> {
        self.schedule.steps().iter().map(|step| step.1)
    }

    /// Every step of a run whose traces start at `offset`, without end. A schedule gives none.
    pub(crate) fn traced(&self, offset: Duration) -> impl Iterator<Item = (Duration, T)> {
        self.period.into_iter().flat_map(move |period| {
            let (offset, steps) = (within(offset, period), self.schedule.steps());
            let rounds = (0..u32::MAX).flat_map(move |round| {
                steps
                    .iter()
                    .map(move |(time, value)| (period * round + *time, *value))
            });
            let later = rounds
                .filter(move |step| step.0 > offset)
                .map(move |(time, value)| (time - offset, value));
            [(Duration::ZERO, self.schedule.at(offset))]
                .into_iter()
                .chain(later)
        })
    }

    /// The steps of `trace` that have a `value`, if any has. The first such value also holds before its step.
    fn of_trace(trace: &Steps, value: impl Fn(&Step) -> Option<T>) -> Option<Self> {
        let start = trace.steps[0].time;
        let mut steps = Vec::from_iter(
            trace
                .steps
                .iter()
                .filter_map(|step| Some((step.time - start, value(step)?))),
        );
        steps.first_mut()?.0 = Duration::ZERO;
        steps.dedup_by_key(|step| step.1);
        Some(Self {
            schedule: Arc::new(Schedule::new(steps).ok()?),
            period: Some(trace.length()),
        })
    }
}

/// The place of `time` in a trace that repeats after `period`.
pub(super) fn within(time: Duration, period: Duration) -> Duration {
    Duration::from_nanos_u128(time.as_nanos() % period.as_nanos())
}

/// Where a link's traces start.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Offset {
    At(Duration),
    /// At a place that the run's seed gives.
    Random,
}

impl Value for Offset {
    fn parse(text: &str) -> Result<Self, String> {
        match text.trim().eq_ignore_ascii_case("random") {
            true => Ok(Self::Random),
            false => Duration::parse(text)
                .map(Self::At)
                .map_err(|cause| cause + ", or `random`"),
        }
    }

    fn show(&self) -> String {
        match self {
            Self::At(time) => time.show(),
            Self::Random => "random".into(),
        }
    }
}

/// What a trace of bandwidth gives a link.
pub(super) struct Traced {
    pub(super) capacity: Capacity,
    pub(super) delay: Option<Varying<Duration>>,
    pub(super) loss: Option<Varying<Ratio>>,
}

/// Reads the trace at `path` as `trace_unit` and `trace_column` say.
pub(super) fn read_bandwidth(settings: &mut Settings<'_>, path: &Path) -> Result<Traced> {
    let unit = settings
        .optional::<RateUnit>("trace_unit")?
        .map(|unit| unit.0);
    let column = settings.optional::<String>("trace_column")?;
    let (hints, mut warnings) = (
        Hints {
            purpose: Purpose::Link,
            unit,
            column: column.as_deref(),
        },
        Vec::new(),
    );
    let trace = trace::read_bandwidth(path, hints, &mut warnings)?;
    warnings.into_iter().for_each(warn_once);
    Ok(match trace {
        Bandwidth::Opportunities(trace) => Traced {
            capacity: Capacity::Opportunities(Arc::new(trace)),
            delay: None,
            loss: None,
        },
        Bandwidth::Steps(trace) => Traced {
            capacity: Capacity::Trace(Arc::new(RateTrace::new(&trace))),
            delay: Varying::of_trace(&trace, |step| step.round_trip.map(|time| time / 2)),
            loss: Varying::of_trace(&trace, |step| Some(step.loss))
                .filter(|loss| loss.values().any(|loss| loss > Ratio::ZERO)),
        },
    })
}

/// Reads the file that `delay_trace` names, if it does.
pub(super) fn read_delays(settings: &mut Settings<'_>) -> Result<Option<Varying<Duration>>> {
    const INTERVAL: &str = "delay_trace_interval";
    let Some(path) = settings.path("delay_trace")? else {
        settings.ignore(INTERVAL, "there is no `delay_trace`");
        return Ok(None);
    };
    let range = Duration::from_micros(100)..=Duration::from_secs(60);
    let delays = trace::read_delays(
        &path,
        settings.within(INTERVAL, Duration::from_millis(10), range)?,
    )?;
    Ok(Some(Varying {
        schedule: Arc::new(delays.steps),
        period: Some(delays.length),
    }))
}

/// Reads a line for each packet: 1 if it is lost, 0 if not.
pub(super) fn read_losses(path: &Path) -> Result<Arc<[bool]>> {
    let (mut lines, mut losses) = (Lines::open(path)?.at_most(MAX_LINES), Vec::new());
    while let Some(line) = lines.next_line()? {
        let text = text::content(&line.text, &['#']);
        match text::whole_count(text) {
            Some(lost @ 0..=1) => losses.push(lost == 1),
            _ if text.is_empty() => {}
            _ => return Err(line.error(format!("`{text}` is not 0 (delivered) or 1 (lost)"))),
        }
    }
    match losses.is_empty() {
        true => Err(InputError::file(path, "the trace is empty")),
        false => Ok(losses.into()),
    }
}
