//! `rtpbed send`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::Context;
use rtpbed_common::net::Socket;
use rtpbed_common::record::Role;
use rtpbed_common::settings::{Settings, Tree};
use rtpbed_common::{Clock, InputError, Origin, Timeline, Timestamp};
use rtpbed_sender::control::Controllers;
use rtpbed_sender::{BreakerAction, SenderConfig};

use super::half::{Half, OutputFlags};
use super::{FlowFlags, Outcome, SeedFlag, SetFlags, positive_time};
use crate::progress::Progress;

/// The time in which the writer and the timer start, before the first packet is due.
const LEAD_TIME: Duration = Duration::from_millis(20);

/// Send congestion-controlled video to a receiver
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  rtpbed send 127.0.0.1:5004 --duration 10s --set max_rate=3mbit --out sender"
)]
pub(crate) struct Args {
    /// Where `rtpbed recv` listens; an IPv6 address goes in brackets
    #[arg(value_name = "HOST:PORT")]
    target: String,
    #[command(flatten)]
    flow: FlowFlags,
    /// How long to send
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = positive_time)]
    duration: Duration,
    /// Write a session description, from which ffmpeg or GStreamer can play the stream
    #[arg(long, value_name = "FILE")]
    sdp: Option<std::path::PathBuf>,
    #[command(flatten)]
    seed: SeedFlag,
    #[command(flatten)]
    set: SetFlags,
    #[command(flatten)]
    output: OutputFlags,
}

pub(crate) fn execute(args: &Args, controllers: &Controllers) -> anyhow::Result<Outcome> {
    let mut keys = Tree::default();
    args.flow.apply(&mut keys)?;
    args.set.apply(&mut keys)?;
    let ((config, timeline), _) = Settings::read(&keys, |settings| {
        Ok((
            SenderConfig::read_with(
                settings,
                controllers,
                rtpbed_video::SOURCES,
                BreakerAction::Stop,
            )?,
            Timeline::read(settings, args.duration)?,
        ))
    })?;
    let peer = resolve(&args.target)?;
    if let Some(path) = &args.sdp {
        std::fs::write(path, config.sdp(peer)).map_err(|error| InputError::file(path, error))?;
    }
    let any: IpAddr = if peer.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let clock = Clock::start();
        let socket =
            Socket::bind(SocketAddr::new(any, 0), clock).context("cannot open a UDP socket")?;
        let prepared = config.prepare(false).map_err(anyhow::Error::msg)?;
        let half = Half::new(Role::Sender, &args.output)?;
        let seed = args.seed.or_random();
        tracing::info!("sending to {peer} with seed {}", seed.0);
        let start = clock.now() + LEAD_TIME;
        let mut sender = prepared.start(peer, start, timeline, seed);
        let progress = Progress::show(args.duration, move || clock.now() - start)?;
        let status = half
            .drive(socket, clock, &mut sender, Timestamp::NEVER)
            .await?;
        drop(progress);
        if !sender.has_heard_receiver() {
            tracing::warn!(
                "no receiver answered: is `rtpbed recv` listening on {peer}, with UDP let through?"
            );
        }
        half.conclude(status)
    })
}

fn resolve(target: &str) -> Result<SocketAddr, InputError> {
    let wrong = |cause: String| InputError::at(Origin::Flag(target.to_owned()), cause);
    let mut addresses = target
        .to_socket_addrs()
        .map_err(|error| wrong(format!("not a usable HOST:PORT: {error}")))?;
    let usable = |address: &SocketAddr| {
        address.port() != 0 && !address.ip().is_unspecified() && !address.ip().is_multicast()
    };
    addresses
        .find(usable)
        .ok_or_else(|| wrong("name one host and its port, such as 127.0.0.1:5004".into()))
}
