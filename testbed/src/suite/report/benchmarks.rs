//! Media flows beside the same number of TCP flows, as RFC 8869 asks in its section 3.2.4.

use std::io;

use maud::{Markup, html};
use rtpbed_analysis::{Summary, Table};

use super::Report;
use crate::suite::cell::CellResult;

/// What the flows that are no competitors received together, in kbit/s, in the phase in the middle of the run.
fn total_kbps(cell: &CellResult, whole: &Summary) -> Option<f64> {
    // A suite holds summaries without their phases.
    let (run, middle) = (
        Summary::read(&cell.folder).ok()?,
        (whole.whole.from_s + whole.whole.to_s) / 2.0,
    );
    let phase = &run
        .phases
        .iter()
        .find(|phase| phase.metrics.to_s > middle)?
        .metrics;
    let flows = phase.flows.iter().filter(|flow| !flow.competitor);
    flows
        .map(|flow| Some(flow.metrics.receive_rate_bps?.mean / 1e3))
        .sum()
}

/// A table of the cases that have a benchmark in this suite, if any has.
pub(super) fn markup(report: &Report<'_>) -> io::Result<Markup> {
    let mut table = Table::new(
        2,
        [
            "case",
            "controller",
            "media kbit/s",
            "TCP kbit/s",
            "media / TCP %",
        ],
    );
    let mut is_empty = true;
    for row in report.results.rows() {
        if let Some(benchmark) = report
            .results
            .baseline(&format!("{}-benchmark", row.case()), row)
        {
            let both = row
                .mean_of(total_kbps)
                .zip(benchmark.mean_of(total_kbps))
                .filter(|(_, tcp)| tcp.mean > 0.0);
            let share = both.map_or("-".into(), |(media, tcp)| {
                format!("{:.0}", 100.0 * media.mean / tcp.mean)
            });
            table.row([
                report.title(row.first().case()),
                row.controller(),
                row.show(0, total_kbps),
                benchmark.show(0, total_kbps),
                share,
            ]);
            is_empty = false;
        }
    }
    Ok(html! { @if !is_empty {
        p { "What all media flows receive together, beside as many TCP flows in their place, in the steady phase in the middle of the run:" }
        (report.table("benchmarks", &table)?)
    } })
}
