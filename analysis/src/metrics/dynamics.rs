//! How a sending rate moves: convergence and oscillation (RFC 8868, section 3, items 8 and 9).

use std::ops::Range;

use serde::Serialize;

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

/// How a flow settled in one phase.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Convergence {
    /// When the phase began.
    pub(crate) at_s: f64,
    pub(crate) cause: String,
    /// How long it took from then. Absent: the rate never became stable.
    pub(crate) time_s: Option<f64>,
    /// The mean rate over the second half of the phase.
    pub(crate) rate_bps: f64,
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
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Oscillation {
    pub(crate) count: u64,
    pub(crate) per_minute: f64,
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
