//! Traces in JSON: OpenNetLab's, and the output of `iperf3 --json`.

use std::path::Path;
use std::time::Duration;

use serde::Deserialize;

use super::{Step, Steps};
use crate::settings::Value;
use crate::{Bitrate, InputError, Ratio, Timestamp, text};

const MAX_SECONDS: f64 = 365.0 * 86_400.0;

#[derive(Deserialize)]
struct File {
    uplink: Option<Uplink>,
    intervals: Option<Vec<Interval>>,
}

#[derive(Deserialize)]
struct Uplink {
    trace_pattern: Vec<Segment>,
}

/// Times are in milliseconds, the capacity is in kbit/s, and the loss is a fraction.
#[derive(Deserialize)]
struct Segment {
    duration: Number,
    capacity: Number,
    loss: Option<Number>,
    rtt: Option<Number>,
}

/// A number, which may be in quotes.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "serde_json::Value")]
struct Number(f64);

impl TryFrom<serde_json::Value> for Number {
    type Error = String;

    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        f64::parse(value.to_string().trim_matches('"')).map(Self)
    }
}

#[derive(Deserialize)]
struct Interval {
    sum: Sum,
}

#[derive(Deserialize)]
struct Sum {
    start: f64,
    end: f64,
    bits_per_second: f64,
    /// Of the warm-up that `--omit` asks for, after which the times start again.
    #[serde(default)]
    omitted: bool,
}

pub(super) fn read(path: &Path, json: &str) -> Result<Steps, InputError> {
    let file: File = text::parse_json(json, path)?;
    let (key, entries) = match (file.uplink, file.intervals) {
        (Some(uplink), _) => (
            "\"capacity\"",
            Vec::from_iter(uplink.trace_pattern.iter().map(Segment::entry)),
        ),
        (None, Some(intervals)) => {
            let befores = [None]
                .into_iter()
                .chain(intervals.iter().map(|before| Some(&before.sum)));
            (
                "\"sum\"",
                Vec::from_iter(
                    intervals
                        .iter()
                        .zip(befores)
                        .map(|(own, before)| own.sum.entry(before)),
                ),
            )
        }
        (None, None) => {
            let cause =
                "a trace in JSON has OpenNetLab's `uplink.trace_pattern` or iperf3's `intervals`";
            return Err(InputError::line(path, 1, cause));
        }
    };
    // Each entry has its key once, which leads to its line.
    let fault = |index: usize, cause: &str| {
        let at = json.match_indices(key).nth(index).map_or(0, |(at, _)| at);
        InputError::line(path, json[..at].matches('\n').count() + 1, cause)
    };
    let (mut steps, mut end) = (Vec::new(), Timestamp::default());
    for (index, entry) in entries.into_iter().enumerate() {
        let (length, step) = entry.map_err(|cause| fault(index, &cause))?;
        steps.extend((!length.is_zero()).then_some(Step { time: end, ..step }));
        end += length;
        if (end - Timestamp::default()).as_secs_f64() > MAX_SECONDS {
            return Err(fault(index, "the trace is longer than a year"));
        }
    }
    match steps.iter().any(|step| step.rate > Bitrate::ZERO) {
        _ if steps.is_empty() => Err(fault(0, "the trace is empty")),
        false => Err(fault(0, "every rate from here on is zero")),
        true => Ok(Steps { steps, end }),
    }
}

fn bounded(name: &str, value: f64, max: f64) -> Result<f64, String> {
    match (0.0..=max).contains(&value) {
        true => Ok(value),
        false => Err(format!("{name} is {value}, which is outside 0 to {max}")),
    }
}

impl Segment {
    fn entry(&self) -> Result<(Duration, Step), String> {
        let millis = |ms: f64| Duration::from_secs_f64(ms / 1e3);
        let round_trip = self
            .rtt
            .map(|rtt| bounded("rtt", rtt.0, 120_000.0))
            .transpose()?;
        let step = Step {
            time: Timestamp::default(),
            rate: Bitrate::from_kbps(bounded("capacity", self.capacity.0, 1e9)?),
            loss: Ratio::new(bounded("loss", self.loss.map_or(0.0, |loss| loss.0), 1.0)?),
            // Files that were made without measuring it have zero there.
            round_trip: round_trip.filter(|rtt| *rtt > 0.0).map(millis),
        };
        Ok((
            millis(bounded("duration", self.duration.0, MAX_SECONDS * 1e3)?),
            step,
        ))
    }
}

impl Sum {
    fn entry(&self, before: Option<&Self>) -> Result<(Duration, Step), String> {
        if let Some(before) = before.filter(|before| !before.omitted && self.start < before.start) {
            return Err(format!(
                "the start {} is earlier than the one before it, {}",
                self.start, before.start
            ));
        }
        let seconds = if self.omitted {
            0.0
        } else {
            self.end - self.start
        };
        let length =
            Duration::from_secs_f64(bounded("the interval's length", seconds, MAX_SECONDS)?);
        let rate = Bitrate::from_bps(bounded("bits_per_second", self.bits_per_second, 1e12)?);
        Ok((length, Step::new(Timestamp::default(), rate)))
    }
}
