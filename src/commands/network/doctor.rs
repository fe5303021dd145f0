//! `rtpbed doctor`: it tries things, rather than guessing from versions.

use std::io::{self, Write};
use std::time::Duration;

use rtpbed_common::net::Timer;
use rtpbed_common::record::{FORMAT, Lateness};
use rtpbed_common::{Clock, DataSize, Seed};
use rtpbed_netem::Unavailable;
use rtpbed_netem::probe::Stream;
use rtpbed_video::{Error as VideoError, FfmpegTrial};
use socket2::{Domain, Socket, Type};

use super::probes::{read_topology, send_probes, skeleton};
use crate::commands::Outcome;
use crate::run::link::{self, Choice};

/// Tell what works on this machine, and the remedy for what does not
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  rtpbed doctor")]
pub(crate) struct Args {
    /// Print JSON in place of the list
    #[arg(long)]
    json: bool,
}

/// What was found to work, or why it does not.
type Verdict = Result<String, Unavailable>;

pub(super) fn execute(args: &Args) -> anyhow::Result<Outcome> {
    let links = Choice::REAL.into_iter().chain([Choice::Sim]);
    let mut checks: Vec<(&str, Verdict)> = Vec::new();
    for choice in links {
        checks.push((choice.name(), try_link(choice)?));
    }
    let real = &checks[..Choice::REAL.len()];
    let auto = real
        .iter()
        .find(|(_, verdict)| verdict.is_ok())
        .map(|check| check.0);
    checks.extend([
        ("timer", try_timer()?),
        ("buffers", try_buffers()?),
        ("tcp", try_tcp()),
    ]);
    checks.extend(try_ffmpeg());
    let mut out = io::stdout();
    if args.json {
        let check = |(name, verdict): &(&str, Verdict)| match verdict {
            Ok(detail) => {
                serde_json::json!({"name": name, "ok": true, "detail": detail, "remedy": null})
            }
            Err(why) => {
                serde_json::json!({"name": name, "ok": false, "detail": why.cause, "remedy": why.remedy})
            }
        };
        let checks: Vec<_> = checks.iter().map(check).collect();
        writeln!(
            out,
            "{:#}",
            serde_json::json!({"format": FORMAT, "auto": auto, "checks": checks})
        )?;
        return Ok(Outcome::Done);
    }
    for (name, verdict) in &checks {
        match verdict {
            Ok(detail) => writeln!(out, "{name:<10} ok   {detail}")?,
            Err(why) => writeln!(
                out,
                "{name:<10} NO   {}\n{:16}remedy: {}",
                why.cause, "", why.remedy
            )?,
        }
    }
    if let Some(auto) = auto {
        writeln!(
            out,
            "\n--link auto takes {auto}. To measure how exact it is: rtpbed calibrate"
        )?;
    }
    Ok(Outcome::Done)
}

fn try_link(choice: Choice) -> anyhow::Result<Verdict> {
    let topology = read_topology(&skeleton("forward.rate = '10mbit'\n[[flow]]")?)?;
    let (seed, clock) = (Seed(1), Clock::start());
    let link = match link::try_open(choice, &topology, seed, clock) {
        Ok(link) => link,
        Err(why) => return Ok(Err(why)),
    };
    let (gap, size) = (Duration::from_millis(2), DataSize::from_bytes(1_250));
    let remedy = "look for a firewall rule on new devices or on loopback, or use another --link";
    Ok(
        match send_probes(
            link,
            &topology,
            &[Stream::every(gap, size, gap * 10)],
            seed,
            clock,
        ) {
            Ok(records) if records[0].lost() == 0 => Ok(match choice {
                Choice::Netem => "the kernel's qdiscs carry packets between namespaces",
                Choice::Userspace => "the link model carries packets between namespaces",
                Choice::Relay => "the link model carries UDP over loopback",
                Choice::Sim | Choice::Auto => "the link model runs in virtual time",
            }
            .into()),
            Ok(_) => Err(Unavailable::new("it starts, but loses packets", remedy)),
            Err(error) => Err(Unavailable::new(
                format!("it starts, but fails: {error}"),
                remedy,
            )),
        },
    )
}

fn try_timer() -> io::Result<Verdict> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()?;
    let (clock, mut lateness) = (Clock::start(), Lateness::default());
    runtime.block_on(async {
        let mut timer = Timer::new(clock)?;
        for _ in 0..300 {
            let deadline = clock.now() + Duration::from_millis(1);
            timer.sleep_until(deadline).await?;
            lateness.record(deadline, clock.now());
        }
        io::Result::Ok(())
    })?;
    let late = lateness.summary().unwrap_or_default();
    let detail = format!(
        "wakes {} µs late at the median, {} µs at the 99th percentile",
        late.p50_us, late.p99_us
    );
    Ok(match late.p50_us <= 500 && late.p99_us <= 5_000 {
        true => Ok(detail),
        false => Err(Unavailable::new(
            detail,
            "stop other work on this machine, or use --link sim",
        )),
    })
}

fn try_buffers() -> io::Result<Verdict> {
    const WANTED: usize = 4 << 20;
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_recv_buffer_size(WANTED)?;
    // The kernel reports twice what it grants.
    let granted = socket.recv_buffer_size()? / 2;
    let detail = format!("a socket may hold {} KB", granted / 1_000);
    Ok(match granted >= WANTED {
        true => Ok(detail),
        false => Err(Unavailable::new(
            format!("{detail}, so a fast flow loses packets when its receiver is held up"),
            format!("sysctl net.core.rmem_max={WANTED}"),
        )),
    })
}

fn try_tcp() -> Verdict {
    let available = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_available_congestion_control");
    let available = available.unwrap_or_default();
    let is_missing = |name: &&str| !available.split_whitespace().any(|known| known == *name);
    match ["cubic", "bbr"].into_iter().find(is_missing) {
        None => Ok(format!("congestion control: {}", available.trim())),
        Some(name) => Err(Unavailable::new(
            format!(
                "the congestion control {name} is not loaded, which matters only to flows that ask for it"
            ),
            format!("modprobe tcp_{name}"),
        )),
    }
}

fn try_ffmpeg() -> Vec<(&'static str, Verdict)> {
    let trial = match FfmpegTrial::run() {
        Ok(trial) => trial,
        Err(error) => {
            let cause = match error {
                VideoError::Missing => "not found; only the work on real video needs it".into(),
                VideoError::Unsupported(cause) => cause,
                other => other.to_string(),
            };
            let remedy = "install ffmpeg, of a version from 4.4 to 9";
            return vec![("ffmpeg", Err(Unavailable::new(cause, remedy)))];
        }
    };
    let libx264 = trial.libx264.map_err(|error| {
        let cause = match error {
            VideoError::NoLibx264 => "ffmpeg was built without it".into(),
            VideoError::Input(error) => error.to_string(),
            other => other.to_string(),
        };
        Unavailable::new(
            format!("{cause}, so `trace build` cannot encode H.264"),
            "install an ffmpeg with libx264, or use --codec mpeg4",
        )
    });
    let works = format!("{} decodes, encodes and compares video", trial.version);
    vec![
        ("ffmpeg", Ok(works)),
        ("libx264", libx264.map(|()| "ffmpeg encodes H.264".into())),
    ]
}
