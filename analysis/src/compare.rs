//! Setting runs side by side.

use std::io;
use std::path::{Path, PathBuf};

use rtpbed_common::InputError;
use rtpbed_common::record::FORMAT;
use serde_json::json;

use crate::report::{self, Compared};
use crate::stored::has_logs;
use crate::{Analysis, Input, Options, REPORT, Series, Summary};

/// The most runs in one comparison.
const MAX_RUNS: usize = 32;

/// Several runs, each analysed by itself with the same options.
#[derive(Debug)]
pub struct Comparison {
    runs: Vec<(String, Series, Summary)>,
}

impl Comparison {
    /// Analyses each of `folders`, which may be anything that [`Input::paths`] takes by itself.
    pub fn new(folders: &[PathBuf], options: &Options) -> Result<Self, InputError> {
        if !(2..=MAX_RUNS).contains(&folders.len()) {
            return Err(InputError::new(format!(
                "a comparison takes 2 to {MAX_RUNS} runs"
            )));
        }
        let analyse = |(name, folder): (String, &PathBuf)| {
            if *options == Options::default() && !has_logs(folder) {
                return Ok((name, Series::read(folder)?, Summary::read(folder)?));
            }
            let input = Input {
                paths: vec![folder.clone()],
                ..Input::default()
            };
            let analysis = Analysis::new(&input, options.clone())?;
            Ok((name, analysis.series(), analysis.into_summary()))
        };
        let runs = names(folders).into_iter().zip(folders).map(analyse);
        runs.collect::<Result<_, _>>().map(|runs| Self { runs })
    }

    /// The content of `comparison.json`: each run's name and summary.
    pub fn json(&self) -> serde_json::Value {
        let run = |(name, _, summary): &(String, Series, Summary)| json!({ "name": name, "summary": summary });
        json!({ "format": FORMAT, "runs": self.runs.iter().map(run).collect::<Vec<_>>() })
    }

    /// The runs and their flows, as lines for a terminal.
    pub fn table(&self) -> String {
        self.compared().terminal()
    }

    /// Writes `comparison.json` and `report.html` in `folder`, which is made if need be.
    pub fn write(&self, folder: &Path) -> io::Result<()> {
        report::save(
            &folder.join("comparison.json"),
            &format!("{:#}\n", self.json()),
        )?;
        report::save(&folder.join(REPORT), &self.compared().page())
    }

    /// Writes each figure as `figures/NAME.svg` in `folder`.
    pub fn write_svg(&self, folder: &Path) -> io::Result<()> {
        report::save_svg(folder, &self.compared().figures())
    }

    /// Writes the series of each figure as `series/NAME.csv` in `folder`.
    pub fn write_csv(&self, folder: &Path) -> io::Result<()> {
        report::save_csv(folder, &self.compared().figures())
    }

    fn compared(&self) -> Compared<'_> {
        let runs = self.runs.iter();
        Compared(Vec::from_iter(
            runs.map(|(name, series, summary)| (name.as_str(), series, summary)),
        ))
    }
}

/// Each path without the folders that all of them begin with.
fn names(paths: &[PathBuf]) -> Vec<String> {
    let common = |at: &usize| {
        let part = paths[0].components().nth(*at);
        let shares = |path: &PathBuf| {
            path.components().nth(*at) == part && path.components().count() > at + 1
        };
        paths.iter().all(shares)
    };
    let skipped = (0..).take_while(common).count();
    let name = |path: &PathBuf| {
        PathBuf::from_iter(path.components().skip(skipped))
            .display()
            .to_string()
    };
    paths.iter().map(name).collect()
}
