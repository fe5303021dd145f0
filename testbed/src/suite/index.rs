//! What a suite prints and writes.

use std::io;
use std::path::Path;

use rtpbed_common::record::FORMAT;
use serde_json::{Value as Json, json};

use super::cell::{CellResult, Row};
use super::files::save;
use super::results::Results;
use super::{Ending, junit, per_flow, report};

/// A suite's first page.
pub const INDEX: &str = "index.html";

impl Results {
    /// The content of `suite.json`.
    pub fn json(&self) -> Json {
        let cell = |cell: &CellResult| json!({"folder": cell.id, "verdict": cell.standing(), "findings": cell.ending.findings()});
        let row = |row: Row<'_>| {
            let tags = Json::from_iter(row.first().settings().cloned());
            let columns = self.columns.iter().enumerate();
            let figures = Json::from_iter(
                columns.map(|(at, column)| (column.key.clone(), json!(row.estimate(at)))),
            );
            json!({"tags": tags, "verdict": row.standing(), "passes": row.passes(), "seeds": row.0.len(), "figures": figures, "cells": row.0.iter().map(cell).collect::<Vec<_>>()})
        };
        let rows: Vec<_> = self.rows().map(row).collect();
        json!({"format": FORMAT, "verdict": self.standing(), "missing_cells": self.missing, "notes": self.notes(), "rows": rows})
    }

    /// The table and the notes, as lines for a terminal.
    pub fn table(&self) -> String {
        self.overview().text() + "\n" + &self.notes().join("\n")
    }

    /// Writes `suite.json`, `junit.xml` and the report.
    pub fn write(&self, out: &Path) -> io::Result<()> {
        let cells = self
            .cells
            .iter()
            .map(|cell| (cell.id.as_str(), &cell.ending));
        let absent = Ending::Broken("some cells of the suite have no folder".into());
        let missing = (self.missing > 0).then_some(("missing", &absent));
        junit::write(out, cells.chain(missing))?;
        save(
            &out.join(super::listed::FILE),
            format!("{:#}\n", self.json()),
        )?;
        self.write_report(out, "rtpbed suite")
    }

    /// Writes the index with its figures and tables, and `results.csv`.
    pub fn write_report(&self, out: &Path, title: &str) -> io::Result<()> {
        per_flow::write(self, &out.join("results.csv"))?;
        report::write(self, out, title)
    }
}
