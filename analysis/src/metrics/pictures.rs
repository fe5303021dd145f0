//! Picture quality, from the scores that `rtpbed quality` stored.

use std::path::PathBuf;

use rtpbed_common::Timestamp;
use rtpbed_common::record::FLOWS;
use rtpbed_common::record::tables::SentVideo;
use serde::{Deserialize, Serialize};

use crate::read::table;
use crate::run::{Flow, PictureScore, Run};
use crate::stats::Stats;
use crate::window::Window;

/// The scores of the pictures that the first viewer saw, who is the playout model's unless another was asked for.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct QualityMetrics {
    pub psnr_y_db: Stats,
    pub ssim_y: Stats,
    pub mos: Stats,
}

impl QualityMetrics {
    pub(crate) fn of(flow: &Flow, window: Window) -> Option<Self> {
        let pictures = window.slice(&flow.pictures, |picture| picture.captured);
        let stats = |score: fn(&PictureScore) -> f64| Stats::of(pictures.iter().map(score));
        Some(Self {
            psnr_y_db: stats(|picture| picture.psnr_y_db)?,
            ssim_y: stats(|picture| picture.ssim_y)?,
            mos: stats(|picture| picture.mos)?,
        })
    }
}

#[derive(Deserialize)]
struct PerFrame {
    per_frame: Vec<f64>,
}

#[derive(Deserialize)]
struct Viewer {
    psnr_y_db: PerFrame,
    ssim_y: PerFrame,
    mos: PerFrame,
}

#[derive(Deserialize)]
struct Stored {
    time_s: Vec<Timestamp>,
    receivers: Vec<Viewer>,
}

impl Stored {
    fn scores(self) -> Option<Vec<PictureScore>> {
        let viewer = self.receivers.first()?;
        let score = |(at, captured): (usize, &Timestamp)| {
            Some(PictureScore {
                captured: *captured,
                psnr_y_db: *viewer.psnr_y_db.per_frame.get(at)?,
                ssim_y: *viewer.ssim_y.per_frame.get(at)?,
                mos: *viewer.mos.per_frame.get(at)?,
            })
        };
        self.time_s.iter().enumerate().map(score).collect()
    }
}

/// Gives each flow of `run` its stored scores.
pub(crate) fn load(run: &mut Run) {
    for flow in run
        .flows
        .iter_mut()
        .filter(|flow| flow.is_media() && flow.has_sender)
    {
        let own_folder = |folder: &PathBuf| match run.manifest {
            Some(_) => folder.join(FLOWS).join(&flow.info.name),
            None => folder.clone(),
        };
        let files = run
            .folders
            .iter()
            .map(|folder| own_folder(folder).join(SentVideo::QUALITY_FILE));
        for file in files.filter(|file| file.is_file()) {
            match table::json::<Stored>(&file).map(|stored| stored?.scores()) {
                Ok(Some(scores)) => flow.pictures = scores,
                Ok(None) => run.warnings.push(format!(
                    "{}: it lacks the scores of some pictures, and is left out",
                    file.display()
                )),
                Err(error) => run.warnings.push(error.to_string()),
            }
        }
        flow.pictures.sort_by_key(|picture| picture.captured);
    }
}
