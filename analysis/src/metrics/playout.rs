//! `frames.playout`: what the viewer of the [playout model](crate::playout) saw.

use std::time::Duration;

use rtpbed_common::settings::Value;
use serde::{Deserialize, Serialize};

use super::Scope;
use crate::run::Flow;
use crate::stats::{Stats, quantiles, share, tidy};
use crate::window::millis;

/// The limit of ITU-T G.114 on a conversation's one-way delay.
const MAX_DELAY_MS: f64 = 400.0;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct PlayoutMetrics {
    pub buffer: String,
    pub shown: usize,
    pub freeze_count: usize,
    pub freeze_s: f64,
    pub first_frame_ms: Option<f64>,
    pub delay_ms: Option<PlayoutDelay>,
    pub over_400ms_ratio: Option<f64>,
}

/// The time from capture to display.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlayoutDelay {
    /// The usual statistics.
    #[serde(flatten)]
    pub stats: Stats,
    /// The 99.9th percentile.
    pub p999: f64,
}

impl PlayoutMetrics {
    pub(super) fn of(scope: Scope<'_>, flow: &Flow) -> Option<Self> {
        let (viewing, window) = (flow.viewing.as_ref()?, scope.window);
        let shown = window.slice(&viewing.shown, |frame| frame.captured);
        let freezes = viewing
            .freezes
            .iter()
            .map(|freeze| freeze.and(window))
            .filter(|freeze| !freeze.is_empty());
        // Feedback shows only how delays differ, not what they are.
        let timed = shown.iter().filter(|_| !flow.is_from_feedback);
        let mut delays = Vec::from_iter(timed.map(|frame| millis(frame.displayed, frame.captured)));
        let late = delays.iter().filter(|ms| tidy(**ms) > MAX_DELAY_MS).count();
        let start = flow
            .active
            .first()
            .map(|span| span.from)
            .filter(|start| window.contains(*start) && !flow.is_from_feedback);
        Some(Self {
            buffer: scope.options.playout.show(),
            shown: shown.len(),
            freeze_count: freezes.clone().count(),
            freeze_s: tidy(
                freezes
                    .map(|freeze| freeze.length())
                    .sum::<Duration>()
                    .as_secs_f64(),
            ),
            first_frame_ms: start
                .zip(viewing.shown.first())
                .map(|(start, first)| tidy(millis(first.displayed, start))),
            over_400ms_ratio: share(late as f64, delays.len() as f64),
            delay_ms: Stats::of(delays.iter().copied())
                .zip(quantiles(&mut delays, &[0.999]).pop())
                .map(|(stats, p999)| PlayoutDelay {
                    stats,
                    p999: tidy(p999),
                }),
        })
    }
}
