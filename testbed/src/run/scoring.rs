//! Scoring the picture quality of a run's flows, so that it becomes one of their metrics.

use std::io;
use std::path::Path;
use std::time::Duration;

use rtpbed_analysis::Analysis;
use rtpbed_common::InputError;
use rtpbed_common::record::FLOWS;
use rtpbed_common::record::Keep;
use rtpbed_common::record::tables::SentVideo;
use rtpbed_video::{Assessment, Limit, Request};

use crate::Result;
use crate::scenario::Experiment;

/// That of `rtpbed quality`.
const WINDOW: Duration = Duration::from_secs(10);

/// Whether a run is to be scored: it was `asked` for, or a check needs it. Refuses a run that cannot be.
pub fn is_wanted(experiment: &Experiment, asked: bool, keep: Keep) -> Result<bool, InputError> {
    let texts = |tables: &str, key: &'static str| {
        let tables = experiment.resolved[tables].as_array().into_iter().flatten();
        tables.filter_map(move |table| table[key].as_str())
    };
    let is_checked = texts("check", "metric").any(|metric| metric.starts_with("quality."));
    let cause = match keep {
        _ if !asked && !is_checked => return Ok(false),
        _ if !texts("flow", "source").any(|source| ["h264", "mpeg4"].contains(&source)) => {
            "no flow sends real video; give one the source h264 or mpeg4"
        }
        Keep::All => return Ok(true),
        _ => "it is scored from the logs and the bitstream, so it needs --keep all",
    };
    Err(InputError::new(format!(
        "{}: picture quality cannot be scored: {cause}",
        experiment.name
    )))
}

/// Scores each flow of the run in `folder` that sent real video, and gives the analysis with the scores in it.
pub(super) fn score(folder: &Path, analysis: &Analysis) -> Result<Analysis> {
    let names = analysis
        .summary()
        .whole
        .flows
        .iter()
        .map(|flow| flow.name.as_str());
    for name in names.filter(|name| folder.join(FLOWS).join(name).join(SentVideo::FILE).exists()) {
        let request = Request {
            folders: &[folder.to_owned()],
            flow: Some(name),
            reference: None,
            raw_size: None,
            limits: &[Limit::Playout],
            window: WINDOW,
            playable: false,
            analysis,
        };
        let assessment = Assessment::of(&request, |_, _| ());
        let assessment = assessment.map_err(|error| {
            io::Error::other(format!("cannot score the pictures of {name}: {error}"))
        })?;
        assessment
            .warnings
            .iter()
            .for_each(|warning| tracing::warn!("{name}: {warning}"));
        assessment.store()?;
    }
    Ok(Analysis::of_folder(folder)?)
}
