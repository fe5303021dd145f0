//! `rtpbed send`.

mod lines;

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use rtpbed_common::record::Role;
use rtpbed_common::settings::{Settings, Tree};
use rtpbed_common::{Clock, InputError, Origin, Timeline, Timestamp};
use rtpbed_io::Socket;
use rtpbed_sender::control::Controllers;
use rtpbed_sender::{BreakerAction, SenderConfig};

use super::standalone::{OutputFlags, RtcpPort, open_sockets};
use super::{FlowFlags, Outcome, SeedFlag, SetFlags, local_address, positive_time};
use crate::interrupt;
use rtpbed_quic::crypto::{Fingerprint, Trust};
use rtpbed_quic::rtp;
use rtpbed_testbed::standalone::StandaloneEndpoint;

/// The time before the first media packet, in which the two clocks are compared over an empty path.
const LEAD_TIME: Duration = Duration::from_millis(200);
/// The same with a handshake first.
const QUIC_LEAD_TIME: Duration = Duration::from_millis(500);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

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
    #[command(flatten)]
    trust: TrustFlags,
    /// Where to send from, and so where feedback must come to [default: any address, and a free port]
    #[arg(long, value_name = "HOST:PORT", value_parser = local_address)]
    bind: Option<SocketAddr>,
    /// Send RTCP to this port of the target, or to the `next`, and listen for it on the port after ours [default: RTCP shares RTP's port]
    #[arg(long, value_name = "PORT")]
    rtcp_port: Option<RtcpPort>,
    /// How long to send
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = positive_time)]
    duration: Duration,
    /// Write a session description, from which ffmpeg or GStreamer can play the stream
    #[arg(long, value_name = "FILE")]
    sdp: Option<PathBuf>,
    #[command(flatten)]
    seed: SeedFlag,
    #[command(flatten)]
    set: SetFlags,
    #[command(flatten)]
    output: OutputFlags,
}

/// Which certificate a receiver over QUIC must have.
#[derive(Debug, clap::Args)]
#[group(multiple = false)]
struct TrustFlags {
    /// With QUIC, accept only the certificate whose fingerprint `recv` printed
    #[arg(long, value_name = "SHA256")]
    fingerprint: Option<Fingerprint>,
    /// With QUIC, accept a certificate of this PEM file, or one that they have signed for HOST
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// With QUIC, accept any certificate, and so any impostor
    #[arg(long)]
    insecure: bool,
}

impl TrustFlags {
    fn read(&self) -> Result<Option<Trust>, InputError> {
        let listed = self.ca.as_deref().map(Trust::read).transpose()?;
        let pinned = self.fingerprint.map(Trust::Pinned);
        Ok(listed.or(pinned).or(self.insecure.then_some(Trust::Any)))
    }
}

pub(crate) fn execute(args: &Args, controllers: &Controllers) -> anyhow::Result<Outcome> {
    let mut keys = Tree::default();
    args.flow.apply(&mut keys)?;
    args.set.apply(&mut keys)?;
    let ((config, quic, timeline), _) = Settings::read(&keys, |settings| {
        let mut config = SenderConfig::read_with(
            settings,
            controllers,
            rtpbed_video::SOURCES,
            BreakerAction::Stop,
        )?;
        let quic = rtp::Config::read(settings, &mut config)?;
        Ok((config, quic, Timeline::read(settings, args.duration)?))
    })?;
    let quic = match (quic, args.trust.read()?) {
        (Some(quic), Some(trust)) => Some((quic, trust)),
        (None, None) => None,
        (Some(_), None) => bail!(InputError::new(
            "QUIC needs --fingerprint with what `recv` printed, or --ca; --insecure skips the check"
        )),
        (None, Some(_)) => bail!(InputError::new(
            "--fingerprint, --ca and --insecure go with --transport quic"
        )),
    };
    let peer = resolve(&args.target, args.bind)?;
    if quic.is_some() && args.rtcp_port.is_some() {
        bail!(InputError::new(
            "--rtcp-port is for UDP; QUIC carries its own RTCP"
        ));
    }
    let rtcp_port = args.rtcp_port.map(|port| port.beside(peer)).transpose()?;
    let seed = args.seed.or_random();
    if let Some(path) = &args.sdp {
        std::fs::write(path, config.sdp(peer, rtcp_port, seed))
            .map_err(|error| InputError::file(path, error))?;
    }
    let any: IpAddr = if peer.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let local = args.bind.unwrap_or(SocketAddr::new(any, 0));
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let clock = Clock::start();
        let bind = || {
            Socket::bind(local, clock).with_context(|| format!("cannot open a UDP socket on {local}"))
        };
        let own_rtcp = rtcp_port.map(|_| RtcpPort::Next);
        let sockets = open_sockets(bind, local.port() == 0, own_rtcp, clock)?;
        let prepared = config.prepare(false).map_err(anyhow::Error::msg)?;
        let end = StandaloneEndpoint::new(Role::Sender, args.output.out.as_deref(), interrupt::listen()?)?;
        tracing::info!("sending to {peer} with seed {}", seed.0);
        let now = clock.now();
        let start = now + if quic.is_some() { QUIC_LEAD_TIME } else { LEAD_TIME };
        let mut sender = prepared.start(peer, start, timeline, seed);
        sender.compare_clocks(now);
        if let Some(port) = rtcp_port {
            sender.set_rtcp_port(port);
        }
        if args.sdp.is_some() {
            sender.repeat_key_frames();
        }
        let totals = sender.watch();
        let progress = lines::show(Arc::clone(&totals), move || clock.now() - start)?;
        let status = match quic {
            None => {
                let status = end.drive(sockets, clock, &mut sender, Timestamp::NEVER).await?;
                if !sender.has_heard_receiver() {
                    tracing::warn!(
                        "no receiver answered: is `rtpbed recv` listening on {peer}, with UDP let through? Other receivers may need --rtcp-port next"
                    );
                }
                status
            }
            Some((quic, trust)) => {
                let target = rtp::Target {
                    address: peer,
                    name: host_of(&args.target).to_owned(),
                    trust,
                    handshake: now..now + HANDSHAKE_TIMEOUT,
                };
                let mut client = rtp::Client::new(sender, quic, target, seed)?;
                end.drive(sockets, clock, &mut client, Timestamp::NEVER).await?
            }
        };
        drop(progress);
        let (summary, json) = (lines::summary(&totals), args.output.json);
        let outcome = args.output.conclude(end, status);
        match summary {
            Some(summary) if json => tracing::info!("{summary}"),
            Some(summary) => writeln!(io::stdout(), "{summary}")?,
            None => {}
        }
        outcome
    })
}

/// The name or address in `HOST:PORT`, without brackets or a zone.
fn host_of(target: &str) -> &str {
    let host = target.rsplit_once(':').map_or(target, |(host, _)| host);
    host.trim_matches(['[', ']'])
        .split('%')
        .next()
        .unwrap_or(host)
}

fn resolve(target: &str, local: Option<SocketAddr>) -> Result<SocketAddr, InputError> {
    let wrong = |cause: String| InputError::at(Origin::Flag(target.to_owned()), cause);
    let addresses = target
        .to_socket_addrs()
        .map_err(|error| wrong(format!("not a usable HOST:PORT: {error}")))?;
    let usable = |address: &SocketAddr| {
        address.port() != 0 && !address.ip().is_unspecified() && !address.ip().is_multicast()
    };
    let unlike =
        |address: &SocketAddr| local.is_some_and(|local| local.is_ipv4() != address.is_ipv4());
    let address = addresses.filter(usable).min_by_key(unlike);
    if address.as_ref().is_some_and(unlike) {
        return Err(wrong(
            "the target and --bind must use the same IP version".into(),
        ));
    }
    address.ok_or_else(|| wrong("name one host and its port, such as 127.0.0.1:5004".into()))
}
