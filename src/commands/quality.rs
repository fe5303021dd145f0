//! `rtpbed quality`.

use std::io::{self, Write};
use std::path::PathBuf;

use rtpbed_video::Quality;

use super::Outcome;

/// Compare a video with its reference: PSNR, SSIM and MOS
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  rtpbed quality --reference original.mp4 --received decoded.mp4"
)]
pub(crate) struct Args {
    /// The original, in any form that ffmpeg reads
    #[arg(long, value_name = "FILE", allow_hyphen_values = true)]
    reference: PathBuf,
    /// The video to judge, whose pictures are compared in order
    #[arg(long, value_name = "FILE", allow_hyphen_values = true)]
    received: PathBuf,
    /// Print JSON, with each picture's figures, in place of the table
    #[arg(long)]
    json: bool,
}

pub(crate) fn execute(args: &Args) -> anyhow::Result<Outcome> {
    let quality = Quality::of(&args.reference, &args.received)?;
    quality
        .warnings
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    let mut out = io::stdout().lock();
    if args.json {
        writeln!(out, "{:#}", serde_json::json!(quality))?;
        return Ok(Outcome::Done);
    }
    writeln!(
        out,
        "{} pictures, {} of them missing at the end\n\n                mean    worst",
        quality.frames, quality.frames_repeated
    )?;
    for (name, series) in [
        ("Y-PSNR, dB", &quality.psnr_y_db),
        ("Y-SSIM", &quality.ssim_y),
        ("MOS", &quality.mos),
    ] {
        writeln!(out, "{name:<10}  {:8.3} {:8.3}", series.mean, series.min)?;
    }
    Ok(Outcome::Done)
}
