//! `rtpbed quality`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::ProgressBar;
use rtpbed_analysis::{Analysis, Input, Options};
use rtpbed_video::{Assessment, Limit, Quality, Request, Scores};
use serde_json::json;

use super::{Outcome, positive_time, value};
use crate::output;

/// Judge the picture that a run's viewer got, or one video against another: PSNR, SSIM and MOS
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  rtpbed quality results --pob 150ms,500ms --pod 150ms\n  rtpbed quality --reference original.mp4 --received decoded.mp4"
)]
pub(crate) struct Args {
    /// A run that sent real video, or the two folders of `send` and `recv`
    #[arg(value_name = "DIR", num_args = 1..=2, required_unless_present = "received")]
    folders: Vec<PathBuf>,
    /// The original, in any form that ffmpeg reads; for a run, its clip if that has moved
    #[arg(long, value_name = "FILE", allow_hyphen_values = true)]
    reference: Option<PathBuf>,
    /// The video to judge in place of a run, whose pictures are compared in order
    #[arg(long, value_name = "FILE", allow_hyphen_values = true, requires = "reference",
          conflicts_with_all = ["folders", "flow", "pob", "pod", "window", "no_video"])]
    received: Option<PathBuf>,
    /// The flow to judge [default: the first with real video]
    #[arg(long, value_name = "NAME")]
    flow: Option<String>,
    /// Also judge with playout buffers of these lengths, which throw away what is later than that
    #[arg(long, visible_alias = "buffer", value_name = "T,T...", value_delimiter = ',', value_parser = value::<Duration>)]
    pob: Vec<Duration>,
    /// Also judge with these deadlines from capture to display
    #[arg(long, visible_alias = "deadline", value_name = "T,T...", value_delimiter = ',', value_parser = value::<Duration>)]
    pod: Vec<Duration>,
    /// The length of the sliding window
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = positive_time)]
    window: Duration,
    /// Write no playable files
    #[arg(long)]
    no_video: bool,
    /// Print JSON, with each picture's figures, in place of the table
    #[arg(long)]
    json: bool,
}

pub(crate) fn execute(args: &Args) -> anyhow::Result<Outcome> {
    match (&args.reference, &args.received) {
        (Some(reference), Some(received)) => compare(reference, received, args.json)?,
        _ => assess(args)?,
    }
    Ok(Outcome::Done)
}

fn compare(reference: &Path, received: &Path, json: bool) -> anyhow::Result<()> {
    let quality = Quality::of(reference, received)?;
    output::warn(&quality.warnings);
    let mut out = io::stdout().lock();
    if json {
        return Ok(writeln!(out, "{:#}", json!(quality))?);
    }
    writeln!(
        out,
        "{} pictures, {} of them missing at the end\n\n                mean    worst",
        quality.frames, quality.frames_repeated
    )?;
    for (name, series) in [
        ("Y-PSNR, dB", &quality.scores.psnr_y_db),
        ("Y-SSIM", &quality.scores.ssim_y),
        ("MOS", &quality.scores.mos),
    ] {
        writeln!(out, "{name:<10}  {:8.3} {:8.3}", series.mean, series.min)?;
    }
    Ok(())
}

fn assess(args: &Args) -> anyhow::Result<()> {
    let mut limits = vec![Limit::None];
    let buffers = args.pob.iter().copied().map(Limit::Buffer);
    for limit in buffers.chain(args.pod.iter().copied().map(Limit::Deadline)) {
        limits.extend(Some(limit).filter(|limit| !limits.contains(limit)));
    }
    let input = Input {
        paths: args.folders.clone(),
        ..Input::default()
    };
    let analysis = Analysis::new(&input, Options::default())?;
    let request = Request {
        analysis: &analysis,
        folders: &args.folders,
        flow: args.flow.as_deref(),
        reference: args.reference.as_deref(),
        limits: &limits,
        window: args.window,
        playable: !args.no_video,
    };
    let bar = ProgressBar::no_length();
    let mut assessment = Assessment::of(&request, |done, all| {
        bar.set_length(all as u64);
        bar.set_position(done as u64);
    })?;
    bar.finish_and_clear();
    output::warn(&assessment.warnings);
    assessment.store()?;
    let home = args
        .folders
        .iter()
        .find(|folder| assessment.folder.starts_with(folder));
    let home = home.unwrap_or(&assessment.folder);
    analysis.write(home)?;
    output::announce_report(home);

    let mut out = io::stdout().lock();
    if !args.json {
        return Ok(table(&assessment, &mut out)?);
    }
    assessment
        .receivers
        .iter_mut()
        .for_each(|viewer| viewer.worst.clear());
    // The figures of the first limit that was asked for stand where those of two files do.
    let mut json = json!(assessment.receivers[usize::from(limits.len() > 1)]);
    if let (Some(json), serde_json::Value::Object(all)) = (json.as_object_mut(), json!(assessment))
    {
        json.extend(all);
    }
    Ok(writeln!(out, "{json:#}")?)
}

fn table(assessment: &Assessment, out: &mut impl Write) -> io::Result<()> {
    let figures = |name: &str, scores: &Scores| {
        let (psnr, ssim, mos) = (&scores.psnr_y_db, scores.ssim_y.mean, scores.mos.mean);
        format!(
            "{name:<20} {:9.2} {:6.2} {ssim:7.4} {mos:5.2}",
            psnr.mean, psnr.min
        )
    };
    writeln!(
        out,
        "{} pictures, {} of them skipped at the sender\n",
        assessment.frames, assessment.frames_skipped
    )?;
    writeln!(
        out,
        "{:<20} Y-PSNR dB  worst  Y-SSIM   MOS  damaged  repeated  changed  degraded in worst window",
        ""
    )?;
    writeln!(out, "{}", figures("sender", &assessment.sender))?;
    for viewer in &assessment.receivers {
        let name = match viewer.limit.as_str() {
            "none" => "receiver".to_owned(),
            limit => format!("receiver, {limit}"),
        };
        writeln!(
            out,
            "{} {:8} {:9} {:8} {:7.1} %",
            figures(&name, &viewer.scores),
            viewer.frames_damaged,
            viewer.frames_repeated,
            viewer.frames_changed,
            viewer.degraded_percent.max
        )?;
    }
    for file in assessment.receivers.iter().flat_map(|viewer| &viewer.file) {
        tracing::info!("what the viewer saw is {}", file.display());
    }
    Ok(())
}
