//! One case over its seeds: tables, reasons and charts.

use std::io;

use maud::html;
use rtpbed_analysis::chart::Chart;
use rtpbed_analysis::{Series, Table};

use super::{Report, Section, charts, reasons};
use crate::suite::cell::{CellResult, Row};
use crate::suite::statistics::Estimate;
use crate::suite::{CONTROLLER_TAG, distinct};

/// A table with more flows than this is unreadable. `results.csv` has them all.
const MAX_FLOWS: usize = 16;

/// Each flow's receiver rate, if there are several flows.
fn flow_rates(rows: &[Row<'_>]) -> Option<(Table, usize)> {
    let flows = rows
        .iter()
        .flat_map(|row| row.sound())
        .flat_map(|(cell, _)| &cell.flows);
    let mut names = distinct(flows.map(|flow| flow.name.as_str()));
    let count = names.len();
    names.truncate(MAX_FLOWS);
    let mut table = Table::new(
        1,
        ["received kbit/s"].into_iter().chain(names.iter().copied()),
    );
    for row in rows {
        let cell = |name: &&str| {
            let rate = |cell: &CellResult| {
                cell.flows
                    .iter()
                    .find(|flow| flow.name == *name)?
                    .receive_kbps
            };
            let rates = Vec::from_iter(row.sound().filter_map(|(cell, _)| rate(cell)));
            Estimate::of(&rates).map_or("-".into(), |estimate| estimate.show(0, row.0.len()))
        };
        table.row([row.controller()].into_iter().chain(names.iter().map(cell)));
    }
    (count > 1).then_some((table, count))
}

pub(super) fn section(report: &Report<'_>, rows: &[Row<'_>]) -> io::Result<Section> {
    let tags = rows[0].first().case();
    let id = report.file_stem(tags.iter().copied());
    let table = report
        .results
        .tabulate(rows, &[CONTROLLER_TAG], |row| vec![row.controller()]);
    let mut unread = Vec::new();
    let mut series = |row: &Row<'_>| -> Vec<Series> {
        let read = row.sound().map(|(cell, _)| cell.series());
        read.filter_map(|series| series.map_err(|error| unread.push(error)).ok())
            .collect()
    };
    let series = Vec::from_iter(rows.iter().map(&mut series));
    let body = html! {
        (report.table(&id, &table)?)
        @if let Some((table, count)) = flow_rates(rows) {
            (report.table(&format!("{id}-flows"), &table)?)
            @if count > MAX_FLOWS { p.files { "These are the first " (MAX_FLOWS) " of " (count) " flows; results.csv has all." } }
        }
        ul {
            @for row in rows { @for reason in reasons::of(*row) { li { b { (row.controller()) } ": " (reason) } } }
            @for error in &unread { li { "A run is left out of the charts over time and the CDFs: " (error) } }
        }
        .charts {
            @for (name, caption, plot) in charts::of_case(report, rows, &series) {
                @if plot.has_data() { (report.figure(&format!("{id}-{name}"), caption, &Chart::Plot(plot))?) }
            }
        }
        @for row in rows {
            p.runs {
                (row.controller()) ", by seed:"
                @for cell in row.0 { " " a href=[cell.url()] { (reasons::seed(cell)) } }
            }
        }
    };
    Ok(Section {
        title: report.title(tags),
        id,
        body,
    })
}
