//! `rtpbed quality`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::ProgressBar;
use rtpbed_analysis::{Analysis, Input, Options, Playout};
use rtpbed_common::InputError;
use rtpbed_common::settings::Value;
use rtpbed_video::{Alignment, Assessment, Clip, Limit, Quality, Request, Scores, Size};
use serde_json::json;

use super::{Outcome, positive_time, value};
use crate::output;

/// Score the video that a run's receiver played, or one video against another: PSNR, SSIM and MOS
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  rtpbed quality results --pob 150ms,500ms --pod 150ms\n  rtpbed quality --reference original.mp4 --received decoded.mp4"
)]
pub(crate) struct Args {
    /// A run that sent real video, or the two folders of `send` and `recv`
    #[arg(value_name = "DIR", num_args = 1..=2, required_unless_present = "received")]
    folders: Vec<PathBuf>,
    /// The original, in any format that ffmpeg reads; for a run, its clip if that has moved
    #[arg(long, value_name = "FILE", allow_hyphen_values = true)]
    reference: Option<PathBuf>,
    /// The video to score in place of a run; it is scaled to the reference's size
    #[arg(long, value_name = "FILE", allow_hyphen_values = true, requires = "reference",
          conflicts_with_all = ["folders", "flow", "playout", "pob", "pod", "window", "no_video"])]
    received: Option<PathBuf>,
    /// How the two files' pictures are paired: timestamps, relative (to each file's first) or order [default: the one that fits]
    #[arg(long, value_name = "HOW", requires = "received", conflicts_with = "folders", value_parser = value::<Alignment>)]
    align: Option<Alignment>,
    /// The size of the pictures in a .yuv file (raw 8-bit 4:2:0); of two that differ, the reference's first
    #[arg(long, value_name = "WxH[,WxH]", value_delimiter = ',', requires = "reference", value_parser = value::<Size>)]
    raw_size: Vec<Size>,
    /// The flow to score [default: the first with real video]
    #[arg(long, value_name = "NAME")]
    flow: Option<String>,
    /// The first viewer: adaptive or a fixed delay, as for analyze; or none, which is shown all that arrives, with its damage concealed [default: adaptive]
    #[arg(long, value_name = "adaptive|TIME|none", value_parser = viewer)]
    playout: Option<(Limit, Playout)>,
    /// Also score with playout buffers of these lengths, which discard what is later than that
    #[arg(long, visible_alias = "buffer", value_name = "T,T...", value_delimiter = ',', value_parser = value::<Duration>)]
    pob: Vec<Duration>,
    /// Also score with these deadlines from capture to display
    #[arg(long, visible_alias = "deadline", value_name = "T,T...", value_delimiter = ',', value_parser = value::<Duration>)]
    pod: Vec<Duration>,
    /// The length of the sliding window
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = positive_time)]
    window: Duration,
    /// Write no playable files
    #[arg(long)]
    no_video: bool,
    /// Print JSON, with each picture's scores, in place of the table
    #[arg(long)]
    json: bool,
}

fn viewer(text: &str) -> Result<(Limit, Playout), String> {
    match text.trim().eq_ignore_ascii_case("none") {
        true => Ok((Limit::None, Playout::default())),
        false => Ok((
            Limit::Playout,
            value(text).map_err(|cause| cause + ", or `none`")?,
        )),
    }
}

pub(crate) fn execute(args: &Args) -> anyhow::Result<Outcome> {
    match (&args.reference, &args.received) {
        (Some(reference), Some(received)) => compare([reference, received], args)?,
        _ => assess(args)?,
    }
    Ok(Outcome::Done)
}

/// The size of each of `files` that is raw. One size serves them all.
fn raw_sizes<const N: usize>(
    files: [&Path; N],
    sizes: &[Size],
) -> Result<[Option<Size>; N], InputError> {
    let raw = files.iter().filter(|file| Clip::is_raw(file)).count();
    if sizes.len() > raw {
        return Err(InputError::new(
            "--raw-size gives more sizes than there are .yuv files",
        ));
    }
    let mut sizes = sizes.iter().copied().cycle();
    Ok(files.map(|file| Clip::is_raw(file).then(|| sizes.next())?))
}

/// Rising numbers as `3, 10-12`, cut short if there are many runs of them.
fn ranges(numbers: &[usize]) -> String {
    const SHOWN: usize = 12;
    let mut runs = numbers.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    let shown = runs.by_ref().take(SHOWN).collect::<Vec<_>>().join(", ");
    match runs.next() {
        Some(_) => format!("{shown}, ... (--json lists all)"),
        None => shown,
    }
}

fn compare(files: [&Path; 2], args: &Args) -> anyhow::Result<()> {
    let sizes = raw_sizes(files, &args.raw_size)?;
    let open = |file: usize| Clip::open(files[file], sizes[file], "--raw-size");
    let quality = Quality::of(&open(0)?, &open(1)?, args.align)?;
    output::warn(&quality.warnings);
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{:#}", json!(quality))?);
    }
    let (frames, missing) = (quality.frames, quality.frames_repeated);
    write!(out, "{frames} pictures, {missing} of them missing")?;
    if missing > 0 {
        write!(out, ": {}", ranges(&quality.missing_frames))?;
    }
    let alignment = quality.alignment.show();
    writeln!(
        out,
        "\nalignment: {alignment}\n\n                mean    worst"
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
    let (first, playout) = args.playout.unwrap_or((Limit::Playout, Playout::default()));
    let options = Options {
        playout,
        ..Options::default()
    };
    let mut limits = vec![first];
    let buffers = args.pob.iter().copied().map(Limit::Buffer);
    for limit in buffers.chain(args.pod.iter().copied().map(Limit::Deadline)) {
        limits.extend(Some(limit).filter(|limit| !limits.contains(limit)));
    }
    let input = Input {
        paths: args.folders.clone(),
        ..Input::default()
    };
    let analysis = Analysis::new(&input, options.clone())?;
    let [raw_size] = match &args.reference {
        Some(reference) => raw_sizes([reference], &args.raw_size)?,
        None => [None],
    };
    let request = Request {
        raw_size,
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
    // The scores that were just stored are metrics of the flow.
    Analysis::new(&input, options)?.write(home)?;
    output::announce_report(home);

    let mut out = io::stdout().lock();
    if !args.json {
        return Ok(table(&assessment, &mut out)?);
    }
    assessment
        .receivers
        .iter_mut()
        .for_each(|viewer| viewer.worst.clear());
    // The scores of the first limit that was asked for stand where those of two files do.
    let mut json = json!(assessment.receivers[usize::from(limits.len() > 1)]);
    if let (Some(json), serde_json::Value::Object(all)) = (json.as_object_mut(), json!(assessment))
    {
        json.extend(all);
    }
    Ok(writeln!(out, "{json:#}")?)
}

fn table(assessment: &Assessment, out: &mut impl Write) -> io::Result<()> {
    let row = |name: &str, scores: &Scores| {
        let (psnr, ssim, mos) = (&scores.psnr_y_db, scores.ssim_y.mean, scores.mos.mean);
        format!(
            "{name:<26} {:9.2} {:6.2} {ssim:7.4} {mos:5.2}",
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
        "{:<26} Y-PSNR dB  worst  Y-SSIM   MOS  damaged  repeated  changed  degraded in worst window",
        ""
    )?;
    writeln!(out, "{}", row("sender", &assessment.sender))?;
    for viewer in &assessment.receivers {
        let name = match viewer.limit.as_str() {
            "none" => "receiver".to_owned(),
            limit => format!("receiver, {limit}"),
        };
        writeln!(
            out,
            "{} {:8} {:9} {:8} {:7.1} %",
            row(&name, &viewer.scores),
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
