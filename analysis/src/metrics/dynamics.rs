//! How a sending rate moves: ramp-up, convergence and oscillation (RFC 8868, section 3, items 8 and 9).

use std::ops::Range;

use rtpbed_common::Bitrate;
use serde::{Deserialize, Serialize};

use super::Scope;
use crate::Watermarks;
use crate::run::Flow;
use crate::stats::{mean, tidy};
use crate::window::{Bins, INTERVAL, PER_SECOND};

/// A rate is stable within this share of the level that it settles at.
const BAND: f64 = 0.2;
/// It must stay in the band for this many intervals in a row, so shorter phases are not judged.
const HOLD: i64 = 5 * PER_SECOND;
/// And for this share of the rest of the phase.
const STAY: f64 = 0.9;
/// A flow has ramped up at this share of the rate that is open to it.
const RAMPED_UP: f64 = 0.9;

/// How a flow settled in one phase.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct Convergence {
    /// When the phase began.
    pub at_s: f64,
    pub cause: String,
    /// How long it took from then. Absent: the rate never became stable.
    pub time_s: Option<f64>,
    /// The mean rate over the second half of the phase.
    pub rate_bps: f64,
}

pub(super) fn convergence(scope: Scope<'_>, flow: &Flow, sent: &Bins) -> Vec<Convergence> {
    let grid = scope.run.grid;
    let phases = scope.steady().filter(|(_, part)| flow.is_active(*part));
    let judged = phases.filter_map(|(phase, part)| {
        let range = grid.within(part);
        (range.end - range.start >= HOLD).then(|| {
            let level = sent.bps(range.start.midpoint(range.end)..range.end);
            let settled = settling(sent, range, level).map(|index| grid.start(index));
            Convergence {
                at_s: tidy(grid.seconds(part.from)),
                cause: match part.from == phase.window.from {
                    true => phase.cause.clone(),
                    false => "the window starts".into(),
                },
                time_s: settled.map(|time| tidy(time.seconds_since(part.from))),
                rate_bps: level.round(),
            }
        })
    });
    judged.collect()
}

/// The first interval of `range` from which the rate over a sliding second is stable at `level`.
fn settling(sent: &Bins, range: Range<i64>, level: f64) -> Option<i64> {
    let mut found = None;
    let (mut in_a_row, mut inside, mut all) = (0, 0.0, 0.0);
    for start in (range.start..=range.end - PER_SECOND).rev() {
        let stable = (sent.bps(start..start + PER_SECOND) - level).abs() <= BAND * level;
        in_a_row = if stable { in_a_row + 1 } else { 0 };
        (inside, all) = (inside + f64::from(stable), all + 1.0);
        if in_a_row > HOLD - PER_SECOND && inside >= STAY * all {
            found = Some(start);
        }
    }
    found.filter(|_| level > 0.0)
}

/// Swings of the sending rate from one watermark to the other.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct Oscillation {
    pub count: u64,
    pub per_minute: f64,
}

pub(super) fn oscillation(
    sent: &Bins,
    ranges: impl Iterator<Item = Range<i64>>,
    marks: &Watermarks,
) -> Option<Oscillation> {
    let reach = (marks.window.as_nanos() / INTERVAL.as_nanos()) as i64;
    let (mut count, mut intervals) = (0, 0);
    for range in ranges {
        intervals += range.end - range.start;
        // The watermark that the rate was last beyond, and when.
        let mut last: Option<(bool, i64)> = None;
        for index in range {
            let bps = sent.bps(index..index + 1);
            let high = bps >= marks.high.bps();
            if high || bps <= marks.low.bps() {
                let swung = last.is_some_and(|(was, at)| was != high && index - at <= reach);
                count += u64::from(swung);
                last = Some((high, index));
            }
        }
    }
    let minutes = intervals as f64 / (60 * PER_SECOND) as f64;
    (intervals > 0).then(|| Oscillation {
        count,
        per_minute: tidy(count as f64 / minutes),
    })
}

/// The deviation of `rates` as a share of their mean.
pub(super) fn variation(rates: impl Iterator<Item = f64> + Clone) -> Option<f64> {
    let average = mean(rates.clone()).filter(|average| *average > 0.0)?;
    let variance = mean(rates.map(|rate| (rate - average).powi(2)))?;
    Some(tidy(variance.sqrt() / average))
}

/// The deviation of `stretches` of rates, each about its own least-squares line, as a share of their mean.
pub(super) fn detrended_variation(stretches: impl Iterator<Item = Vec<f64>>) -> Option<f64> {
    let (mut sum, mut squares, mut count) = (0.0, 0.0, 0.0);
    // A line fits any two points.
    for rates in stretches.filter(|rates| rates.len() > 2) {
        let (length, average) = (rates.len() as f64, mean(rates.iter().copied())?);
        let centred = || {
            (0..)
                .zip(&rates)
                .map(|(at, rate)| (f64::from(at) - (length - 1.0) / 2.0, rate - average))
        };
        let slope =
            centred().map(|(x, y)| x * y).sum::<f64>() / centred().map(|(x, _)| x * x).sum::<f64>();
        squares += centred().map(|(x, y)| (y - slope * x).powi(2)).sum::<f64>();
        (sum, count) = (sum + average * length, count + length);
    }
    (sum > 0.0).then(|| tidy((squares / count).sqrt() / (sum / count)))
}

/// The time from the start of the window, or of `flow`, until the end of the first second in which it received
/// most of what it could: its source's maximum rate, or else its fair share of its narrowest link.
pub(super) fn ramp_up(scope: Scope<'_>, flow: &Flow) -> Option<f64> {
    let (grid, rates) = (scope.run.grid, &flow.rates);
    let payload = rates.received.as_ref()?;
    // It is a group that has a share, and not each of its flows.
    let group = scope
        .run
        .with_group(flow)
        .into_iter()
        .filter(|flow| flow.is_media());
    let with_headers: Vec<_> = group
        .map(|flow| flow.rates.received_ip.as_ref())
        .collect::<Option<_>>()?;
    let links = scope.run.links.iter().filter(|link| link.carries(flow));
    let shares = Vec::from_iter(links.filter_map(|link| link.fair_share.as_ref()));
    let max_rate = flow.info.max_rate_bps;
    let is_reached = |second: &Range<i64>| {
        let share = shares
            .iter()
            .map(|share| share.bps(second.clone()))
            .reduce(f64::min);
        let fills = |bps: f64, limit: Option<f64>| {
            limit.is_some_and(|limit| limit > 0.0 && bps >= RAMPED_UP * limit)
        };
        fills(
            with_headers
                .iter()
                .map(|bins| bins.bps(second.clone()))
                .sum(),
            share,
        ) || fills(payload.bps(second.clone()), max_rate.map(Bitrate::bps))
    };
    let range = flow
        .intervals(grid, scope.window)
        .find(|range| !range.is_empty())?;
    let mut seconds = (range.start..=range.end - PER_SECOND).map(|start| start..start + PER_SECOND);
    let first = seconds.find(is_reached)?;
    Some((first.end - range.start) as f64 / PER_SECOND as f64)
}
