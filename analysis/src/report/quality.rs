//! The part of a report that shows what `rtpbed quality` has stored.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use rtpbed_common::Timestamp;
use rtpbed_common::record::FLOWS;
use rtpbed_common::record::tables::SentVideo;
use serde::Deserialize;

use super::escape;
use super::figure::{Figure, Section, Shape, TIME};
use super::page::{list, slot};
use crate::read::table;
use crate::run::Run;

/// The most points on a line. Beyond that, each is the worst of several pictures.
const MAX_POINTS: usize = 4_000;

#[derive(Debug, Deserialize)]
struct Series {
    mean: f64,
    min: f64,
    max: f64,
    per_frame: Vec<f64>,
}

#[derive(Debug, Deserialize)]
struct Scores {
    psnr_y_db: Series,
    ssim_y: Series,
    mos: Series,
}

#[derive(Debug, Deserialize)]
struct Still {
    frame: usize,
    psnr_y_db: f64,
    original_jpeg: Vec<String>,
    shown_jpeg: Vec<String>,
}

#[derive(Debug, Deserialize)]
struct Viewer {
    limit: String,
    frames_damaged: u64,
    frames_repeated: u64,
    #[serde(flatten)]
    scores: Scores,
    degraded_percent: Series,
    #[serde(default)]
    worst: Vec<Still>,
}

#[derive(Debug, Deserialize)]
struct Stored {
    time_s: Vec<Timestamp>,
    window_frames: usize,
    sender: Scores,
    receivers: Vec<Viewer>,
    warnings: Vec<String>,
}

/// The HTML for every flow of `run` that was judged. Its charts are added to `figures`.
pub(super) fn html(run: &Run, figures: &mut Vec<Figure>) -> String {
    let flows = |folder: &PathBuf| -> Vec<(String, PathBuf)> {
        let place = |name: &str| (name.to_owned(), folder.join(FLOWS).join(name));
        match &run.manifest {
            Some(manifest) => manifest
                .flows
                .iter()
                .map(|flow| place(&flow.name))
                .collect(),
            None => vec![("video".to_owned(), folder.clone())],
        }
    };
    let flows = run.folders.iter().flat_map(flows);
    flows
        .map(|(name, folder)| flow(&name, &folder, run.grid.origin, figures))
        .collect()
}

fn flow(name: &str, folder: &Path, origin: Timestamp, figures: &mut Vec<Figure>) -> String {
    let stored: Stored = match table::json(&folder.join(SentVideo::QUALITY_FILE)) {
        Ok(Some(stored)) => stored,
        Ok(None) => return String::new(),
        Err(error) => return list("problems", &[error.to_string()]),
    };
    let times: Vec<f64> = stored
        .time_s
        .iter()
        .map(|time| time.seconds_since(origin))
        .collect();
    let mut html = list("notes", &stored.warnings) + &stored.table(name);
    for figure in stored.figures(name, &times) {
        html += &slot((figures.len(), &figure));
        figures.push(figure);
    }
    for (place, viewer) in stored.receivers.iter().enumerate() {
        let (open, label) = (
            if place == 0 { " open" } else { "" },
            escape(&viewer.label()),
        );
        let _ = write!(
            html,
            "<details{open}><summary>The worst pictures of {}, each after its original: {label}</summary><div class=\"stills\">",
            escape(name)
        );
        for still in &viewer.worst {
            let image = |jpeg: &[String], what: &str| {
                format!(
                    "<img alt=\"{what}\" src=\"data:image/jpeg;base64,{}\">",
                    escape(&jpeg.concat())
                )
            };
            let _ = write!(
                html,
                "<div>{}{}<p class=\"facts\">Picture {}, at {:.2} s: {:.1} dB</p></div>",
                image(&still.original_jpeg, "The original"),
                image(&still.shown_jpeg, "What the viewer saw"),
                still.frame,
                times.get(still.frame).unwrap_or(&f64::NAN),
                still.psnr_y_db
            );
        }
        html += "</div></details>\n";
    }
    html
}

impl Viewer {
    fn label(&self) -> String {
        match self.limit.split_once('-') {
            Some(("pob", time)) => format!("receiver, buffer of {time}"),
            Some((_, time)) => format!("receiver, deadline of {time}"),
            None => "receiver, no limit".to_owned(),
        }
    }
}

impl Stored {
    fn table(&self, name: &str) -> String {
        let cells = |label: &str, scores: &Scores| {
            let (psnr, ssim, mos) = (&scores.psnr_y_db, scores.ssim_y.mean, scores.mos.mean);
            format!(
                "<tr><td class=\"w\">{}<td>{:.2}<td>{:.2}<td>{ssim:.4}<td>{mos:.2}",
                escape(label),
                psnr.mean,
                psnr.min
            )
        };
        let mut html = format!(
            "<div class=\"table\"><table><thead><tr><th class=\"w\">{}<th>Y-PSNR dB<th>worst dB<th>Y-SSIM<th>MOS<th>damaged<th>repeated<th>degraded in worst window %</thead><tbody>\n{}<td><td><td>\n",
            escape(name),
            cells("sender", &self.sender)
        );
        for viewer in &self.receivers {
            let (row, degraded) = (
                cells(&viewer.label(), &viewer.scores),
                viewer.degraded_percent.max,
            );
            let _ = writeln!(
                html,
                "{row}<td>{}<td>{}<td>{degraded:.1}",
                viewer.frames_damaged, viewer.frames_repeated
            );
        }
        html + "</tbody></table></div>\n"
    }

    fn figures(&self, name: &str, times: &[f64]) -> [Figure; 3] {
        let step = times.len().div_ceil(MAX_POINTS).max(1);
        // A series that is shorter than the video belongs to its end, as each window does to its last picture.
        let thin = |values: &[f64], worst: fn(f64, f64) -> f64| -> Vec<f64> {
            let gap = std::iter::repeat_n(f64::NAN, times.len().saturating_sub(values.len()));
            let values: Vec<f64> = gap
                .chain(values.iter().copied())
                .take(times.len())
                .collect();
            values
                .chunks(step)
                .map(|part| part.iter().copied().fold(f64::NAN, worst))
                .collect()
        };
        let figure = |id: &str, title: &str, unit: &str| {
            let (id, title) = (format!("quality-{id}-{name}"), format!("{name}: {title}"));
            Figure::new(
                (Section::Quality, &id, &title),
                (TIME, thin(times, f64::min)),
                unit,
            )
        };
        let window = format!(
            "of the last {} pictures, those whose MOS fell, and to below 4",
            self.window_frames
        );
        let mut psnr = figure("psnr", "Y-PSNR of each picture", "dB");
        let mut ssim = figure("ssim", "Y-SSIM of each picture", "SSIM");
        let mut degraded = figure("degraded", &window, "%");
        psnr.reference("sender", thin(&self.sender.psnr_y_db.per_frame, f64::min));
        ssim.reference("sender", thin(&self.sender.ssim_y.per_frame, f64::min));
        for (colour, viewer) in self.receivers.iter().enumerate() {
            let add = |figure: &mut Figure, series: &Series, worst| {
                figure.add(
                    viewer.label(),
                    colour,
                    Shape::Line,
                    thin(&series.per_frame, worst),
                );
            };
            add(&mut psnr, &viewer.scores.psnr_y_db, f64::min);
            add(&mut ssim, &viewer.scores.ssim_y, f64::min);
            add(&mut degraded, &viewer.degraded_percent, f64::max);
        }
        [psnr, ssim, degraded]
    }
}
