//! Suites: many runs, each a command of its own in a folder of its own, and one index of their verdicts.

mod cases;
mod cell;
mod columns;
mod ending;
pub(crate) mod files;
mod gate;
mod index;
pub mod inputs;
pub mod jobs;
pub mod junit;
pub mod labels;
mod listed;
mod per_flow;
pub mod plan;
mod pooled;
pub(crate) mod report;
mod results;
pub mod resume;
mod statistics;

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::path::{Path, PathBuf};

use rtpbed_common::{DataSize, InputError, text};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use ending::Ending;
pub use ending::Standing;
pub use gate::{Gate, Tolerance};
pub use index::INDEX;
pub use pooled::is_suite;
pub use results::Results;

/// Labels of a run, in order.
pub type Tags = Vec<(String, String)>;

/// The tag with a cell's place in its suite: `3/68`.
const CELL_TAG: &str = "cell";
const CASE_TAG: &str = "case";
/// The tag with the label of a run's controller.
pub const CONTROLLER_TAG: &str = "controller";
const SEED_TAG: &str = "seed";
/// What stands for the controller in a case that has no flow under test.
const BASELINE: &str = "baseline";

/// The folder, in a suite's, of what each cell said on standard error.
const LOGS: &str = "logs";

/// Why a cell's process failed.
#[derive(Debug, Serialize, Deserialize)]
pub struct CellError {
    /// The message.
    pub error: String,
}

/// Where the cell `id` of the suite in `out` leaves its error.
fn error_file(out: &Path, id: &str) -> PathBuf {
    out.join(LOGS).join(format!("{id}.json"))
}

/// Tags as `run.json` and `suite.json` store them.
fn tags_of(stored: serde_json::Map<String, serde_json::Value>) -> Tags {
    let tags = stored.into_iter();
    tags.map(|(key, value)| (key, value.as_str().unwrap_or_default().to_owned()))
        .collect()
}

/// Reads one of a run's JSON files, which have at most 64 MiB.
pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T, InputError> {
    text::parse_json(&text::read(path, DataSize::from_bytes(64 << 20))?, path)
}

/// Each item once, in order of first appearance.
fn distinct<T: Clone + Eq + Hash>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut seen = HashSet::new();
    items.filter(|item| seen.insert(item.clone())).collect()
}

/// The items with equal keys together, in order of first appearance. No group is empty.
fn grouped<T, K: Eq + Hash>(
    items: impl IntoIterator<Item = T>,
    key: impl Fn(&T) -> K,
) -> Vec<Vec<T>> {
    let (mut groups, mut places) = (Vec::<Vec<T>>::new(), HashMap::new());
    for item in items {
        let place = *places.entry(key(&item)).or_insert(groups.len());
        groups.resize_with(groups.len().max(place + 1), Vec::new);
        groups[place].push(item);
    }
    groups
}
