//! Setting runs side by side.

use std::io;
use std::path::{Path, PathBuf};

use rtpbed_common::InputError;
use rtpbed_common::record::FORMAT;
use serde_json::json;

use crate::report::{self, Compared};
use crate::stored::has_logs;
use crate::{Analysis, Input, Options, REPORT, Series, Summary};

/// Several runs, each analysed by itself with the same options.
#[derive(Debug)]
pub struct Comparison {
    runs: Vec<(String, Series, Summary)>,
    grouped: Option<String>,
}

impl Comparison {
    /// Analyses each of `folders`, which may be anything that [`Input::paths`] takes by itself.
    pub fn new(folders: &[PathBuf], options: &Options) -> Result<Self, InputError> {
        if folders.len() < 2 {
            return Err(InputError::new(
                "a comparison takes two or more runs or suites",
            ));
        }
        let analyse = |(name, folder): (String, &PathBuf)| {
            read_results(folder, options).map(|(series, summary)| (name, series, summary))
        };
        let runs = Self::names(folders).into_iter().zip(folders).map(analyse);
        Ok(Self {
            runs: runs.collect::<Result<_, _>>()?,
            grouped: None,
        })
    }

    /// Each run's name, series and summary.
    pub fn runs(&self) -> &[(String, Series, Summary)] {
        &self.runs
    }

    /// Has its page link to the page at `path`, which groups the runs by controller.
    pub fn link_to_groups(&mut self, path: String) {
        self.grouped = Some(path);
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

    /// Writes `json` as `comparison.json`, and `report.html`, in `folder`, which is made if need be.
    pub fn write(&self, folder: &Path, json: &serde_json::Value) -> io::Result<()> {
        report::save(&folder.join("comparison.json"), &format!("{json:#}\n"))?;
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
        Compared {
            runs: &self.runs,
            grouped: self.grouped.as_deref(),
        }
    }

    /// Each path without the folders that all of them begin with.
    pub fn names(paths: &[PathBuf]) -> Vec<String> {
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
}

/// The results of the run in `folder`: from its logs or, if it kept none, as it stored them.
pub fn read_results(folder: &Path, options: &Options) -> Result<(Series, Summary), InputError> {
    if *options == Options::default() && !has_logs(folder) {
        return Ok((Series::read(folder)?, Summary::read(folder)?));
    }
    let input = Input {
        paths: vec![folder.to_owned()],
        ..Input::default()
    };
    let analysis = Analysis::new(&input, options.clone())?;
    Ok((analysis.series(), analysis.into_summary()))
}
