//! The tables of a summary.

use rtpbed_common::settings::Value;

use super::table::{Table, number, word};
use crate::metrics::flow::FlowMetrics;
use crate::metrics::link::LinkMetrics;
use crate::metrics::{FlowSummary, Metrics};

/// The heading of a column, and how a flow fills it.
pub(super) type Column = (&'static str, fn(&FlowMetrics) -> String);

/// The figures that sum a flow up.
pub(super) const MAIN: [Column; 9] = [
    ("sent", |m| word(m.packets_sent)),
    ("received", |m| word(m.packets_received)),
    ("lost", |m| word(m.packets_lost)),
    ("loss %", |m| number(m.loss_ratio, 100.0, 2)),
    ("send kbit/s", |m| {
        number(m.send_rate_bps.map(|s| s.mean), 1e-3, 0)
    }),
    ("recv kbit/s", |m| {
        number(m.receive_rate_bps.map(|s| s.mean), 1e-3, 0)
    }),
    ("delay ms", |m| number(m.delay_ms.map(|s| s.mean), 1.0, 1)),
    ("p95 ms", |m| number(m.delay_ms.map(|s| s.p95), 1.0, 1)),
    ("freezes", |m| {
        word(m.frames.as_ref().and_then(|f| f.freezes))
    }),
];

/// A flow's name, with its controller or else its kind.
pub(super) fn label(flow: &FlowSummary) -> String {
    let what = flow
        .controller
        .clone()
        .or(flow.kind.map(|kind| kind.show()));
    match what.filter(|what| *what != flow.name) {
        Some(what) => format!("{} ({what})", flow.name),
        None => flow.name.clone(),
    }
}

pub(super) fn flows(metrics: &Metrics, columns: &[Column]) -> Table {
    let mut table = Table::new(1, ["flow"].into_iter().chain(columns.iter().map(|c| c.0)));
    for flow in &metrics.flows {
        let cells = columns.iter().map(|(_, cell)| cell(&flow.metrics));
        table.row([label(flow)].into_iter().chain(cells));
    }
    table.pruned()
}

pub(super) fn place(link: &LinkMetrics) -> String {
    format!("hop {} {}", link.hop, link.direction.show())
}

/// The links that limit or lose anything.
pub(super) fn links(metrics: &Metrics) -> Table {
    let head = [
        "link",
        "capacity kbit/s",
        "offered %",
        "carried %",
        "queue ms",
        "p95 ms",
        "drops",
        "random losses",
        "marks",
    ];
    let mut table = Table::new(1, head);
    let telling = |link: &&LinkMetrics| link.capacity_bps.is_some() || link.random_losses > Some(0);
    for link in metrics.links.iter().filter(telling) {
        table.row([
            place(link),
            number(link.capacity_bps.map(|s| s.mean), 1e-3, 0),
            number(link.offered_ratio, 100.0, 1),
            number(link.carried_ratio, 100.0, 1),
            number(link.queue_ms.map(|s| s.mean), 1.0, 1),
            number(link.queue_ms.map(|s| s.p95), 1.0, 1),
            word(link.queue_drops),
            word(link.random_losses.filter(|count| *count > 0)),
            word(link.marks.filter(|count| *count > 0)),
        ]);
    }
    table.pruned()
}

pub(super) fn fairness(metrics: &Metrics) -> Table {
    let head = [
        "fairness",
        "interval s",
        "Jain",
        "max/min",
        "worst",
        "in 0.333-3 %",
        "media/cross",
        "in 0.333-3 %",
    ];
    let mut table = Table::new(1, head);
    for link in &metrics.links {
        let known = link.fairness.iter();
        for scale in known.filter(|scale| scale.ratio.or(scale.cross_ratio).is_some()) {
            table.row([
                place(link),
                scale.interval_s.to_string(),
                number(scale.jain.map(|s| s.mean), 1.0, 3),
                number(scale.ratio.map(|s| s.p50), 1.0, 2),
                number(scale.ratio.map(|s| s.max), 1.0, 2),
                number(scale.within_guideline, 100.0, 0),
                number(scale.cross_ratio.map(|s| s.p50), 1.0, 2),
                number(scale.cross_within_guideline, 100.0, 0),
            ]);
        }
    }
    table.pruned()
}
