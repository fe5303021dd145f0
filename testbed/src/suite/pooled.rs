//! Suites and single runs from several folders, taken as one suite.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use rtpbed_analysis::{Comparison, Metric, Options, Series, Summary, read_results};
use rtpbed_common::InputError;
use rtpbed_common::record::{MANIFEST, Manifest};
use serde_json::{Value as Json, json};

use super::cell::CellResult;
use super::results::{Results, read_cells};
use super::{CASE_TAG, CONTROLLER_TAG, Ending, SEED_TAG, distinct, listed};

/// Whether `folder` holds the folders of runs, and is not one itself.
pub fn is_suite(folder: &Path) -> bool {
    let holds_run = |folder: &Path| folder.join(MANIFEST).is_file();
    let mut entries = folder.read_dir().into_iter().flatten().flatten();
    !holds_run(folder)
        && (folder.join(listed::FILE).is_file() || entries.any(|entry| holds_run(&entry.path())))
}

/// The keys of a run's scenario that describe its network, and those that describe its flows.
pub(super) fn scenario_parts(folder: &Path) -> [Json; 2] {
    let mut scenario = super::read_json::<Manifest>(&folder.join(MANIFEST))
        .map_or(Json::Null, |manifest| manifest.scenario);
    let mut take = |key: &str| scenario.get_mut(key).map(Json::take);
    [
        json!([take("hop"), take("forward"), take("backward")]),
        json!(take("flow")),
    ]
}

/// Numbers things of one name that are not the same: `default`, `default (2)`.
#[derive(Default)]
struct Variants {
    known: HashMap<(String, String), Vec<Json>>,
    /// How often each experiment has come with each seed.
    repeats: HashMap<String, usize>,
}

impl Variants {
    fn name(&mut self, within: &str, name: String, identity: Json) -> String {
        let known = self
            .known
            .entry((within.to_owned(), name.clone()))
            .or_default();
        let place = known
            .iter()
            .position(|other| *other == identity)
            .unwrap_or(known.len());
        if place == known.len() {
            known.push(identity);
        }
        if place == 0 {
            name
        } else {
            format!("{name} ({})", place + 1)
        }
    }

    /// A single run as a cell. Only runs of the same experiment may count as seeds of one row.
    fn cell(&mut self, name: &str, folder: &Path, series: Series, summary: Summary) -> CellResult {
        let manifest = super::read_json::<Manifest>(&folder.join(MANIFEST)).unwrap_or_default();
        let label = manifest.tags.get(CONTROLLER_TAG).and_then(Json::as_str);
        let [network, flows] = scenario_parts(folder);
        let scenario = summary.scenario.clone().unwrap_or("logs".into());
        let case = self.name(
            "",
            scenario,
            json!([network, manifest.link, manifest.duration_s]),
        );
        // Nothing says that two logs of other programs are of the same experiment.
        let identity = if flows.is_null() { json!(name) } else { flows };
        let seed = summary
            .seed
            .map_or(name.to_owned(), |seed| seed.to_string());
        // In virtual time a seed gives one result, so a second run of it is no further sample: a plug-in has changed.
        let repeats = self
            .repeats
            .entry(json!([case, label, identity, seed]).to_string())
            .or_default();
        let identity = json!([identity, *repeats]);
        *repeats += usize::from(manifest.link == "sim");
        let mut cell = CellResult::new(
            folder,
            "",
            vec![(CASE_TAG.into(), case.clone())],
            None,
            Ending::Ended(Box::new(summary)),
        );
        cell.id = name.to_owned();
        let controller = label.map_or_else(|| cell.controller(), str::to_owned);
        cell.set_tag(CONTROLLER_TAG, self.name(&case, controller, identity));
        cell.set_tag(SEED_TAG, seed);
        linked(cell.with_series(series))
    }
}

/// Has pages in any folder find the cell.
fn linked(mut cell: CellResult) -> CellResult {
    cell.shown_folder = std::path::absolute(&cell.folder).unwrap_or(cell.folder.clone());
    cell
}

impl Results {
    /// The runs of a comparison, which are in `folders`, grouped by scenario and controller.
    pub fn of_runs(comparison: &Comparison, folders: &[PathBuf], metrics: &[Metric]) -> Self {
        let mut variants = Variants::default();
        let runs = comparison.runs().iter().zip(folders);
        let cells = runs.map(|((name, series, summary), folder)| {
            variants.cell(name, folder, series.clone(), summary.clone())
        });
        Self::new(cells.collect(), 0, metrics)
    }

    /// Whether some row has several cells.
    pub fn has_repeats(&self) -> bool {
        self.rows().any(|row| row.0.len() > 1)
    }

    /// The suite, or the single run, in `folder`. With other `options` than the default, each cell is analysed again.
    pub fn open(folder: &Path, options: &Options, metrics: &[Metric]) -> Result<Self, InputError> {
        if !is_suite(folder) {
            let (series, summary) = read_results(folder, options)?;
            let cell =
                Variants::default().cell(&folder.display().to_string(), folder, series, summary);
            return Ok(Self::new(vec![cell], 0, metrics));
        }
        let (mut cells, missing) = match folder.join(listed::FILE).exists() {
            true => listed::read(folder)?,
            false => read_cells(folder)?,
        };
        // A summary of format 1 has results that were since corrected, and the correction must not show as a change.
        let is_outdated = |cell: &CellResult| !cell.folder.join(Series::FILE).exists();
        for cell in cells
            .iter_mut()
            .filter(|cell| *options != Options::default() || is_outdated(cell))
        {
            cell.analyze(options)?;
        }
        Ok(Self::new(
            cells.into_iter().map(linked).collect(),
            missing,
            metrics,
        ))
    }

    /// Several as one, with each controller labelled by its suite's name.
    pub fn pool(suites: Vec<(String, Self)>, metrics: &[Metric]) -> Self {
        let missing = suites.iter().map(|(_, suite)| suite.missing).sum();
        let (mut cells, mut names, mut cases) =
            (Vec::new(), Variants::default(), Variants::default());
        // Suites may have been given the same keys in another order.
        let keys = distinct(
            suites
                .iter()
                .flat_map(|(_, suite)| suite.tag_keys())
                .map(str::to_owned),
        );
        let rank = |key: &String| keys.iter().position(|known| known == key);
        for (place, (name, mut suite)) in suites.into_iter().enumerate() {
            for cell in &mut suite.cells {
                cell.tags.sort_by_key(|(key, _)| rank(key));
            }
            let name = names.name("", name, json!(place));
            let mut tags = Vec::new();
            for row in suite.rows() {
                let within = format!("{:?}", row.first().case());
                let case = row.first().tag(CASE_TAG).unwrap_or_default().to_owned();
                // Another link or duration is another case, and must not share its charts.
                let case = match row.conditions() {
                    Some(conditions) => cases.name(&within, case, json!(conditions)),
                    None => case,
                };
                tags.extend(vec![
                    (case, format!("{name}: {}", row.controller()));
                    row.0.len()
                ]);
            }
            for (mut cell, (case, controller)) in suite.cells.into_iter().zip(tags) {
                cell.set_tag(CASE_TAG, case);
                cell.tags.rotate_right(1);
                cell.set_tag(CONTROLLER_TAG, controller);
                cells.push(cell);
            }
        }
        Self::new(cells, missing, metrics)
    }
}
