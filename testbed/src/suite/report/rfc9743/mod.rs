//! An evaluation in the order of RFC 9743, as a page and as Markdown for a draft.

mod changes;
mod criteria;
mod views;

use std::io;

use maud::html;
use rtpbed_analysis::Table;
use rtpbed_common::settings::Tree;

use super::{Report, document};
use crate::scenario::builtin;
use crate::suite::cell::Row;
use crate::suite::distinct;
use crate::suite::files::save;
use criteria::{CRITERIA, Criterion, View};

pub(super) const PAGE: &str = "rfc9743.html";
pub(super) const TEXT: &str = "rfc9743.md";
const PREFIX: &str = "rfc9743-";
const TITLE: &str = "Evaluation after RFC 9743";

const METHOD: &str = "RFC 9743 sets no thresholds, so these are figures and not verdicts. Unless a case or a note says otherwise it lasts 60 s, on a drop-tail \
bottleneck of 2 Mbit/s with a round trip of 50 ms and a queue of 200 ms, and its video may send 150 kbit/s to 2.5 Mbit/s. Rates count payload. A figure is \
the mean over seeds ± its 95 % confidence interval, but for harm, which compares two means; runs in bad health are left out. `rtpbed scenarios rfc9743-CASE` prints a case.";

/// A part of the document, which both formats show.
enum Block {
    Heading(String),
    Text(String),
    List(Vec<String>),
    Table(Table),
}

fn description(case: &str) -> Option<String> {
    let tree = Tree::parse(builtin::text(case)?, case.as_ref()).ok()?;
    let text = tree.text("description")?;
    Some(format!(
        "{}: {}.",
        case.strip_prefix(PREFIX)?,
        text.split_once(": ").map_or(text, |(_, rest)| rest)
    ))
}

fn section(report: &Report<'_>, criterion: &Criterion, all: &[Row<'_>]) -> Vec<Block> {
    let Criterion {
        section,
        title,
        view,
        prose,
    } = criterion;
    let trips = report.results.column("breaker_trips");
    let rows = Vec::from_iter(all.iter().copied().filter(|row| match view {
        View::Breakers => row.estimate(trips).is_some_and(|trips| trips.mean > 0.0),
        _ => row.case().split('-').nth(1) == Some(section),
    }));
    let mut blocks = vec![Block::Heading(format!("{section}. {title}"))];
    match (view, rows.is_empty()) {
        (View::Prose, _) => {}
        (View::Breakers, true) => blocks.push(Block::Text(
            "No circuit breaker tripped in any run that ended in good health.".into(),
        )),
        (View::Breakers, false) => blocks.extend([
            Block::Text("A circuit breaker tripped in these cases.".into()),
            Block::Table(view.table(report, &rows)),
        ]),
        (_, true) => blocks.push(Block::Text("None of its cases was run.".into())),
        (_, false) => {
            blocks.push(Block::List(distinct(
                rows.iter().filter_map(|row| description(row.case())),
            )));
            blocks.push(Block::Table(view.table(report, &rows)));
            blocks.extend((!view.legend().is_empty()).then(|| Block::Text(view.legend().into())));
        }
    }
    let lead = if *view == View::Prose {
        "Not measured; it needs prose."
    } else {
        "It also needs prose."
    };
    blocks.extend((!prose.is_empty()).then(|| Block::Text(format!("{lead} {prose}"))));
    blocks
}

/// Writes the evaluation if the suite has cases of it, and tells whether it did.
pub(super) fn write(report: &Report<'_>) -> io::Result<bool> {
    let rows = Vec::from_iter(
        report
            .results
            .rows()
            .filter(|row| row.case().starts_with(PREFIX)),
    );
    if rows.is_empty() {
        return Ok(false);
    }
    let sections = |is_chosen: fn(&Criterion) -> bool| {
        Vec::from_iter(
            CRITERIA
                .iter()
                .filter(|own| is_chosen(own))
                .map(|own| own.section),
        )
        .join(", ")
    };
    let mut notes = report.results.notes();
    notes.extend(
        distinct(rows.iter().filter_map(|row| row.conditions()))
            .iter()
            .map(|conditions| format!("Run by rtpbed {} {conditions}", env!("CARGO_PKG_VERSION"))),
    );
    notes.extend(changes::notes(&rows));
    notes.push(format!(
        "Only prose can answer {}",
        sections(|own| own.view == View::Prose)
    ));
    notes.push(format!(
        "Prose must complete {}",
        sections(|own| own.view != View::Prose && !own.prose.is_empty())
    ));
    let mut blocks = vec![
        Block::Text(METHOD.into()),
        Block::List(notes.into_iter().map(|note| note + ".").collect()),
    ];
    blocks.extend(
        CRITERIA
            .iter()
            .flat_map(|criterion| section(report, criterion, &rows)),
    );

    let markdown = blocks.iter().map(|block| match block {
        Block::Heading(text) => format!("\n## {text}\n"),
        Block::Text(text) => format!("\n{text}\n"),
        Block::List(items) => format!("\n- {}\n", items.join("\n- ")),
        Block::Table(table) => format!("\n{}", table.markdown()),
    });
    save(
        &report.out.join(TEXT),
        format!("# {TITLE}\n{}", String::from_iter(markdown)),
    )?;
    let body = html! {
        h1 { (TITLE) }
        @for block in &blocks { @match block {
            Block::Heading(text) => h2 { (text) },
            Block::Text(text) => p { @for (part, place) in text.split('`').zip(0..) { @if place % 2 == 1 { code { (part) } } @else { (part) } } },
            Block::List(items) => ul { @for item in items { li { (item) } } },
            Block::Table(table) => (table),
        } }
    };
    save(&report.out.join(PAGE), document(TITLE, None, &body))?;
    Ok(true)
}
