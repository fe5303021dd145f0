//! What the cells of a suite came to, read from their folders alone.

use std::collections::HashSet;
use std::path::Path;

use rtpbed_analysis::{Metric, Table};
use rtpbed_common::InputError;
use rtpbed_common::record::{MANIFEST, Manifest};

use super::cell::{CellResult, Row};
use super::columns::{self, Column};
use super::plan::Cell;
use super::{Ending, Standing, distinct, grouped};

/// A whole suite.
#[derive(Debug)]
pub struct Results {
    /// Those of one row are next to each other.
    pub(super) cells: Vec<CellResult>,
    /// How many cells of the suite have no folder.
    pub(super) missing: usize,
    pub(super) columns: Vec<Column>,
}

impl Results {
    pub(super) fn new(cells: Vec<CellResult>, missing: usize, metrics: &[Metric]) -> Self {
        let columns = columns::columns(metrics);
        let rows = grouped(cells, |cell| Vec::from_iter(cell.settings().cloned()));
        let mut cells = Vec::from_iter(rows.into_iter().flatten());
        for cell in &mut cells {
            cell.values = vec![None; columns.len()];
            match cell.sound().map(|_| cell.metrics()) {
                Some(Ok(Some(run))) => cell.values = columns::values(&columns, &run),
                Some(Err(error)) => cell.give_up(&error),
                _ => {}
            }
        }
        Self {
            cells,
            missing,
            columns,
        }
    }

    /// The results of these cells, in the suite's folder `out`, with a further column for each of `metrics`.
    ///
    /// `link` is the one that was asked for by name.
    pub fn of_cells(
        out: &Path,
        cells: &[Cell],
        not_run: &HashSet<String>,
        link: Option<&str>,
        metrics: &[Metric],
    ) -> Self {
        let result = |cell: &Cell| match not_run.contains(&cell.id) {
            true => CellResult::new(out, &cell.id, cell.tags.clone(), link, Ending::NotRun),
            false => CellResult::read(out, &cell.id, cell.tags.clone(), link),
        };
        Self::new(cells.iter().map(result).collect(), 0, metrics)
    }

    /// The results of every cell that has a folder in `out`.
    pub fn collect(out: &Path, metrics: &[Metric]) -> Result<Self, InputError> {
        let (cells, missing) = read_cells(out)?;
        Ok(Self::new(cells, missing, metrics))
    }

    /// The worst of its cells' verdicts.
    pub fn standing(&self) -> Standing {
        if self.missing > 0 {
            Standing::Error
        } else {
            Row(&self.cells).standing()
        }
    }

    /// Whether some cell ran, and none that did has a check.
    pub fn lacks_checks(&self) -> bool {
        let mut runs = self
            .cells
            .iter()
            .filter_map(|cell| cell.ending.summary())
            .peekable();
        runs.peek().is_some() && runs.all(|run| run.checks.is_empty())
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.cells
            .chunk_by(|a, b| a.settings().eq(b.settings()))
            .map(Row)
    }

    /// The rows of each case, which differ only in their controller.
    pub(super) fn cases(&self) -> Vec<Vec<Row<'_>>> {
        grouped(self.rows(), |row| row.first().case())
    }

    /// The row of the case `name` that has the same varied values as `row`.
    pub(super) fn baseline(&self, name: &str, row: Row<'_>) -> Option<Row<'_>> {
        self.rows()
            .find(|other| other.case() == name && other.varied().eq(row.varied()))
    }

    /// The keys of the tags that tell rows apart.
    pub(super) fn tag_keys(&self) -> Vec<&str> {
        distinct(
            self.cells
                .iter()
                .flat_map(CellResult::settings)
                .map(|(key, _)| key.as_str()),
        )
    }

    /// The place of a standard column.
    pub(super) fn column(&self, key: &str) -> usize {
        self.columns
            .iter()
            .position(|column| column.key == key)
            .unwrap_or(0)
    }

    /// A table of `rows`: the words that `lead` gives under `head`, the verdict, and each column that has a value.
    pub(super) fn tabulate(
        &self,
        rows: &[Row<'_>],
        head: &[&str],
        lead: impl Fn(Row<'_>) -> Vec<String>,
    ) -> Table {
        let headings = self.columns.iter().map(|column| column.heading.as_str());
        let mut table = Table::new(
            head.len() + 1,
            head.iter().copied().chain(["verdict"]).chain(headings),
        );
        for &row in rows {
            let value = |(at, column): (usize, &Column)| {
                row.estimate(at).map_or("-".into(), |estimate| {
                    estimate.show(column.decimals, row.0.len())
                })
            };
            table.row(
                lead(row)
                    .into_iter()
                    .chain([row.verdict()])
                    .chain(self.columns.iter().enumerate().map(value)),
            );
        }
        table.pruned()
    }

    /// Every row, with its tags.
    pub(super) fn overview(&self) -> Table {
        let keys = self.tag_keys();
        let tags = |row: Row<'_>| {
            Vec::from_iter(
                keys.iter()
                    .map(|key| row.first().tag(key).unwrap_or_default().to_owned()),
            )
        };
        self.tabulate(&Vec::from_iter(self.rows()), &keys, tags)
    }

    /// What holds for the whole table, a sentence each.
    pub(super) fn notes(&self) -> Vec<String> {
        let summaries = || self.cells.iter().filter_map(|cell| cell.ending.summary());
        let links = distinct(self.cells.iter().filter_map(|cell| cell.link.as_deref()));
        let place = match links.is_empty() {
            true => String::new(),
            false => format!(" on {}", links.join(" and ")),
        };
        let count = |standing| {
            self.cells
                .iter()
                .filter(|cell| cell.standing() == standing)
                .count()
        };
        let standings = [
            Standing::Pass,
            Standing::Fail,
            Standing::Inconclusive,
            Standing::Error,
            Standing::Done,
            Standing::NotRun,
        ];
        let counts = standings
            .into_iter()
            .filter(|standing| count(*standing) > 0);
        let counts: Vec<_> = counts
            .map(|standing| format!("{} {}", count(standing), standing.word()))
            .collect();
        let mut notes = vec![format!(
            "{} cell{}{place}: {}",
            self.cells.len(),
            if self.cells.len() == 1 { "" } else { "s" },
            counts.join(", ")
        )];
        let is_empty = |at: usize| self.cells.iter().all(|cell| cell.values[at].is_none());
        let empty = self
            .columns
            .iter()
            .enumerate()
            .filter(|(at, column)| column.is_extra() && is_empty(*at));
        notes.extend(empty.map(|(_, column)| format!("No cell has a value of {}", column.key)));
        notes.extend((self.missing > 0).then(|| {
            format!(
                "{} more cells of the suite have no folder here",
                self.missing
            )
        }));
        notes.extend(
            distinct(
                summaries()
                    .flat_map(|summary| &summary.notes)
                    .map(String::as_str),
            )
            .into_iter()
            .map(str::to_owned),
        );
        notes
    }
}

/// The cells that have a folder in `out`, in the suite's order, and how many more the suite has.
pub(super) fn read_cells(out: &Path) -> Result<(Vec<CellResult>, usize), InputError> {
    let mut cells = Vec::new();
    for entry in out
        .read_dir()
        .map_err(|error| InputError::file(out, error))?
    {
        let entry = entry.map_err(|error| InputError::file(out, error))?;
        let (id, path) = (
            entry.file_name().to_string_lossy().into_owned(),
            entry.path().join(MANIFEST),
        );
        // A cell that died as it began has an empty manifest, and counts as missing.
        if !path.metadata().is_ok_and(|file| file.len() > 0) {
            continue;
        }
        let manifest: Manifest = super::read_json(&path)?;
        let mut tags = super::tags_of(manifest.tags);
        if tags.iter().all(|(key, _)| key == super::CONTROLLER_TAG) {
            tags.insert(0, (super::CASE_TAG.to_owned(), id.clone()));
        }
        cells.push(CellResult::read(out, &id, tags, Some(&manifest.link)));
    }
    if cells.is_empty() {
        return Err(InputError::file(out, "no folder in it holds a run"));
    }
    cells.sort_by_key(|cell| (cell.place().map(|(place, _)| place), cell.id.clone()));
    let total = cells
        .iter()
        .filter_map(CellResult::place)
        .map(|(_, total)| total)
        .max();
    let missing = total.unwrap_or(0).saturating_sub(cells.len());
    Ok((cells, missing))
}
