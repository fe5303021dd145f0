//! `series.json`: what charts of several runs need of each, small enough to keep when the logs are not.

use std::path::Path;

use rtpbed_common::InputError;
use rtpbed_common::record::FORMAT;
use serde::{Deserialize, Serialize};

use super::tracks::{Axis, Track, delays};
use crate::health::missing;
use crate::metrics::Scope;
use crate::read::table;
use crate::run::{Flow, FrameClock};
use crate::stats::{mean, quantiles};
use crate::window::millis;

const MAX_STEPS: u64 = 600;
/// The steps of a distribution, so that there is a quantile for each half percent.
const QUANTILE_STEPS: u32 = 200;

/// A run's flows under test, taken together. Over time, `None` is a gap.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Series {
    format: u32,
    /// When the first step begins, from the start of the run.
    pub from_s: f64,
    /// The length of each step.
    pub step_s: f64,
    /// The sum of their sending rates.
    pub send_kbps: Vec<Option<f64>>,
    /// The sum of their receiver rates.
    pub receive_kbps: Vec<Option<f64>>,
    /// The mean of their one-way delays.
    pub delay_ms: Vec<Option<f64>>,
    /// The mean of their shares of packets missing.
    pub loss_percent: Vec<Option<f64>>,
    /// The capacity of the first link that has a limit.
    pub capacity_kbps: Vec<Option<f64>>,
    /// Evenly spaced quantiles of their packets' one-way delays, from the minimum to the maximum.
    pub packet_delay_ms: Vec<f64>,
    /// The same of their frames' delays.
    pub frame_delay_ms: Vec<f64>,
}

/// The sum or the mean, step by step, of those of `tracks` that have a value.
fn combined(tracks: impl Iterator<Item = Track>, averaged: bool) -> Vec<Option<f64>> {
    let mut totals: Vec<(f64, f64)> = Vec::new();
    for track in tracks {
        totals.resize(track.len(), (0.0, 0.0));
        for ((sum, count), value) in totals
            .iter_mut()
            .zip(track)
            .filter(|(_, value)| value.is_finite())
        {
            (*sum, *count) = (*sum + value, *count + 1.0);
        }
    }
    let combine = |(sum, count): (f64, f64)| {
        (count > 0.0).then(|| Series::rounded(if averaged { sum / count } else { sum }))
    };
    totals.into_iter().map(combine).collect()
}

fn distribution(samples: impl Iterator<Item = f64>) -> Vec<f64> {
    let fractions = Vec::from_iter(
        (0..=QUANTILE_STEPS).map(|step| f64::from(step) / f64::from(QUANTILE_STEPS)),
    );
    let quantiles = quantiles(&mut Vec::from_iter(samples), &fractions);
    quantiles.into_iter().map(Series::rounded).collect()
}

impl Series {
    /// The file that holds it.
    pub const FILE: &str = "series.json";

    /// `value` to the three decimals that a series has, which are a microsecond or a bit a second.
    pub fn rounded(value: f64) -> f64 {
        (value * 1e3).round() / 1e3
    }

    pub(crate) fn of(scope: Scope<'_>) -> Self {
        let (run, window) = (scope.run, scope.window);
        let is_tested = |flow: &Flow| flow.is_media() && !flow.info.competitor;
        let any = run.flows.iter().any(is_tested);
        let flows = || run.flows.iter().filter(move |flow| is_tested(flow) || !any);
        let range = run.grid.within(run.dense(window));
        let axis = Axis::new(run.grid, range.clone(), MAX_STEPS);
        let link = run.links.iter().find(|link| !link.capacity.is_empty());
        let timed = flows().filter(|flow| flow.frames.clock != FrameClock::Arrival);
        let frames = timed.flat_map(|flow| window.slice(&flow.frames.list, |frame| frame.time));
        Self {
            format: FORMAT,
            from_s: Self::rounded(run.grid.seconds(run.grid.start(range.start))),
            step_s: axis.step_s(),
            send_kbps: combined(flows().map(|flow| axis.rate(flow, &flow.rates.sent)), false),
            receive_kbps: combined(
                flows().map(|flow| axis.rate(flow, &flow.rates.received)),
                false,
            ),
            delay_ms: combined(flows().map(|flow| axis.mean_delay(flow)), true),
            loss_percent: combined(flows().map(|flow| axis.missing(flow)), true),
            capacity_kbps: combined(link.map(|link| axis.capacity(link)).into_iter(), false),
            packet_delay_ms: distribution(flows().flat_map(|flow| delays(flow, window))),
            frame_delay_ms: distribution(
                frames.filter_map(|frame| Some(millis(frame.arrival()?, frame.time))),
            ),
        }
    }

    /// Reads the `series.json` in a run's `folder`.
    pub fn read(folder: &Path) -> Result<Self, InputError> {
        let path = folder.join(Self::FILE);
        let series: Self = table::json(&path)?.ok_or_else(|| missing(&path))?;
        let is_usable =
            series.step_s >= 0.2 && series.from_s >= 0.0 && series.steps() as u64 <= MAX_STEPS;
        is_usable
            .then_some(series)
            .ok_or_else(|| InputError::file(&path, "its steps of time are out of range"))
    }

    fn steps(&self) -> usize {
        let tracks = [
            &self.send_kbps,
            &self.receive_kbps,
            &self.delay_ms,
            &self.loss_percent,
            &self.capacity_kbps,
        ];
        tracks.map(Vec::len).into_iter().max().unwrap_or(0)
    }

    /// The starts of the steps of an axis that holds all of `runs`, and the length of each.
    pub fn shared_axis<'a>(runs: impl Iterator<Item = &'a Self> + Clone) -> (Vec<f64>, f64) {
        let from_s = runs
            .clone()
            .map(|run| run.from_s)
            .reduce(f64::min)
            .unwrap_or(0.0);
        let to_s = runs
            .clone()
            .map(|run| run.from_s + run.step_s * run.steps() as f64)
            .fold(from_s, f64::max);
        let step_s = runs
            .map(|run| run.step_s)
            .fold((to_s - from_s) / (2 * MAX_STEPS) as f64, f64::max);
        let steps = ((to_s - from_s) / step_s).round() as u32;
        (
            (0..steps)
                .map(|step| Self::rounded(from_s + f64::from(step) * step_s))
                .collect(),
            step_s,
        )
    }

    /// `track`, which is one of its own, on a [shared axis](Self::shared_axis). NaN is a gap.
    pub fn resample(&self, track: &[Option<f64>], (starts, step_s): &(Vec<f64>, f64)) -> Vec<f64> {
        let place = |time: f64| {
            (((time - self.from_s) / self.step_s).round().max(0.0) as usize).min(track.len())
        };
        let average = |start: &f64| {
            mean(
                track[place(*start)..place(start + step_s)]
                    .iter()
                    .flatten()
                    .copied(),
            )
        };
        starts
            .iter()
            .map(|start| average(start).unwrap_or(f64::NAN))
            .collect()
    }

    /// The share of a distribution, given by its `quantiles`, that is at most `value`. NaN if it is empty.
    pub fn share_below(quantiles: &[f64], value: f64) -> f64 {
        match quantiles.partition_point(|quantile| *quantile <= value) {
            _ if quantiles.is_empty() => f64::NAN,
            0 => 0.0,
            all if all == quantiles.len() => 1.0,
            above => {
                let part =
                    (value - quantiles[above - 1]) / (quantiles[above] - quantiles[above - 1]);
                ((above - 1) as f64 + part) / (quantiles.len() - 1) as f64
            }
        }
    }
}
