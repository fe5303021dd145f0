//! The table and the figures of the playout model.

use super::table::{Table, number};
use super::tables::label;
use super::tracks::{Axis, Track};
use crate::metrics::Metrics;
use crate::run::Flow;
use crate::window::millis;

pub(super) fn table(metrics: &Metrics) -> Table {
    let head = [
        "playout",
        "buffer",
        "first frame ms",
        "delay ms",
        "p99.9 ms",
        "over 400 ms %",
        "freezes",
        "frozen s",
    ];
    let mut table = Table::new(2, head);
    for flow in &metrics.flows {
        if let Some(playout) = flow
            .metrics
            .frames
            .as_ref()
            .and_then(|frames| frames.playout.as_ref())
        {
            table.row([
                label(flow),
                playout.buffer.clone(),
                number(playout.first_frame_ms, 1.0, 0),
                number(playout.delay_ms.map(|delay| delay.stats.mean), 1.0, 1),
                number(playout.delay_ms.map(|delay| delay.p999), 1.0, 1),
                number(playout.over_400ms_ratio, 100.0, 1),
                playout.freeze_count.to_string(),
                number(Some(playout.freeze_s), 1.0, 2),
            ]);
        }
    }
    table.pruned()
}

/// The longest time from capture to display in each step.
pub(super) fn delay(axis: &Axis, flow: &Flow) -> Track {
    axis.track(|_, window| {
        let viewing = flow.viewing.as_ref().filter(|_| !flow.is_from_feedback)?;
        let shown = window.slice(&viewing.shown, |frame| frame.captured).iter();
        shown
            .map(|frame| millis(frame.displayed, frame.captured))
            .reduce(f64::max)
    })
}

/// The percentage of each step for which the viewer's picture was frozen.
pub(super) fn frozen(axis: &Axis, flow: &Flow) -> Track {
    axis.covered(
        flow,
        flow.viewing.as_ref().map(|viewing| &viewing.freezes[..]),
    )
}
