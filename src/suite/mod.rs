//! Suites: many runs, each a command of its own in a folder of its own, and one index of their verdicts.

mod ending;
mod index;
pub(crate) mod inputs;
pub(crate) mod jobs;
pub(crate) mod junit;
pub(crate) mod labels;
pub(crate) mod plan;
mod results;
pub(crate) mod resume;
mod statistics;
mod summary;

use std::path::Path;

use rtpbed_common::{DataSize, InputError, text};
use serde::de::DeserializeOwned;

pub(crate) use ending::Ending;
pub(crate) use results::Results;
pub(crate) use summary::{Standing, Summary};

/// Labels of a run, in order.
pub(crate) type Tags = Vec<(String, String)>;

/// The tag with a cell's place in its suite: `3/68`.
const CELL_TAG: &str = "cell";
const CASE_TAG: &str = "case";
const CONTROLLER_TAG: &str = "controller";
const SEED_TAG: &str = "seed";

/// The folder, in a suite's, of what each cell said on standard error.
const LOGS: &str = "logs";

/// Reads one of a run's JSON files, which have at most 64 MiB.
fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T, InputError> {
    text::parse_json(&text::read(path, DataSize::from_bytes(64 << 20))?, path)
}
