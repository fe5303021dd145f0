//! `search.json`: what was asked, what was found, and all that a search needs to go on.

use std::path::{Path, PathBuf};

use rtpbed_common::InputError;
use rtpbed_common::record::FORMAT;
use serde::{Deserialize, Serialize};

use super::archive::{Archive, Elite};
use super::findings::Finding;
use crate::suite::files::save;
use crate::suite::inputs::Inputs;
use crate::suite::read_json;

/// The file's name.
pub const STATE: &str = "search.json";

rtpbed_common::keywords! {
    /// How the next network is chosen.
    #[derive(Default, Serialize, Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub enum Method {
        /// From the worst of each kind so far.
        #[default]
        Elites = "elites",
        /// At random, as a baseline.
        Random = "random",
    }
}

/// What a search looks for. Searches that agree on it can be merged.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Question {
    /// The scenario that fixes the flows, and whatever else it sets.
    pub scenario: Option<PathBuf>,
    /// The controller under test, as `--controller` takes it.
    pub controller: String,
    /// The references, likewise.
    pub against: Vec<String>,
    /// The metric, after `max:` or `min:`.
    pub objective: String,
    /// Each `--bound`.
    pub bounds: Vec<String>,
}

impl Question {
    /// The flag in which `other` differs, if any.
    pub(super) fn difference(&self, other: &Self) -> Option<&'static str> {
        let flags = [
            (self.scenario != other.scenario, "the scenario"),
            (self.controller != other.controller, "--controller"),
            (self.against != other.against, "--against"),
            (self.objective != other.objective, "--objective"),
            (self.bounds != other.bounds, "--bound"),
        ];
        flags
            .into_iter()
            .find_map(|(differs, flag)| differs.then_some(flag))
    }
}

/// The content of `search.json`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct State {
    pub(super) format: u32,
    /// What was asked.
    #[serde(flatten)]
    pub question: Question,
    pub(super) method: Method,
    /// Its seed or, if searches were merged, theirs.
    pub seeds: Vec<u64>,
    /// The networks that were explored, each on one seed.
    pub explored: u64,
    /// The evaluations in all, with those that re-scored and shrank.
    pub evaluations: u64,
    /// The time that exploring has taken.
    pub explored_s: f64,
    /// The networks on which no reference gave a result, or the controller's run had bad health.
    pub void: u64,
    /// Whether it was stopped before its findings were complete.
    pub cut_short: bool,
    /// Worst first.
    pub findings: Vec<Finding>,
    pub(super) inputs: Inputs,
    pub(super) archive: Archive,
    /// The results of a generation that is not whole yet.
    pub(super) pending: Vec<Elite>,
}

impl State {
    /// Reads the search in `folder`.
    pub fn read(folder: &Path) -> Result<Self, InputError> {
        let path = folder.join(STATE);
        let state: Self = read_json(&path)?;
        match state.format {
            FORMAT if state.seeds.is_empty() || state.question.against.is_empty() => {
                Err(InputError::file(&path, "it has no seed, or no reference"))
            }
            FORMAT => Ok(state),
            other => Err(InputError::file(
                &path,
                format!("it has format {other}, and this rtpbed reads {FORMAT}"),
            )),
        }
    }

    /// Replaces the file whole, so that a search that is killed leaves one that can be resumed.
    pub(super) fn write(&self, folder: &Path) -> std::io::Result<()> {
        let partial = folder.join(format!(".{STATE}"));
        save(&partial, serde_json::to_string_pretty(self)? + "\n")?;
        std::fs::rename(partial, folder.join(STATE))
    }
}
