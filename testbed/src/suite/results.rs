//! What the cells of a suite came to, read from their folders alone.

use std::collections::HashSet;
use std::path::Path;

use rtpbed_analysis::Summary;
use rtpbed_common::InputError;
use rtpbed_common::record::{MANIFEST, Manifest};
use serde_json::Value as Json;

use super::figures::Figure;
use super::plan::Cell;
use super::statistics::Estimate;
use super::{CELL_TAG, CellError, Ending, SEED_TAG, Standing, Tags};

/// One cell, and how it ended.
#[derive(Debug)]
pub(super) struct CellResult {
    pub(super) id: String,
    tags: Tags,
    link: Option<String>,
    pub(super) ending: Ending,
}

impl CellResult {
    fn read(out: &Path, id: &str, tags: Tags, link: Option<&str>) -> Self {
        let reason = |error: InputError| {
            let told = super::read_json::<CellError>(&super::error_file(out, id));
            told.map_or(error.to_string(), |told| told.error)
        };
        let summary = Summary::read(&out.join(id)).map(Box::new).map_err(reason);
        let used = summary.as_ref().ok().and_then(|run| run.link.as_deref());
        Self {
            id: id.to_owned(),
            tags,
            link: used.or(link).map(str::to_owned),
            ending: summary.map_or_else(Ending::Broken, Ending::Ended),
        }
    }

    pub(super) fn tag(&self, key: &str) -> Option<&str> {
        self.tags
            .iter()
            .find(|(name, _)| name == key)
            .map(|(_, value)| value.as_str())
    }

    pub(super) fn standing(&self) -> Standing {
        self.ending.standing()
    }

    /// Its place in the suite, and the suite's size.
    fn place(&self) -> Option<(usize, usize)> {
        let (place, total) = self.tag(CELL_TAG)?.split_once('/')?;
        Some((place.parse().ok()?, total.parse().ok()?))
    }

    /// The tags that it shares with the same run on other seeds.
    pub(super) fn settings(&self) -> impl Iterator<Item = &(String, String)> {
        self.tags
            .iter()
            .filter(|(key, _)| key != CELL_TAG && key != SEED_TAG)
    }
}

/// The cells that differ only in their seed.
#[derive(Clone, Copy)]
pub(super) struct Row<'a>(pub(super) &'a [CellResult]);

impl Row<'_> {
    pub(super) fn standing(self) -> Standing {
        self.0
            .iter()
            .map(CellResult::standing)
            .max()
            .unwrap_or(Standing::Done)
    }

    /// The verdict, with the passes out of the seeds if there are several.
    pub(super) fn verdict(self) -> String {
        match (self.standing(), self.0.len()) {
            (standing @ Standing::Done, _) | (standing, 1) => standing.word().to_owned(),
            (standing, seeds) => format!("{} ({}/{seeds} pass)", standing.word(), self.passes()),
        }
    }

    /// How many of its seeds passed every check.
    pub(super) fn passes(self) -> usize {
        self.0
            .iter()
            .filter(|cell| cell.standing() == Standing::Pass)
            .count()
    }

    /// A figure over the seeds whose runs are sound.
    pub(super) fn estimate(self, figure: &Figure) -> Option<Estimate> {
        let summaries = self.0.iter().filter_map(|cell| cell.ending.summary());
        let values = summaries.filter(|s| s.is_sound()).filter_map(figure.of);
        Estimate::of(&values.collect::<Vec<_>>())
    }
}

/// A whole suite.
#[derive(Debug)]
pub struct Results {
    pub(super) cells: Vec<CellResult>,
    /// How many cells of the suite have no folder.
    pub(super) missing: usize,
}

impl Results {
    /// The results of these cells, in the suite's folder `out`. `link` is the one that was asked for by name.
    pub fn of_cells(
        out: &Path,
        cells: &[Cell],
        not_run: &HashSet<String>,
        link: Option<&str>,
    ) -> Self {
        let result = |cell: &Cell| match not_run.contains(&cell.id) {
            true => CellResult {
                id: cell.id.clone(),
                tags: cell.tags.clone(),
                link: link.map(str::to_owned),
                ending: Ending::NotRun,
            },
            false => CellResult::read(out, &cell.id, cell.tags.clone(), link),
        };
        Self {
            cells: cells.iter().map(result).collect(),
            missing: 0,
        }
    }

    /// The results of every cell that has a folder in `out`.
    pub fn collect(out: &Path) -> Result<Self, InputError> {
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
            let text =
                |(key, value): (String, Json)| (key, value.as_str().unwrap_or_default().to_owned());
            let mut tags: Tags = manifest.tags.into_iter().map(text).collect();
            if tags.is_empty() {
                tags.push((super::CASE_TAG.to_owned(), id.clone()));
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
        Ok(Self {
            missing: total.unwrap_or(0).saturating_sub(cells.len()),
            cells,
        })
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

    /// The keys of the tags that tell rows apart.
    pub(super) fn columns(&self) -> Vec<&str> {
        distinct(
            self.cells
                .iter()
                .flat_map(CellResult::settings)
                .map(|(key, _)| key.as_str()),
        )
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

/// Each item once, in the order of its first coming.
fn distinct<'a>(items: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = HashSet::new();
    items.filter(|item| seen.insert(*item)).collect()
}
