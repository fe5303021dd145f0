//! Cases by controllers, with passes out of seeds.

use std::io;

use maud::{Markup, html};
use rtpbed_analysis::Table;

use super::Report;
use crate::suite::cell::Row;
use crate::suite::{CONTROLLER_TAG, Standing};

/// A row's text, and the class that colours it.
fn entry(row: Row<'_>) -> (String, &'static str) {
    let (passes, seeds, standing) = (row.passes(), row.0.len(), row.standing());
    match standing {
        Standing::Done => (format!("{seeds} done"), "done"),
        Standing::Pass => (format!("{passes}/{seeds}"), "pass"),
        Standing::Fail => (
            format!("{passes}/{seeds}"),
            if passes > 0 { "split" } else { "fail" },
        ),
        Standing::Error => (format!("{passes}/{seeds}, error"), "error"),
        Standing::Inconclusive | Standing::NotRun => (
            format!("{passes}/{seeds}, {}", standing.word()),
            "inconclusive",
        ),
    }
}

/// The matrix, in which each case links to its one of `addresses`.
pub(super) fn markup(
    report: &Report<'_>,
    cases: &[Vec<Row<'_>>],
    addresses: &[String],
) -> io::Result<Markup> {
    let mut keys = report.results.tag_keys();
    keys.retain(|key| *key != CONTROLLER_TAG);
    let places = 0..report.controllers.len();
    let lead = |rows: &[Row<'_>]| {
        Vec::from_iter(keys.iter().map(|key| {
            report
                .shown(key, rows[0].first().tag(key).unwrap_or_default())
                .to_owned()
        }))
    };
    let entries = |rows: &[Row<'_>]| {
        let of = |place| rows.iter().find(|row| report.look(**row) == Some(place));
        Vec::from_iter(
            places
                .clone()
                .map(|place| of(place).map_or((String::new(), "absent"), |row| entry(*row))),
        )
    };
    let mut table = Table::new(
        keys.len(),
        keys.iter()
            .copied()
            .chain(report.controllers.iter().map(String::as_str)),
    );
    for rows in cases {
        table.row(
            lead(rows)
                .into_iter()
                .chain(entries(rows).into_iter().map(|(text, _)| text)),
        );
    }
    let total = |place: usize| {
        let rows = || {
            cases
                .iter()
                .flatten()
                .filter(move |row| report.look(**row) == Some(place))
        };
        // A baseline has no checks, and so has not failed them.
        match rows().all(|row| row.standing() == Standing::Done) {
            true => String::new(),
            false => format!(
                "{}/{}",
                rows().map(|row| row.passes()).sum::<usize>(),
                rows().map(|row| row.0.len()).sum::<usize>()
            ),
        }
    };
    let has_checks = !report.results.lacks_checks();
    Ok(html! {
        .table { table.matrix {
            thead { tr {
                @for key in &keys { th.w { (key) } }
                @for name in &report.controllers { th { (name) } }
            } }
            tbody { @for (rows, address) in cases.iter().zip(addresses) { tr {
                @for word in lead(rows) { td.w { a href=(address) { (word) } } }
                @for (text, class) in entries(rows) { td class=(class) { a href=(address) { (text) } } }
            } } }
            @if has_checks && cases.len() > 1 {
                tfoot { tr { td.w colspan=(keys.len()) { "all" } @for place in places.clone() { td { (total(place)) } } } }
            }
        } }
        p.files {
            @if has_checks { "Seeds that pass every check, out of all. " } @else { "No scenario has checks. " }
            (report.table_files("matrix", &table)?)
        }
    })
}
