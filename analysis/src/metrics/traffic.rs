//! The character of all RTP traffic that enters the forward path, after Lie and Klaue's Evalvid-RA.

use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::record::Direction;
use serde::{Deserialize, Serialize};

use super::Scope;
use crate::stats::{Stats, mean, tidy};
use crate::window::{Window, millis};

/// The rate is averaged over these multiples of [`UNIT`]: 20, 40, 200 and 400 ms.
const SCALES: [usize; 4] = [1, 2, 10, 20];
const UNIT: Duration = Duration::from_millis(20);
const MAX_LAG: usize = 50;
/// The autocorrelation covers at most this much of the window.
const MAX_LENGTH: Duration = Duration::from_secs(3 * 3_600);
const HISTOGRAM_BINS: usize = 60;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct Traffic {
    pub interarrival_ms: Stats,
    pub interarrival_histogram: Histogram,
    pub autocorrelation: Vec<Autocorrelation>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct Histogram {
    /// The first bin starts at zero.
    pub bin_ms: f64,
    pub counts: Vec<u64>,
    /// Gaps too long for the last bin.
    pub beyond: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct Autocorrelation {
    pub interval_ms: u64,
    /// At lags of 0, 1, 2... intervals. Empty if the rate is constant.
    pub coefficients: Vec<f64>,
}

impl Traffic {
    /// Of the packets as they were sent or, with no sender's log, as they arrived.
    pub(crate) fn of(scope: Scope<'_>) -> Option<Self> {
        let run = scope.run;
        let window = run.dense(scope.window);
        let window = Window::new(window.from, scope.window.to.min(window.to.shifted(1e-9)));
        let has_sender = run.flows.iter().any(|flow| flow.has_sender);
        let mut times: Vec<Timestamp> = Vec::new();
        let units = window.length().min(MAX_LENGTH).as_nanos() / UNIT.as_nanos();
        let mut bytes = vec![0.0; units as usize];
        let mut count = |time: Timestamp, payload: u16| {
            times.push(time);
            let unit = (time.nanos() - window.from.nanos()) / UNIT.as_nanos() as i64;
            if let Some(sum) = bytes.get_mut(unit as usize) {
                *sum += f64::from(payload);
            }
        };
        let forward = run.flows.iter();
        for flow in forward.filter(|flow| flow.info.direction == Direction::Forward) {
            let sent = window.slice(&flow.packets.sent, |packet| packet.time);
            sent.iter().for_each(|p| count(p.time, p.payload));
            if !has_sender {
                let arrived = window.slice(&flow.packets.arrivals, |arrival| arrival.time);
                arrived.iter().for_each(|a| count(a.time, a.payload));
            }
        }
        times.sort();
        let gaps = times.windows(2).map(|pair| millis(pair[1], pair[0]));
        let interarrival_ms = Stats::of(gaps.clone())?;
        let at_scale = |scale: usize| {
            let sums = bytes.chunks_exact(scale).map(|units| units.iter().sum());
            Autocorrelation {
                interval_ms: scale as u64 * UNIT.as_millis() as u64,
                coefficients: autocorrelation(sums.collect()),
            }
        };
        Some(Self {
            interarrival_histogram: Histogram::of(gaps, interarrival_ms.p99),
            interarrival_ms,
            autocorrelation: SCALES.map(at_scale).into(),
        })
    }
}

impl Histogram {
    /// Counts `gaps` in bins of the least round width that takes the histogram beyond `reach_ms`.
    fn of(gaps: impl Iterator<Item = f64>, reach_ms: f64) -> Self {
        let widths = (0..12).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)));
        let mut widths = widths.map(|micros| micros as f64);
        let wide = |micros: &f64| micros * HISTOGRAM_BINS as f64 > reach_ms * 1e3;
        let micros = widths.find(wide).unwrap_or(f64::MAX);
        let (mut counts, mut beyond) = (vec![0; HISTOGRAM_BINS], 0);
        for gap in gaps {
            let bin = (gap * 1e3 + 1e-4) / micros;
            *counts.get_mut(bin as usize).unwrap_or(&mut beyond) += 1;
        }
        Self {
            bin_ms: micros / 1e3,
            counts,
            beyond,
        }
    }
}

/// The usual biased estimate: the sum of lagged products of deviations, over the sum of their squares.
fn autocorrelation(mut series: Vec<f64>) -> Vec<f64> {
    let average = mean(series.iter().copied()).unwrap_or(0.0);
    series.iter_mut().for_each(|value| *value -= average);
    let product =
        |lag: usize| -> f64 { series.iter().zip(&series[lag..]).map(|(a, b)| a * b).sum() };
    match product(0) {
        0.0 => Vec::new(),
        whole => Vec::from_iter(
            (0..=MAX_LAG.min(series.len() / 2)).map(|lag| tidy(product(lag) / whole)),
        ),
    }
}
