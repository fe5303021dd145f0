//! The cells that a suite's `suite.json` lists.
//!
//! A folder may also hold cells of earlier commands, and a cell that failed as it began has no folder.

use std::path::Path;

use rtpbed_common::InputError;
use serde::Deserialize;
use serde_json::{Map, Value as Json};

use super::cell::CellResult;
use super::{Ending, SEED_TAG};

pub(super) const FILE: &str = "suite.json";

#[derive(Deserialize)]
struct Cell {
    folder: String,
    verdict: String,
    findings: Vec<String>,
}

#[derive(Deserialize)]
struct Row {
    tags: Map<String, Json>,
    cells: Vec<Cell>,
}

#[derive(Deserialize)]
struct Suite {
    missing_cells: usize,
    rows: Vec<Row>,
}

/// Those of the suite in `out`, and how many more it found missing.
pub(super) fn read(out: &Path) -> Result<(Vec<CellResult>, usize), InputError> {
    let suite: Suite = super::read_json(&out.join(FILE))?;
    let mut cells = Vec::new();
    for row in suite.rows {
        let tags = super::tags_of(row.tags);
        for Cell {
            folder,
            verdict,
            findings,
        } in row.cells
        {
            let seed = folder
                .rsplit_once("_seed")
                .map(|(_, seed)| (SEED_TAG.to_owned(), seed.to_owned()));
            let tags = tags.iter().cloned().chain(seed).collect();
            cells.push(match (out.join(&folder).is_dir(), verdict.as_str()) {
                (true, _) => CellResult::read(out, &folder, tags, None),
                (false, "error") => CellResult::new(
                    out,
                    &folder,
                    tags,
                    None,
                    Ending::Broken(findings.join("; ")),
                ),
                (false, _) => CellResult::new(out, &folder, tags, None, Ending::NotRun),
            });
        }
    }
    Ok((cells, suite.missing_cells))
}
