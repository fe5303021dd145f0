//! One cell of a suite as its folder shows it, and a row of them.

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use rtpbed_analysis::results::{FlowMetrics, FlowSummary};
use rtpbed_analysis::{Options, REPORT, SUMMARY, Series, Summary, Verdict, read_results};
use rtpbed_common::InputError;
use rtpbed_common::record::{FlowKind, MANIFEST, Manifest};

use super::statistics::Estimate;
use super::{
    BASELINE, CASE_TAG, CELL_TAG, CONTROLLER_TAG, CellError, Ending, SEED_TAG, Standing, Tags,
    distinct,
};
use crate::scenario::builtin;

/// What a suite keeps at hand of each flow of a cell.
#[derive(Debug)]
pub(super) struct FlowOutline {
    pub(super) name: String,
    pub(super) kind: Option<FlowKind>,
    /// Its controller, if it is under test.
    tested: Option<String>,
    pub(super) receive_kbps: Option<f64>,
}

impl FlowOutline {
    fn all(run: &Summary) -> Vec<Self> {
        let outline = |flow: &FlowSummary| Self {
            name: flow.name.clone(),
            kind: flow.kind,
            tested: flow.controller.clone().filter(|_| flow.is_under_test()),
            receive_kbps: flow.metrics.receive_rate_bps.map(|rate| rate.mean / 1e3),
        };
        run.whole.flows.iter().map(outline).collect()
    }
}

/// One cell, and how it ended.
#[derive(Debug)]
pub(super) struct CellResult {
    pub(super) id: String,
    pub(super) folder: PathBuf,
    /// The same as the index reaches it.
    pub(super) shown_folder: PathBuf,
    pub(super) tags: Tags,
    pub(super) link: Option<String>,
    /// A summary that was read from the folder has only its verdicts here. [`CellResult::metrics`] gives the rest.
    pub(super) ending: Ending,
    pub(super) flows: Vec<FlowOutline>,
    is_outline: bool,
    /// Present if it was analysed again, so that what is stored does not hold.
    series: Option<Series>,
    /// One for each column of the suite.
    pub(super) values: Vec<Option<f64>>,
}

impl CellResult {
    pub(super) fn new(
        out: &Path,
        id: &str,
        tags: Tags,
        link: Option<&str>,
        mut ending: Ending,
    ) -> Self {
        // They are most of a summary, and a suite shows neither.
        if let Ending::Ended(run) = &mut ending {
            (run.phases, run.traffic) = (Vec::new(), None);
        }
        let used = ending.summary().and_then(|run| run.link.as_deref());
        Self {
            id: id.to_owned(),
            folder: out.join(id),
            shown_folder: id.into(),
            tags,
            link: used.or(link).map(str::to_owned),
            flows: ending.summary().map_or(Vec::new(), FlowOutline::all),
            is_outline: false,
            ending,
            series: None,
            values: Vec::new(),
        }
    }

    pub(super) fn read(out: &Path, id: &str, tags: Tags, link: Option<&str>) -> Self {
        let reason = |error: InputError| {
            let reported = super::read_json::<CellError>(&super::error_file(out, id));
            reported.map_or(error.to_string(), |reported| reported.error)
        };
        let summary = Summary::read(&out.join(id)).map(Box::new).map_err(reason);
        let ending = summary.map_or_else(Ending::Broken, Ending::Ended);
        let mut cell = Self::new(out, id, tags, link, ending);
        // Thousands of whole summaries would take hundreds of megabytes.
        if let Ending::Ended(run) = &mut cell.ending {
            (run.whole.flows, run.whole.groups, run.whole.links) = Default::default();
            (run.health.parts, run.streams, run.clocks, run.warnings) = Default::default();
            for check in run
                .checks
                .iter_mut()
                .filter(|check| check.verdict == Verdict::Pass)
            {
                check.values = Vec::new();
            }
            cell.is_outline = true;
        }
        cell
    }

    /// Its summary with every metric, if it has one. That may have to be read again.
    pub(super) fn metrics(&self) -> Result<Option<Cow<'_, Summary>>, InputError> {
        match self.is_outline {
            true => Ok(Some(Cow::Owned(Summary::read(&self.folder)?))),
            false => Ok(self.ending.summary().map(Cow::Borrowed)),
        }
    }

    /// Makes it a cell that failed, since its summary can no longer be read.
    pub(super) fn give_up(&mut self, error: &InputError) {
        (self.ending, self.is_outline) = (Ending::Broken(error.to_string()), false);
    }

    /// A value from the metrics of its flow `name`.
    pub(super) fn of_flow(
        &self,
        name: &str,
        value: fn(&FlowMetrics) -> Option<f64>,
    ) -> Option<f64> {
        value(self.metrics().ok()??.flow(name)?)
    }

    pub(super) fn with_series(self, series: Series) -> Self {
        Self {
            series: Some(series),
            ..self
        }
    }

    /// Replaces what it stored by an analysis of its logs with `options`.
    pub(super) fn analyze(&mut self, options: &Options) -> Result<(), InputError> {
        if let Ending::Ended(run) = &mut self.ending {
            let (series, summary) = read_results(&self.folder, options)?;
            (self.flows, self.is_outline) = (FlowOutline::all(&summary), false);
            (**run, self.series) = (summary, Some(series));
        }
        Ok(())
    }

    /// What its charts show. A folder of format 1 has no `series.json`, but has its logs.
    pub(super) fn series(&self) -> Result<Series, InputError> {
        match &self.series {
            Some(series) => Ok(series.clone()),
            None => Series::read(&self.folder)
                .or_else(|_| Ok(read_results(&self.folder, &Options::default())?.0)),
        }
    }

    /// Its summary, if its results can be trusted.
    pub(super) fn sound(&self) -> Option<&Summary> {
        self.ending.summary().filter(|run| run.is_sound())
    }

    pub(super) fn tag(&self, key: &str) -> Option<&str> {
        let tag = self.tags.iter().find(|(name, _)| name == key);
        tag.map(|(_, value)| value.as_str())
    }

    pub(super) fn set_tag(&mut self, key: &str, value: String) {
        self.tags.retain(|(name, _)| name != key);
        self.tags.push((key.to_owned(), value));
    }

    /// The label of its controller or, with none, what its flows under test ran.
    pub(super) fn controller(&self) -> String {
        if let Some(label) = self.tag(CONTROLLER_TAG) {
            return label.to_owned();
        }
        let names = distinct(self.flows.iter().filter_map(|flow| flow.tested.as_deref()));
        if self.tag(CASE_TAG).is_some_and(builtin::is_baseline) {
            BASELINE.into()
        } else if names.is_empty() {
            "unknown".into()
        } else {
            names.join("+")
        }
    }

    pub(super) fn standing(&self) -> Standing {
        self.ending.standing()
    }

    /// Its place in the suite, and the suite's size.
    pub(super) fn place(&self) -> Option<(usize, usize)> {
        let (place, total) = self.tag(CELL_TAG)?.split_once('/')?;
        Some((place.parse().ok()?, total.parse().ok()?))
    }

    /// The tags that it shares with the same run on other seeds.
    pub(super) fn settings(&self) -> impl Iterator<Item = &(String, String)> {
        self.tags
            .iter()
            .filter(|(key, _)| key != CELL_TAG && key != SEED_TAG)
    }

    /// Those that it shares with other controllers too.
    pub(super) fn case(&self) -> Vec<&(String, String)> {
        self.settings()
            .filter(|(key, _)| key != CONTROLLER_TAG)
            .collect()
    }

    /// The address of its report or, if it kept none, of its summary.
    pub(super) fn url(&self) -> Option<String> {
        let file = [REPORT, SUMMARY]
            .into_iter()
            .find(|file| self.folder.join(file).is_file())?;
        let encode = |byte: &u8| match byte.is_ascii_alphanumeric() || b"._-/".contains(byte) {
            true => char::from(*byte).to_string(),
            false => format!("%{byte:02X}"),
        };
        Some(
            self.shown_folder
                .join(file)
                .as_os_str()
                .as_encoded_bytes()
                .iter()
                .map(encode)
                .collect(),
        )
    }
}

/// The cells that differ only in their seed. There is at least one.
#[derive(Debug, Clone, Copy)]
pub(super) struct Row<'a>(pub(super) &'a [CellResult]);

impl<'a> Row<'a> {
    pub(super) fn first(self) -> &'a CellResult {
        &self.0[0]
    }

    pub(super) fn controller(self) -> String {
        let ended = self.0.iter().find(|cell| cell.ending.summary().is_some());
        ended.unwrap_or(self.first()).controller()
    }

    /// The name of its case.
    pub(super) fn case(self) -> &'a str {
        self.first().tag(CASE_TAG).unwrap_or_default()
    }

    /// The keys that were varied, with its values.
    pub(super) fn varied(self) -> impl Iterator<Item = &'a (String, String)> {
        self.first()
            .settings()
            .filter(|(key, _)| key != CASE_TAG && key != CONTROLLER_TAG)
    }

    /// The mean of `value` over the cells that can be trusted.
    pub(super) fn mean_of(
        self,
        value: impl Fn(&CellResult, &Summary) -> Option<f64>,
    ) -> Option<Estimate> {
        Estimate::of(&Vec::from_iter(
            self.sound().filter_map(|(cell, run)| value(cell, run)),
        ))
    }

    /// The same as the text of a table's cell.
    pub(super) fn show(
        self,
        decimals: usize,
        value: impl Fn(&CellResult, &Summary) -> Option<f64>,
    ) -> String {
        self.mean_of(value)
            .map_or("-".into(), |estimate| estimate.show(decimals, self.0.len()))
    }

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

    /// The cells whose results can be trusted.
    pub(super) fn sound(self) -> impl Iterator<Item = (&'a CellResult, &'a Summary)> {
        self.0.iter().filter_map(|cell| Some((cell, cell.sound()?)))
    }

    /// Its link and its duration, in words. Rows that differ in these cannot be compared.
    pub(super) fn conditions(self) -> Option<String> {
        let (cell, run) = self.sound().next()?;
        let manifest = super::read_json::<Manifest>(&cell.folder.join(MANIFEST)).ok();
        let duration_s = manifest.map_or(run.whole.to_s, |manifest| manifest.duration_s);
        Some(format!(
            "on {} for {duration_s} s",
            cell.link.as_deref().unwrap_or("an unknown link")
        ))
    }

    /// The mean of column number `column` over those.
    pub(super) fn estimate(self, column: usize) -> Option<Estimate> {
        Estimate::of(&Vec::from_iter(
            self.sound().filter_map(|(cell, _)| cell.values[column]),
        ))
    }
}
