//! `rtpbed trace build`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use indicatif::ProgressBar;
use rtpbed_common::settings::Value;
use rtpbed_common::wire::video::Codec;
use rtpbed_common::{Bitrate, InputError};
use rtpbed_video::{Clip, Encoding, LadderBuild, LadderProgress, Rung, Size};

use crate::commands::{positive_time, value};
use rtpbed_testbed::folders;

/// The most frames that a trace may have when it is read.
const MAX_FRAMES: f64 = 1e6;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Kind {
    /// One trace for each of --rates, for the sources trace and hybrid
    Bitrate,
    /// One for each quantizer from 2 to 31, for the source svbr
    Quantizer,
}

/// Encode a video many times with ffmpeg, and store its frame sizes as a ladder
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  rtpbed trace build foreman.y4m --height 288 --out foreman")]
pub(crate) struct Args {
    /// Any video that ffmpeg reads; a short one is repeated
    video: PathBuf,
    /// The size of its pictures, if it is a .yuv file (raw 8-bit 4:2:0)
    #[arg(long, value_name = "WxH", value_parser = value::<Size>)]
    raw_size: Option<Size>,
    /// What the traces differ in
    #[arg(long, value_enum, default_value = "bitrate")]
    ladder: Kind,
    /// h264 or mpeg4 [default: h264 for a bitrate ladder, and else mpeg4]
    #[arg(long, value_parser = value::<Codec>)]
    codec: Option<Codec>,
    /// The rates of a bitrate ladder
    #[arg(long, value_name = "R,R...", value_delimiter = ',', value_parser = value::<Bitrate>,
          default_value = "100kbit,300kbit,500kbit,700kbit,900kbit,1.1mbit,1.3mbit,1.5mbit")]
    rates: Vec<Bitrate>,
    /// The frames in a GOP [default: 12 for a quantizer ladder; else 30 with --bitstreams, and the whole trace without]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=600))]
    gop: Option<u32>,
    /// Keep the encoded video too, so that a flow sends real bytes and `rtpbed quality` can judge it
    #[arg(long)]
    bitstreams: bool,
    /// The height to scale the pictures to, or several for a flow to choose among
    #[arg(long, value_name = "LINES", default_value = "360", value_delimiter = ',', value_parser = clap::value_parser!(u32).range(16..=4320))]
    height: Vec<u32>,
    /// The rate at which the clip's pictures are played
    #[arg(long, default_value_t = 30.0, value_parser = value::<f64>)]
    fps: f64,
    /// The length of each trace
    #[arg(long, value_name = "TIME", default_value = "120s", value_parser = positive_time)]
    duration: Duration,
    /// The folder for the traces [default: a new one in rtpbed-results]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub(super) fn execute(args: &Args) -> anyhow::Result<()> {
    let frames = (args.duration.as_secs_f64() * args.fps).round();
    if !(1.0..=MAX_FRAMES).contains(&frames) {
        return Err(InputError::new(format!(
            "--duration and --fps must give 1 to {MAX_FRAMES} frames"
        ))
        .into());
    }
    if let Some(rate) = args
        .rates
        .iter()
        .find(|rate| rate.bps() < 1e3 || rate.bps() % 1e3 != 0.0)
    {
        return Err(InputError::new(format!(
            "--rates: {} is not a whole number of kbit/s",
            rate.show()
        ))
        .into());
    }
    if let Some(odd) = args.height.iter().find(|height| *height % 2 == 1) {
        return Err(InputError::new(format!("--height: {odd} is not even")).into());
    }
    let (codec, rungs): (_, Vec<_>) = match args.ladder {
        Kind::Bitrate => (
            Codec::H264,
            args.rates
                .iter()
                .map(|rate| Rung::Rate((rate.bps() / 1e3) as u32))
                .collect(),
        ),
        Kind::Quantizer => (Codec::Mpeg4, (2..=31).map(Rung::Quantizer).collect()),
    };
    let clip = Clip::open(&args.video, args.raw_size, "--raw-size")?;
    let encoding = |height: &u32| Encoding {
        video: &clip,
        codec: args.codec.unwrap_or(codec),
        height: *height,
        fps: args.fps,
        frames: frames as u32,
        gop: args.gop.unwrap_or(match args.ladder {
            Kind::Quantizer => 12,
            Kind::Bitrate if args.bitstreams => 30,
            Kind::Bitrate => frames as u32,
        }),
        is_one_of_several: args.height.len() > 1,
    };
    let encodings: Vec<_> = args.height.iter().map(encoding).collect();
    encodings.iter().try_for_each(Encoding::check_encoder)?;
    let build = LadderBuild {
        encodings: &encodings,
        rungs: &rungs,
        bitstreams: args.bitstreams,
    };
    let names = build.file_names();
    let marks = Vec::from_iter(names.iter().map(String::as_str));
    folders::check_free(args.out.as_deref(), &marks)?;
    let info = build.probe()?;
    let folder = folders::prepare(args.out.as_deref(), "ladder", &marks)?;
    let bar = ProgressBar::new(build.frames());
    build.write(&folder, info.as_ref(), |progress| match progress {
        LadderProgress::Trace(name) => bar.suspend(|| tracing::info!("encoding {name}")),
        LadderProgress::Frames(done) => bar.set_position(done),
    })?;
    bar.finish_and_clear();
    Ok(writeln!(io::stdout(), "{}", folder.display())?)
}
