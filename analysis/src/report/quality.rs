//! The part of a report that shows what `rtpbed quality` has stored.

use std::path::{Path, PathBuf};

use maud::{Markup, html};
use rtpbed_common::Timestamp;
use rtpbed_common::record::FLOWS;
use rtpbed_common::record::tables::SentVideo;
use serde::Deserialize;

use super::figure::{Figure, Section, Shape, TIME};
use super::html::{list, slot};
use super::pen::Pen;
use super::table::{Table, UNKNOWN};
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
pub(super) fn html(run: &Run, figures: &mut Vec<Figure>) -> Markup {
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
    let pens = Pen::of_flows(&run.flows);
    let pen = |name: &str| {
        let place = run.flows.iter().position(|flow| flow.name() == name);
        place.map_or(Pen::numbered(0), |at| pens[at])
    };
    html! {
        @for (name, folder) in run.folders.iter().flat_map(flows) {
            (flow(&name, pen(&name), &folder, run.grid.origin, figures))
        }
    }
}

fn flow(
    name: &str,
    pen: Pen,
    folder: &Path,
    origin: Timestamp,
    figures: &mut Vec<Figure>,
) -> Markup {
    let stored: Stored = match table::json(&folder.join(SentVideo::QUALITY_FILE)) {
        Ok(Some(stored)) => stored,
        Ok(None) => return Markup::default(),
        Err(error) => return list("problems", &[error.to_string()]),
    };
    let times = Vec::from_iter(stored.time_s.iter().map(|time| time.seconds_since(origin)));
    let first = figures.len();
    figures.extend(stored.figures(name, pen, &times));
    html! {
        (list("notes", &stored.warnings))
        (stored.table(name))
        @for (at, figure) in figures.iter().enumerate().skip(first) { (slot(at, figure)) }
        @for (place, viewer) in stored.receivers.iter().enumerate() {
            details open[place == 0] {
                summary { "The worst pictures of " (name) ", each after its original: " (viewer.label()) }
                div.stills { @for still in &viewer.worst { (still.html(&times)) } }
            }
        }
    }
}

impl Still {
    fn html(&self, times: &[f64]) -> Markup {
        let time = times.get(self.frame).unwrap_or(&f64::NAN);
        html! {
            div {
                @for (alt, jpeg) in [("The original", &self.original_jpeg), ("What the viewer saw", &self.shown_jpeg)] {
                    img alt=(alt) src={ "data:image/jpeg;base64," (jpeg.concat()) };
                }
                p.facts { (format!("Picture {}, at {time:.2} s: {:.1} dB", self.frame, self.psnr_y_db)) }
            }
        }
    }
}

impl Viewer {
    fn label(&self) -> String {
        match self.limit.split_once('-') {
            Some(("pob", time)) => format!("receiver, buffer of {time}"),
            Some(("playout", buffer)) => format!("receiver, playout {buffer}"),
            Some((_, time)) => format!("receiver, deadline of {time}"),
            None => "receiver, no limit".to_owned(),
        }
    }
}

impl Stored {
    fn table(&self, name: &str) -> Table {
        let head = [
            name,
            "Y-PSNR dB",
            "worst dB",
            "Y-SSIM",
            "MOS",
            "damaged",
            "repeated",
            "degraded in worst window %",
        ];
        let mut table = Table::new(1, head);
        let mut row = |label: String, scores: &Scores, damage: [String; 3]| {
            let cells = [
                label,
                format!("{:.2}", scores.psnr_y_db.mean),
                format!("{:.2}", scores.psnr_y_db.min),
                format!("{:.4}", scores.ssim_y.mean),
                format!("{:.2}", scores.mos.mean),
            ];
            table.row(cells.into_iter().chain(damage));
        };
        row(
            "sender".into(),
            &self.sender,
            [UNKNOWN; 3].map(String::from),
        );
        for viewer in &self.receivers {
            let damage = [
                viewer.frames_damaged.to_string(),
                viewer.frames_repeated.to_string(),
                format!("{:.1}", viewer.degraded_percent.max),
            ];
            row(viewer.label(), &viewer.scores, damage);
        }
        table
    }

    fn figures(&self, name: &str, pen: Pen, times: &[f64]) -> [Figure; 3] {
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
        for (place, viewer) in self.receivers.iter().enumerate() {
            // Dashes alone would not tell such ragged lines apart, so only the first has the flow's colour.
            let pen = place.checked_sub(1).map_or(pen, Pen::other);
            let add = |figure: &mut Figure, series: &Series, worst| {
                figure.draw(
                    viewer.label(),
                    pen,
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
