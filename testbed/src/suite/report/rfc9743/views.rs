//! The table of each kind of criterion.

use rtpbed_analysis::results::FlowMetrics;
use rtpbed_analysis::{Series, Table};
use rtpbed_common::record::FlowKind;

use super::criteria::View;
use super::{PREFIX, Report};
use crate::suite::cell::{CellResult, Row};
use crate::suite::columns::{FULLEST_LINK, QUEUING_P95, RATE};
use crate::suite::distinct;

/// The transfer whose harm is measured has this name in every such case.
const VICTIM: &str = "transfer";
/// Before an event, in its last three quarters, and from ten seconds after it.
const WINDOWS: [(f64, f64); 3] = [(15.0, 20.0), (25.0, 40.0), (50.0, 60.0)];

/// One figure of a flow: its heading, its decimals and its value.
type Figure = (&'static str, usize, fn(&FlowMetrics) -> Option<f64>);

const KBPS: Figure = ("kbit/s", 0, |flow| Some(flow.receive_rate_bps?.mean / 1e3));
const OF_VIDEO: [Figure; 3] = [
    KBPS,
    ("queuing p95 ms", 0, |flow| Some(flow.queuing_delay_ms?.p95)),
    ("loss %", 2, |flow| Some(100.0 * flow.loss_ratio?)),
];
const OF_LONG: [Figure; 3] = [
    KBPS,
    ("round trip ms", 0, |flow| Some(flow.rtt_ms?.mean)),
    ("retransmitted %", 2, |flow| {
        Some(100.0 * flow.transport.as_ref()?.retransmission_ratio?)
    }),
];
const OF_SHORT: [Figure; 3] = [
    ("completed", 0, |flow| {
        Some(
            flow.transport
                .as_ref()?
                .completion_ms
                .map_or(0.0, |times| times.count as f64),
        )
    }),
    ("median ms", 0, |flow| {
        Some(flow.transport.as_ref()?.completion_ms?.p50)
    }),
    ("p95 ms", 0, |flow| {
        Some(flow.transport.as_ref()?.completion_ms?.p95)
    }),
];

impl View {
    /// How to read its table.
    pub(super) fn legend(self) -> &'static str {
        match self {
            Self::Event => {
                "Before is from 15 to 20 s, during from 25 to 40 s, and after from 50 to 60 s."
            }
            Self::Harm => {
                "Each row is the one long transfer: alone, beside a second of its kind, and beside the video. Harm is the share of its rate that it loses, and the share of its round trip and of its retransmissions that is added, against being alone. A controller does more harm than the transfer's own kind where its figures exceed that row's."
            }
            Self::Completion => {
                "A transfer's time runs from opening its connection until its sender knows that all has arrived. Those that the end of the run breaks off are left out."
            }
            Self::Flows => "A flow's figures are over the time in which it sends.",
            Self::Whole | Self::Breakers | Self::Prose => "",
        }
    }

    pub(super) fn table(self, report: &Report<'_>, rows: &[Row<'_>]) -> Table {
        match self {
            Self::Event => event(report, rows),
            Self::Flows => flows(report, rows),
            Self::Harm => transfers(
                report,
                rows,
                &OF_LONG,
                &["harm to rate %", "to delay %", "to loss %"],
            ),
            Self::Completion => transfers(report, rows, &OF_SHORT, &[]),
            Self::Whole | Self::Breakers | Self::Prose => whole(report, rows),
        }
        .pruned()
    }
}

fn lead(report: &Report<'_>, row: Row<'_>) -> Vec<String> {
    vec![
        report.title(row.first().case()).replacen(PREFIX, "", 1),
        row.controller(),
    ]
}

fn of_flow(row: Row<'_>, name: &str, (_, decimals, value): &Figure) -> String {
    row.show(*decimals, |cell, _| cell.of_flow(name, *value))
}

fn column(report: &Report<'_>, row: Row<'_>, key: &str) -> String {
    let at = report.results.column(key);
    row.show(report.results.columns[at].decimals, |cell, _| {
        cell.values[at]
    })
}

fn whole(report: &Report<'_>, rows: &[Row<'_>]) -> Table {
    let keys = [
        RATE,
        FULLEST_LINK,
        "queuing_p50_ms",
        QUEUING_P95,
        "loss_percent",
        "media_share_percent",
        "breaker_trips",
    ];
    let headings = keys.map(|key| {
        report.results.columns[report.results.column(key)]
            .heading
            .as_str()
    });
    let mut table = Table::new(
        2,
        ["case", "controller"]
            .into_iter()
            .chain(headings)
            .chain(["marked %", "feedback %"]),
    );
    for &row in rows {
        let own: [Figure; 2] = [
            ("", 2, |flow| Some(100.0 * flow.ecn.as_ref()?.mark_ratio?)),
            ("", 1, |flow| {
                Some(100.0 * flow.feedback.as_ref()?.overhead_ratio?)
            }),
        ];
        let cells = keys
            .map(|key| column(report, row, key))
            .into_iter()
            .chain(own.map(|figure| of_flow(row, "video", &figure)));
        table.row(lead(report, row).into_iter().chain(cells));
    }
    table
}

/// The mean of one of a cell's tracks in a window, if the run covers that.
fn mean_in(
    cell: &CellResult,
    track: fn(&Series) -> &[Option<f64>],
    (from, to): (f64, f64),
) -> Option<f64> {
    let series = cell.series().ok()?;
    let end = series.from_s + series.step_s * track(&series).len() as f64;
    let mean = series.resample(track(&series), &(vec![from], to - from))[0];
    (end >= to - 1.0 && mean.is_finite()).then_some(mean)
}

fn event(report: &Report<'_>, rows: &[Row<'_>]) -> Table {
    let head = [
        "case",
        "controller",
        "sent kbit/s before",
        "during",
        "after",
        "delay ms before",
        "during",
        "after",
        "loss % during",
        "breaker trips",
    ];
    let mut table = Table::new(2, head);
    for &row in rows {
        let rates = WINDOWS.map(|window| {
            row.show(0, |cell, _| {
                mean_in(cell, |series| &series.send_kbps, window)
            })
        });
        let delays = WINDOWS.map(|window| {
            row.show(0, |cell, _| {
                mean_in(cell, |series| &series.delay_ms, window)
            })
        });
        let loss = row.show(1, |cell, _| {
            mean_in(cell, |series| &series.loss_percent, WINDOWS[1])
        });
        table.row(
            lead(report, row)
                .into_iter()
                .chain(rates)
                .chain(delays)
                .chain([loss, column(report, row, "breaker_trips")]),
        );
    }
    table
}

fn flows(report: &Report<'_>, rows: &[Row<'_>]) -> Table {
    let mut table = Table::new(
        3,
        ["case", "controller", "flow"]
            .into_iter()
            .chain(OF_VIDEO.map(|figure| figure.0))
            .chain(["Jain index"]),
    );
    for &row in rows {
        let flows = row
            .sound()
            .flat_map(|(cell, _)| &cell.flows)
            .filter(|flow| flow.kind == Some(FlowKind::Video));
        for (name, place) in distinct(flows.map(|flow| flow.name.as_str()))
            .into_iter()
            .zip(0..)
        {
            let (lead, jain) = match place {
                0 => (lead(report, row), column(report, row, "jain")),
                _ => (vec![String::new(); 2], String::new()),
            };
            table.row(
                lead.into_iter()
                    .chain([name.to_owned()])
                    .chain(OF_VIDEO.map(|figure| of_flow(row, name, &figure)))
                    .chain([jain]),
            );
        }
    }
    table
}

/// The transfer's `figures`; its harm under `harms`, if that has headings; and the video's rate.
fn transfers(
    report: &Report<'_>,
    rows: &[Row<'_>],
    figures: &[Figure; 3],
    harms: &[&str],
) -> Table {
    let head = ["case", "controller"]
        .into_iter()
        .chain(figures.map(|figure| figure.0))
        .chain(harms.iter().copied());
    let mut table = Table::new(2, head.chain(["video kbit/s"]));
    for &row in rows {
        let stem = row
            .case()
            .trim_end_matches("-alone")
            .trim_end_matches("-own-kind");
        let alone = report.results.baseline(&format!("{stem}-alone"), row);
        let harm = |(place, (_, _, value)): (usize, &Figure)| {
            let mean =
                |row: Row<'_>| Some(row.mean_of(|cell, _| cell.of_flow(VICTIM, *value))?.mean);
            let harm = alone
                .and_then(mean)
                .zip(mean(row))
                .map(|(alone, own)| harm(alone, own, place == 0));
            harm.map_or("-".into(), |harm| format!("{:.0}", 100.0 * harm))
        };
        let cells = figures
            .map(|figure| of_flow(row, VICTIM, &figure))
            .into_iter()
            .chain(figures.iter().enumerate().take(harms.len()).map(harm));
        table.row(
            lead(report, row)
                .into_iter()
                .chain(cells)
                .chain([column(report, row, RATE)]),
        );
    }
    table
}

/// From 0, no worse than `alone`, to 1.
fn harm(alone: f64, own: f64, more_is_better: bool) -> f64 {
    let (larger, smaller) = if more_is_better {
        (alone, own)
    } else {
        (own, alone)
    };
    if larger > smaller {
        (larger - smaller) / larger
    } else {
        0.0
    }
}
