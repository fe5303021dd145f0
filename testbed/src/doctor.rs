//! What works on this machine. Things are tried, not guessed from versions.

use std::io;
use std::time::Duration;

use rtpbed_common::record::Lateness;
use rtpbed_common::{Clock, DataSize, Seed};
use rtpbed_io::Timer;
use rtpbed_netem::Unavailable;
use rtpbed_netem::probe::Stream;
use rtpbed_sender::control::Controllers;
use rtpbed_video::{Error as VideoError, FfmpegTrial};
use socket2::{Domain, Socket, Type};

use crate::calibration::{read_topology, send_probes, skeleton};
use crate::run::{Link, Prepared, Storage, link};
use crate::scenario::Draft;
use crate::{Control, Error, Result, browser};

/// What was found to work, or why it does not.
pub type Verdict = Result<String, Unavailable>;

/// What was found of this machine.
#[derive(Debug)]
pub struct Diagnosis {
    /// Each thing that was tried, by name.
    pub checks: Vec<(&'static str, Verdict)>,
    /// The link that `auto` takes, if any works.
    pub auto: Option<&'static str>,
}

/// Tries each link, the timer, the socket buffers, TCP, ffmpeg and Chromium.
pub fn diagnose() -> Result<Diagnosis> {
    let mut checks = Vec::new();
    for link in Link::REAL.into_iter().chain([Link::Sim]) {
        checks.push((link.name(), try_link(link)?));
    }
    let mut real = checks[..Link::REAL.len()].iter();
    let auto = real
        .find(|(_, verdict)| verdict.is_ok())
        .map(|check| check.0);
    checks.extend([
        ("timer", try_timer()?),
        ("buffers", try_buffers()?),
        ("tcp", try_tcp()),
    ]);
    checks.extend(try_ffmpeg());
    checks.push((browser::CONTROLLER, try_browser()?));
    Ok(Diagnosis { checks, auto })
}

fn try_link(choice: Link) -> Result<Verdict> {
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
                Link::Netem => "the kernel's qdiscs carry packets between namespaces",
                Link::Userspace => "the link model carries packets between namespaces",
                Link::Relay => "the link model carries UDP over loopback",
                Link::Sim | Link::Auto => "the link model runs in virtual time",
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

fn try_browser() -> Result<Verdict> {
    let call = Draft::parse("duration = '1s'\n[[flow]]\ncontroller = 'chromium'")?
        .resolve(&Controllers::default())?;
    let play = || {
        let prepared = Prepared::new(&call, Link::Userspace, Seed(1), Storage::Memory, false)?;
        let analysis = prepared
            .play_quietly(&[], &Control::default())?
            .analyze(false)?;
        Error::unless_failed(analysis.summary().clone())
    };
    Ok(match play() {
        Ok(summary) if summary.whole.flows[0].metrics.packets_received > Some(0) => Ok(format!(
            "two browsers make a call between namespaces. {}",
            summary.notes.join(" ")
        )),
        Ok(_) => Err(Unavailable::new(
            "its call carried no video",
            "stop other work on this machine",
        )),
        Err(Error::LinkUnavailable { .. }) => Err(Unavailable::new(
            "a call needs namespaces",
            "see the userspace link above",
        )),
        Err(error) => {
            let text = error.to_string();
            let (cause, remedy) = text
                .rsplit_once("; ")
                .unwrap_or((&text, "install a recent Chromium"));
            Err(Unavailable::new(
                format!("{cause}; only --controller chromium needs it"),
                remedy,
            ))
        }
    })
}
