//! A suite's table of verdicts: for the terminal, as JSON, and as a page that links to each report.

use std::path::Path;
use std::{fs, io};

use rtpbed_analysis::{REPORT, Table, escape};
use rtpbed_common::record::FORMAT;
use serde_json::{Value as Json, json};

use super::figures::FIGURES;
use super::results::{CellResult, Results, Row};
use super::{Ending, SEED_TAG, junit};

const STYLE: &str = "
body { font: 15px/1.4 system-ui, sans-serif; margin: 2rem; color: #1c1c1c; }
table { border-collapse: collapse; }
th, td { padding: .35rem .7rem; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top; white-space: nowrap; }
thead th { position: sticky; top: 0; background: #fff; border-bottom: 2px solid #555; }
.figure { text-align: right; font-variant-numeric: tabular-nums; }
.pass { color: #0a6b2d; } .inconclusive { color: #8a5a00; font-style: italic; }
.fail, .error { color: #b3261e; font-weight: 700; }
td:last-child { white-space: normal; min-width: 24rem; font-size: 13px; }
ul { margin: .2rem 0; padding-left: 1.1rem; }
footer { margin-top: 1rem; max-width: 60rem; color: #555; font-size: 13px; }
";

const METHOD: &str = "Figures are over the whole run. Rate, queuing delay and loss are means over the video flows under test; \
utilization is that of the fullest link. With several seeds, a figure is their mean ± the 95 % confidence interval, \
and the verdict is the worst. Runs in bad health or cut short give no figures.";

impl Results {
    /// The content of `suite.json`.
    pub fn json(&self) -> Json {
        let cell = |cell: &CellResult| json!({"folder": cell.id, "verdict": cell.standing(), "findings": cell.ending.findings()});
        let row = |row: Row<'_>| {
            let tags: serde_json::Map<_, _> = row.0[0]
                .settings()
                .map(|(key, value)| (key.clone(), json!(value)))
                .collect();
            let figures: serde_json::Map<_, _> = FIGURES
                .iter()
                .map(|figure| (figure.key.to_owned(), json!(row.estimate(figure))))
                .collect();
            json!({"tags": tags, "verdict": row.standing(), "passes": row.passes(), "seeds": row.0.len(), "figures": figures, "cells": row.0.iter().map(cell).collect::<Vec<_>>()})
        };
        let rows: Vec<_> = self.rows().map(row).collect();
        json!({"format": FORMAT, "verdict": self.standing(), "missing_cells": self.missing, "notes": self.notes(), "rows": rows})
    }

    /// The table and the notes, as lines for a terminal.
    pub fn table(&self) -> String {
        let columns = self.columns();
        let mut table = Table::new(columns.len() + 1, headings(&columns));
        self.rows().for_each(|row| table.row(texts(row, &columns)));
        table.text() + "\n" + &self.notes().join("\n")
    }

    /// Writes `index.html`, `suite.json` and `junit.xml`.
    pub fn write(&self, out: &Path) -> io::Result<()> {
        let cells = self
            .cells
            .iter()
            .map(|cell| (cell.id.as_str(), &cell.ending));
        let absent = Ending::Broken("some cells of the suite have no folder".into());
        let missing = (self.missing > 0).then_some(("missing", &absent));
        junit::write(out, cells.chain(missing))?;
        fs::write(out.join("suite.json"), format!("{:#}\n", self.json()))?;
        fs::write(out.join("index.html"), page(self))
    }
}

/// A row's tags, verdict and figures as text.
fn texts(row: Row<'_>, columns: &[&str]) -> Vec<String> {
    let tags = columns
        .iter()
        .map(|key| row.0[0].tag(key).unwrap_or_default().to_owned());
    let figures = FIGURES.iter().map(|figure| {
        row.estimate(figure)
            .map_or("-".into(), |estimate| estimate.show(figure.decimals))
    });
    tags.chain([row.verdict()]).chain(figures).collect()
}

fn headings(columns: &[&str]) -> Vec<String> {
    let all = columns
        .iter()
        .copied()
        .chain(["verdict"])
        .chain(FIGURES.iter().map(|figure| figure.heading));
    all.map(str::to_owned).collect()
}

fn page(results: &Results) -> String {
    let columns = results.columns();
    let line = |tag: &str, texts: Vec<String>, verdict: &str| -> String {
        let class = |column: usize| match column.cmp(&columns.len()) {
            std::cmp::Ordering::Less => "",
            std::cmp::Ordering::Equal => verdict,
            std::cmp::Ordering::Greater => "figure",
        };
        let cell = |(column, text): (usize, &String)| {
            format!(
                "<{tag} class=\"{}\">{}</{tag}>",
                class(column),
                escape(text)
            )
        };
        texts.iter().enumerate().map(cell).collect()
    };
    let row = |row: Row<'_>| {
        let reports: String = row.0.iter().map(report).collect();
        format!(
            "<tr>{}<td>{reports}</td></tr>\n",
            line("td", texts(row, &columns), row.standing().word())
        )
    };
    let (head, rows) = (
        line("th", headings(&columns), ""),
        results.rows().map(row).collect::<String>(),
    );
    let notes: String = results
        .notes()
        .iter()
        .map(|note| format!("<p>{}.</p>\n", escape(note)))
        .collect();
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<title>rtpbed suite</title>\n<style>{STYLE}</style>\n\
         <h1>rtpbed suite</h1>\n{notes}<table>\n<thead><tr>{head}<th>reports</th></tr></thead>\n{rows}</table>\n\
         <footer>{METHOD}</footer>\n</html>\n"
    )
}

/// The link to a cell's report, with why it did not pass.
fn report(cell: &CellResult) -> String {
    let label = cell
        .tag(SEED_TAG)
        .map_or("report".into(), |seed| format!("seed {}", escape(seed)));
    let url_byte = |byte: u8| match byte.is_ascii_alphanumeric() || b"._-".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    let link = match cell.ending.summary() {
        Some(_) => format!(
            "<a href=\"{}/{REPORT}\">{label}</a>",
            cell.id.bytes().map(url_byte).collect::<String>()
        ),
        None => label,
    };
    let findings: String = cell
        .ending
        .findings()
        .iter()
        .map(|finding| format!("<li>{}</li>", escape(finding)))
        .collect();
    if findings.is_empty() {
        link + " "
    } else {
        format!("{link}<ul>{findings}</ul>")
    }
}
