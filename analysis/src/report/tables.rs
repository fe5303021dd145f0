//! The tables of a summary.

use rtpbed_common::settings::Value;

use super::table::{Table, UNKNOWN, number, word};
use crate::health::Health;
use crate::metrics::flow::FlowMetrics;
use crate::metrics::link::LinkMetrics;
use crate::metrics::{FlowSummary, Metrics};
use crate::summary::Summary;

/// The heading of a column, and how a flow fills it.
pub(super) type Column = (&'static str, fn(&FlowMetrics) -> String);

/// The figures that sum a flow up.
pub(super) const MAIN: [Column; 12] = [
    ("sent", |m| word(m.packets_sent)),
    ("received", |m| word(m.packets_received)),
    ("lost", |m| word(m.packets_lost)),
    ("loss %", |m| number(m.loss_ratio, 100.0, 2)),
    ("after repair %", |m| {
        number(
            m.repair.as_ref().and_then(|r| r.loss_ratio_after_repair),
            100.0,
            2,
        )
    }),
    ("repair overhead %", |m| {
        number(m.repair.as_ref().and_then(|r| r.overhead_ratio), 100.0, 1)
    }),
    ("padding %", |m| {
        number(m.padding.as_ref().and_then(|p| p.overhead_ratio), 100.0, 1)
    }),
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
        let cells: Vec<_> = columns
            .iter()
            .map(|(_, cell)| cell(&flow.metrics))
            .collect();
        if cells.iter().any(|cell| cell != UNKNOWN) {
            table.row([label(flow)].into_iter().chain(cells));
        }
    }
    table.pruned()
}

pub(super) fn groups(metrics: &Metrics) -> Table {
    let head = [
        "group",
        "flows",
        "loss %",
        "target kbit/s",
        "send kbit/s",
        "recv kbit/s",
        "on the wire kbit/s",
    ];
    let mut table = Table::new(2, head);
    for group in &metrics.groups {
        let name = group
            .controller
            .as_ref()
            .map_or(group.name.clone(), |controller| {
                format!("{} ({controller})", group.name)
            });
        let rates = [
            group.target_rate_bps,
            group.send_rate_bps,
            group.receive_rate_bps,
            group.wire_rate_bps,
        ];
        let rates = rates.map(|rate| number(rate.map(|s| s.mean), 1e-3, 0));
        table.row(
            [
                name,
                group.flows.join(", "),
                number(group.loss_ratio, 100.0, 2),
            ]
            .into_iter()
            .chain(rates),
        );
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
        "delivered %",
        "media share %",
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
            number(link.delivered_ratio, 100.0, 1),
            number(link.media_share, 100.0, 1),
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

pub(super) const DELAY: [Column; 7] = [
    ("min ms", |m| number(m.delay_ms.map(|s| s.min), 1.0, 1)),
    ("median", |m| number(m.delay_ms.map(|s| s.p50), 1.0, 1)),
    ("p95", |m| number(m.delay_ms.map(|s| s.p95), 1.0, 1)),
    ("max", |m| number(m.delay_ms.map(|s| s.max), 1.0, 1)),
    ("queuing, mean", |m| {
        number(m.queuing_delay_ms.map(|s| s.mean), 1.0, 1)
    }),
    ("queuing, p95", |m| {
        number(m.queuing_delay_ms.map(|s| s.p95), 1.0, 1)
    }),
    ("round trip, mean", |m| {
        number(m.rtt_ms.map(|s| s.mean), 1.0, 1)
    }),
];

pub(super) const RATES: [Column; 9] = [
    ("bytes sent", |m| word(m.bytes_sent)),
    ("bytes received", |m| word(m.bytes_received)),
    ("goodput kbit/s", |m| {
        number(m.goodput_bps.map(|s| s.mean), 1e-3, 0)
    }),
    ("variation %", |m| number(m.rate_variation, 100.0, 1)),
    ("detrended %", |m| {
        number(m.detrended_rate_variation, 100.0, 1)
    }),
    ("ramp-up s", |m| number(m.ramp_up_s, 1.0, 1)),
    ("oscillations", |m| {
        word(m.oscillation.as_ref().map(|o| o.count))
    }),
    ("feedback %", |m| {
        number(m.feedback.as_ref().and_then(|f| f.overhead_ratio), 100.0, 2)
    }),
    ("circuit breaker trips", |m| {
        word(m.circuit_breaker_trips.filter(|n| *n > 0))
    }),
];

pub(super) const LOSS: [Column; 12] = [
    ("lost", |m| word(m.packets_lost)),
    ("lost after repair", |m| {
        word(m.repair.as_ref().and_then(|r| r.packets_lost_after_repair))
    }),
    ("repaired by FEC", |m| {
        word(m.repair.as_ref().and_then(|r| r.packets_repaired_by_fec))
    }),
    ("longest burst", |m| {
        number(m.loss_burst_packets.map(|s| s.max), 1.0, 0)
    }),
    ("discarded", |m| word(m.packets_discarded)),
    ("duplicated", |m| word(m.packets_duplicated)),
    ("reordered", |m| word(m.packets_reordered)),
    ("not observed", |m| word(m.packets_unobserved)),
    ("in flight at the end", |m| {
        word(m.packets_in_flight.filter(|count| *count > 0))
    }),
    ("dropped by a host", |m| word(m.packets_dropped_by_host)),
    ("marked", |m| {
        word(m.ecn.as_ref().map(|ecn| ecn.packets_marked))
    }),
    ("retransmitted", |m| {
        word(m.transport.as_ref().map(|t| t.retransmitted_packets))
    }),
];

pub(super) const FRAMES: [Column; 10] = [
    ("frames", |m| word(m.frames.as_ref().map(|f| f.count))),
    ("skipped", |m| {
        word(m.frames.as_ref().and_then(|f| f.skipped))
    }),
    ("complete", |m| {
        word(m.frames.as_ref().and_then(|f| f.complete))
    }),
    ("damaged", |m| {
        word(m.frames.as_ref().and_then(|f| f.damaged))
    }),
    ("decodable", |m| {
        word(m.frames.as_ref().and_then(|f| f.decodable))
    }),
    ("delay p95 ms", |m| {
        number(
            m.frames.as_ref().and_then(|f| Some(f.delay_ms?.p95)),
            1.0,
            1,
        )
    }),
    ("freezes", |m| {
        word(m.frames.as_ref().and_then(|f| f.freezes))
    }),
    ("frozen %", |m| {
        number(m.frames.as_ref().and_then(|f| f.frozen_ratio), 100.0, 1)
    }),
    ("key-frame requests", |m| {
        word(m.key_frame_requests.as_ref().map(|k| k.count))
    }),
    ("recovery ms", |m| {
        number(
            m.key_frame_requests
                .as_ref()
                .and_then(|k| Some(k.recovery_ms?.mean)),
            1.0,
            0,
        )
    }),
];

/// A row for each media flow in each steady phase.
pub(super) fn phases(summary: &Summary) -> Table {
    let columns = &MAIN[3..];
    let head = ["phase", "begun by", "flow", "converged in s"].into_iter();
    let mut table = Table::new(3, head.chain(columns.iter().map(|column| column.0)));
    for phase in &summary.phases {
        let span = format!("{:.1}–{:.1} s", phase.metrics.from_s, phase.metrics.to_s);
        let mut lead = [span, phase.cause.clone()];
        for flow in &phase.metrics.flows {
            let convergence = flow.metrics.convergence.first();
            let time = convergence.map(|c| c.time_s.map_or("never".into(), |s| format!("{s:.1}")));
            let cells = std::mem::take(&mut lead)
                .into_iter()
                .chain([label(flow), word(time)]);
            table.row(cells.chain(columns.iter().map(|(_, cell)| cell(&flow.metrics))));
        }
    }
    table.pruned()
}

/// What each part of the testbed measured of itself, where that is anything.
pub(super) fn parts(health: &Health) -> Table {
    let head = [
        "part",
        "late: median ms",
        "p99",
        "worst",
        "over 5 ms",
        "socket drops",
        "send failures",
        "ignored datagrams",
    ];
    let mut table = Table::new(1, head);
    for part in &health.parts {
        let ms = |micros: Option<u64>| number(micros.map(|us| us as f64), 1e-3, 3);
        table.row([
            part.part.clone(),
            ms(part.lateness.map(|late| late.p50_us)),
            ms(part.lateness.map(|late| late.p99_us)),
            ms(part.lateness.map(|late| late.max_us)),
            word(part.lateness.map(|late| late.over_5ms)),
            part.socket_drops.to_string(),
            part.send_failures.to_string(),
            part.ignored_datagrams.to_string(),
        ]);
    }
    table.pruned()
}
