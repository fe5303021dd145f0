//! The metrics of RFC 8868 and RFC 8867, from a run of rtpbed or from anyone's logs or captures.
//!
//! Files are read (`read`) and joined into flows (`run`); `metrics` gives their figures over any
//! window, `check` holds those to a scenario's bounds, and `report` shows them.
//!
//! This crate is an inner part of `rtpbed`. Only what that crate re-exports is a stable interface.

pub mod chart;
mod check;
pub mod columns;
mod compare;
mod health;
mod metrics;
mod options;
mod playout;
mod ranks;
mod read;
mod report;
mod run;
mod scale;
mod stats;
pub mod stored;
mod summary;
mod window;

use std::fs::File;
use std::io::{self, BufWriter};
use std::path::Path;

use rayon::prelude::*;
use rtpbed_common::InputError;
use rtpbed_common::record::{Keep, MANIFEST, RECEIVED_LOG, RunRecords, SENT_LOG};

pub use check::{Check, Metric, Scalars, Verdict};
pub use compare::{Comparison, read_results};
use metrics::Scope;
use metrics::phases::{Phase, phases};
pub use options::{Input, Options, Watermarks};
pub use playout::Playout;
pub use read::LiveCapture;
use read::Log;
use report::{Detail, figures};
pub use report::{Series, Table, markdown_text, terminal};
use run::Run;
pub use summary::{SUMMARY, Summary};
use window::Window;

/// The parts of a [`Summary`].
pub mod results {
    pub use rtpbed_common::record::{Direction, FlowKind, LatenessSummary};
    pub use rtpbed_common::wire::Ssrc;

    pub use crate::check::{Outcome, Reading};
    pub use crate::health::{Health, Part};
    pub use crate::metrics::dynamics::{Convergence, Oscillation};
    pub use crate::metrics::fairness::Fairness;
    pub use crate::metrics::flow::{EcnMetrics, FeedbackMetrics, FlowMetrics, TransportMetrics};
    pub use crate::metrics::frames::{FrameMetrics, KeyFrameRequests};
    pub use crate::metrics::groups::GroupMetrics;
    pub use crate::metrics::link::LinkMetrics;
    pub use crate::metrics::pictures::QualityMetrics;
    pub use crate::metrics::playout::{PlayoutDelay, PlayoutMetrics};
    pub use crate::metrics::repair::{PaddingMetrics, RepairMetrics};
    pub use crate::metrics::streams::{RtcpMetrics, StreamSummary};
    pub use crate::metrics::traffic::{Autocorrelation, Histogram, Traffic};
    pub use crate::metrics::{FlowSummary, Metrics};
    pub use crate::run::{ClockFit, FlowClock, FrameClock, StreamRole};
    pub use crate::stats::Stats;
    pub use crate::summary::PhaseSummary;
}

/// The page that shows a run's results.
pub const REPORT: &str = "report.html";

/// A run, with all its metrics and verdicts.
#[derive(Debug)]
pub struct Analysis {
    run: Run,
    options: Options,
    phases: Vec<Phase>,
    summary: Summary,
}

impl Analysis {
    /// Analyses all of a run's folder, or of the half that `send` or `recv` wrote.
    pub fn of_folder(folder: &Path) -> Result<Self, InputError> {
        let input = Input {
            paths: vec![folder.to_owned()],
            ..Input::default()
        };
        Self::new(&input, Options::default())
    }

    /// Reads and analyses `input`.
    pub fn new(input: &Input, options: Options) -> Result<Self, InputError> {
        if options
            .to
            .is_some_and(|to| to <= options.from.unwrap_or_default())
        {
            return Err(InputError::new("--to must be later than --from"));
        }
        let run = Run::load(input, &options)?;
        Self::of_run(
            run,
            options,
            &input.paths.first().cloned().unwrap_or_default(),
        )
    }

    /// Analyses a run that was kept in memory, and empties its sinks. `name` is the title of its report.
    pub fn of_records(records: &RunRecords, name: &Path) -> Result<Self, InputError> {
        let options = Options::default();
        Self::of_run(Run::of_records(records, name, &options)?, options, name)
    }

    fn of_run(mut run: Run, options: Options, folder: &Path) -> Result<Self, InputError> {
        if options.from.is_some_and(|from| from > run.span.length()) {
            return Err(InputError::new(format!(
                "--from is after the end of {}, which lasts {:.1} s",
                run.title,
                run.span.length().as_secs_f64()
            )));
        }
        metrics::pictures::load(&mut run);
        let flows = run.flows.par_iter_mut();
        flows.for_each(|flow| {
            flow.frames.freezes = metrics::frames::freezes(flow);
            flow.viewing = playout::Viewing::of(flow, options.playout);
        });
        let checks = match &run.manifest {
            Some(manifest) => Check::of_scenario(&manifest.scenario, &folder.join(MANIFEST))?,
            None => Vec::new(),
        };
        let phases = phases(&run);
        let summary = Summary::of(scope(&run, &options, &phases), &checks);
        Ok(Self {
            run,
            options,
            phases,
            summary,
        })
    }

    /// The playout model that its viewers have.
    pub fn playout(&self) -> Playout {
        self.options.playout
    }

    /// Every metric, with health and verdicts.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// The same, letting go of the packets.
    pub fn into_summary(self) -> Summary {
        self.summary
    }

    /// What charts of several runs need of this one.
    pub fn series(&self) -> Series {
        Series::of(self.scope())
    }

    /// The content of `summary.json`.
    pub fn json(&self) -> serde_json::Value {
        serde_json::json!(self.summary)
    }

    /// The main figures, health and verdicts, as lines for a terminal.
    pub fn table(&self) -> String {
        report::terminal(&self.summary)
    }

    /// What the scenario's checks came to, if it has any.
    pub fn verdict(&self) -> Option<Verdict> {
        self.summary.verdict
    }

    /// What was dropped, assumed or ambiguous in the input.
    pub fn warnings(&self) -> &[String] {
        &self.run.warnings
    }

    /// Writes `summary.json`, `series.json` and `report.html` in `folder`, which is made if need be.
    pub fn write(&self, folder: &Path) -> io::Result<()> {
        self.write_kept(folder, Keep::All)
    }

    /// The same, less what is not to be kept.
    pub fn write_kept(&self, folder: &Path, keep: Keep) -> io::Result<()> {
        // The summary comes last, since it is what shows a suite that a run is complete.
        report::save(
            &folder.join(Series::FILE),
            &(serde_json::to_string(&self.series())? + "\n"),
        )?;
        if keep >= Keep::Report {
            report::save(
                &folder.join(REPORT),
                &report::page(self.scope(), &self.summary),
            )?;
        }
        report::save(
            &folder.join(SUMMARY),
            &(serde_json::to_string_pretty(&self.summary)? + "\n"),
        )
    }

    /// Writes each figure of the report as `figures/NAME.svg` in `folder`.
    pub fn write_svg(&self, folder: &Path) -> io::Result<()> {
        report::save_svg(folder, &figures(self.scope(), &self.summary, Detail::Page))
    }

    /// Writes the series of each figure, for every flow and every 200 ms, as `series/NAME.csv` in `folder`.
    pub fn write_csv(&self, folder: &Path) -> io::Result<()> {
        report::save_csv(folder, &figures(self.scope(), &self.summary, Detail::Full))
    }

    fn scope(&self) -> Scope<'_> {
        scope(&self.run, &self.options, &self.phases)
    }
}

impl Input {
    /// Writes the logs or captures that it names as clean RFC 8868 logs in `folder`, which must exist.
    ///
    /// They are `sent.log` and `received.log`. A file that is there already is not replaced.
    pub fn write_logs(&self, folder: &Path) -> io::Result<()> {
        let files = self.loose_files().map_err(io::Error::other)?;
        for (file, name) in files.into_iter().zip([SENT_LOG, RECEIVED_LOG]) {
            let Some((source, hints)) = file else {
                continue;
            };
            let log = Log::read(source, hints).map_err(io::Error::other)?;
            let path = folder.join(name);
            let written = File::create_new(&path).and_then(|f| log.write(&mut BufWriter::new(f)));
            written.map_err(|error| report::unwritten(&path, &error))?;
        }
        Ok(())
    }
}

fn scope<'a>(run: &'a Run, options: &'a Options, phases: &'a [Phase]) -> Scope<'a> {
    Scope {
        run,
        options,
        phases,
        window: Window::after(run.grid.origin, options.from, options.to),
    }
}
