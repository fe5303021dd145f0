//! `rtpbed frames`.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use rtpbed_common::settings::{Settings, Tree, Value};
use rtpbed_common::{Bitrate, Schedule};
use rtpbed_sender::source::{RateRange, Readiness, SourceConfig};

use super::{Outcome, SeedFlag, SetFlags, SourceFlags, set_from_flag};

/// Print the frames that a source makes, as CSV: time_s,bytes,key
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  rtpbed frames --rate '500kbit, 1mbit@2s' --count 120 --seed 1")]
pub(crate) struct Args {
    #[command(flatten)]
    source: SourceFlags,
    /// The target rate, or a schedule of them [default: 1mbit]
    #[arg(long)]
    rate: Option<String>,
    /// How many frames to print
    #[arg(long, value_name = "N", default_value_t = 300)]
    count: u64,
    #[command(flatten)]
    seed: SeedFlag,
    #[command(flatten)]
    set: SetFlags,
}

pub(crate) fn execute(args: &Args) -> anyhow::Result<Outcome> {
    let mut keys = Tree::default();
    args.source.apply(&mut keys)?;
    set_from_flag(&mut keys, "rate", args.rate.as_deref())?;
    args.set.apply(&mut keys)?;
    let ((rate, config), _) = Settings::read(&keys, |settings| {
        let rate = settings.get("rate", Schedule::constant(Bitrate::from_mbps(1.0)))?;
        if let Some((_, wild)) = rate
            .steps()
            .iter()
            .find(|(_, rate)| !RateRange::LIMITS.contains(rate))
        {
            let (low, high) = (
                RateRange::LIMITS.start().show(),
                RateRange::LIMITS.end().show(),
            );
            return Err(settings.error(
                "rate",
                format!("{} is outside {low} to {high}", wild.show()),
            ));
        }
        Ok((
            rate,
            SourceConfig::read(settings, rtpbed_video::SOURCES, RateRange::DEFAULT)?,
        ))
    })?;
    let range = config.encoder.range;
    if config.name == "statistical"
        && rate
            .steps()
            .iter()
            .any(|(_, rate)| range.clamp(*rate) != *rate)
    {
        tracing::warn!(
            "this source stays between min_rate, {}, and max_rate, {}",
            range.min.show(),
            range.max.show()
        );
    }

    let mut source = config.build(rate.at(Duration::ZERO), args.seed.or_random());
    let mut out = BufWriter::new(io::stdout().lock());
    let (mut time, mut steering) = (Duration::ZERO, config.steering());
    writeln!(out, "time_s,bytes,key")?;
    for _ in 0..args.count {
        while source.readiness() != Readiness::Ready {
            time += source.skip_frame();
        }
        source.set_target(time, rate.at(time));
        steering.steer(&mut *source, time, rate.at(time));
        let frame = source.next_frame();
        writeln!(
            out,
            "{:.6},{},{}",
            time.as_secs_f64(),
            frame.size.bytes(),
            u8::from(frame.key)
        )?;
        time += frame.interval;
    }
    out.flush()?;
    Ok(Outcome::Done)
}
