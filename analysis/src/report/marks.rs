//! A run's checks on its charts: which chart shows each, and its bounds in that chart's unit.

use rtpbed_common::settings::Value;

use super::figure::{CheckMark, Figure, file_id};
use crate::check::{Check, Outcome, Verdict};
use crate::metrics::Scope;
use crate::run::{Flow, Link, Run};
use crate::window::Window;

/// Where a check goes whose metric has no chart.
const DEFAULT_CHART: &str = "send-rate";

/// How a metric's bounds become values on a chart.
#[derive(Debug, Clone, Copy)]
enum Unit {
    Times(f64),
    /// The bound is a share of the link's capacity, and the chart is in kbit/s.
    OfCapacity,
    /// The chart shows the behaviour, but no line on it stands for the bound.
    None,
}

/// The start of a metric's name, with its chart. The first that fits counts.
const CHARTS: [(&str, &str, Unit); 32] = [
    ("send_rate_bps", "send-rate", Unit::Times(1e-3)),
    (
        "target_rate_bps",
        "controller-target-bps",
        Unit::Times(1e-3),
    ),
    ("receive_rate_bps", "receive-rate", Unit::Times(1e-3)),
    ("goodput_bps", "receive-rate", Unit::Times(1e-3)),
    ("ramp_up_s", "receive-rate", Unit::None),
    ("delay_ms", "delay", Unit::Times(1.0)),
    ("queuing_delay_ms", "queuing-delay", Unit::Times(1.0)),
    ("rtt_ms", "controller-rtt-ms", Unit::Times(1.0)),
    ("transport.rtt_ms", "transport-rtt", Unit::Times(1.0)),
    ("loss_ratio", "loss", Unit::Times(100.0)),
    ("loss_burst_packets", "loss", Unit::None),
    ("packets_lost", "loss", Unit::None),
    ("repair.", "loss", Unit::None),
    ("discard_ratio", "discards", Unit::Times(100.0)),
    ("packets_discarded", "discards", Unit::None),
    ("ecn.mark_ratio", "marks", Unit::Times(100.0)),
    ("ecn.", "marks", Unit::None),
    ("frames.delay_ms", "frame-delay", Unit::Times(1.0)),
    ("frames.size_bytes", "frame-size", Unit::Times(1e-3)),
    ("frames.frozen_ratio", "freezes", Unit::Times(100.0)),
    ("frames.freeze", "freezes", Unit::None),
    ("frames.", "frame-size", Unit::None),
    ("key_frame_requests", "frame-size", Unit::None),
    ("link.queue_ms", "queue", Unit::Times(1.0)),
    ("link.queue", "queue", Unit::None),
    ("link.capacity_bps", "load", Unit::Times(1e-3)),
    ("link.utilization", "load", Unit::OfCapacity),
    ("link.", "load", Unit::None),
    ("fairness.ratio", "fairness-ratio", Unit::Times(1.0)),
    ("fairness.cross_ratio", "fairness-ratio", Unit::Times(1.0)),
    ("fairness.jain", "jain", Unit::Times(1.0)),
    ("fairness.", "fairness-ratio", Unit::None),
];

/// The `id` of the chart that shows `metric`, less any link's name, and how bounds are drawn there.
fn chart_of(metric: &str) -> (&'static str, Unit) {
    let known = CHARTS.iter().find(|(start, ..)| metric.starts_with(start));
    let (chart, unit) = known.map_or((DEFAULT_CHART, Unit::None), |(_, chart, unit)| {
        (*chart, *unit)
    });
    match metric.rsplit_once('.') {
        Some((_, "count" | "stddev" | "variance")) => (chart, Unit::None),
        Some(("link", "offered_ratio" | "carried_ratio" | "delivered_ratio")) => {
            (chart, Unit::OfCapacity)
        }
        _ => (chart, unit),
    }
}

/// Whether one of `checks` belongs on `figure`, which is then worth showing even if it is flat.
pub(super) fn is_checked(figure: &Figure, checks: &[Outcome]) -> bool {
    checks
        .iter()
        .any(|check| chart_of(&check.metric).0 == figure.id)
}

/// The links that `check` is about: the one that it names, or those that its flows cross.
fn links<'a>(run: &'a Run, check: &'a Outcome) -> impl Iterator<Item = &'a Link> {
    let subject = check.values.first().map_or("", |reading| &reading.of);
    let pattern = subject.split(" against ").next().unwrap_or_default();
    run.links.iter().filter(move |link| {
        let crosses = |flow: &Flow| link.carries(flow) && Check::matches(pattern, flow.name());
        subject.starts_with(&link.label()) || run.flows.iter().any(crosses)
    })
}

/// Draws each of `checks` on the one of `figures` that shows its metric.
pub(super) fn draw(scope: Scope<'_>, checks: &[Outcome], figures: &mut [Figure]) {
    let run = scope.run;
    let shown = run.dense(scope.window);
    for (number, check) in (1..).zip(checks) {
        let from_s = check.from_s.max(run.grid.seconds(shown.from));
        let to_s = check.to_s.min(run.grid.seconds(shown.to));
        let (chart, unit) = chart_of(&check.metric);
        let find = |id: &str| figures.iter().position(|figure| figure.id == id);
        let of_link =
            links(run, check).find_map(|link| find(&file_id(&format!("{chart} {}", link.label()))));
        let place = match of_link.or_else(|| find(chart)) {
            Some(at) => Some((at, unit)),
            None => find(DEFAULT_CHART).map(|at| (at, Unit::None)),
        };
        let Some((at, unit)) = place.filter(|_| from_s < to_s) else {
            continue;
        };
        let factor = match unit {
            Unit::Times(factor) => Some(factor),
            Unit::OfCapacity => {
                let after = |seconds| run.grid.origin.shifted(seconds);
                let window = Window::new(after(from_s), after(to_s));
                links(run, check).find_map(|link| Some(link.mean_bps(window)? / 1e3))
            }
            Unit::None => None,
        };
        let bounds = check.min.into_iter().chain(check.max);
        let bounds = bounds.filter_map(|bound| Some(bound * factor?));
        let (sign, colour) = match check.verdict {
            Verdict::Pass => ('✓', "#2e7d32"),
            Verdict::Fail => ('✗', "#d0021b"),
            Verdict::Inconclusive => ('?', "#8a6d00"),
        };
        let figure = &mut figures[at];
        // Labels stand at the start of their windows, so those that start near each other take a row each.
        let near = (run.grid.seconds(shown.to) - run.grid.seconds(shown.from)) / 20.0;
        let is_taken = |row: &usize| {
            let mut marks = figure.checks.iter();
            marks.any(|mark| mark.row == *row && (mark.from_s - from_s).abs() < near)
        };
        let row = (0..).find(|row| !is_taken(row)).unwrap_or(0);
        let label = format!("{sign} {number}");
        let (drawn, off_scale): (Vec<_>, Vec<_>) =
            bounds.partition(|bound| figure.has_room_for(*bound));
        figure.notes.push(format!(
            "{label}, {}, {}–{} s: {}{}",
            check.verdict.show(),
            check.from_s,
            check.to_s,
            check.detail,
            if off_scale.is_empty() {
                ""
            } else {
                " (the bound is off the scale)"
            }
        ));
        figure.checks.push(CheckMark {
            number,
            label,
            colour,
            row,
            from_s,
            to_s,
            bounds: drawn,
        });
    }
}
