//! `rtpbed recv`.

mod lines;

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use ipnet::IpNet;
use rtpbed_common::record::Role;
use rtpbed_common::settings::{Settings, Tree};
use rtpbed_common::wire::receiver_params::ReceiverParams;
use rtpbed_common::wire::sdp::Session;
use rtpbed_common::{Clock, ClockError, InputError, Seed, Timestamp};
use rtpbed_io::Socket;
use rtpbed_receiver::{Receiver, RtcpRoute, Signalling};

use super::standalone::{OutputFlags, RtcpPort, open_sockets, outcome};
use super::{Outcome, SeedFlag, SetFlags, local_address, positive_time, value};
use crate::interrupt;
use rtpbed_quic::crypto::Identity;
use rtpbed_quic::rtp::{Server, Transport};
use rtpbed_testbed::standalone::{Allowed, PerSender, StandaloneEndpoint};

/// The port that RFC 3551 registers for RTP.
const DEFAULT_PORT: u16 = 5004;

/// Receive RTP from any number of senders, answer with feedback, and log it
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  rtpbed recv --listen 127.0.0.1:5004 --duration 15s --out receiver\n  rtpbed recv --per-sender --allow 192.0.2.0/24 --out senders"
)]
pub(crate) struct Args {
    /// Where to listen [default: port 5004 of every IPv4 and IPv6 address]
    #[arg(long, value_name = "HOST:PORT", value_parser = local_address)]
    listen: Option<SocketAddr>,
    /// Also listen for RTCP on this port, or on the `next` after RTP's [default: RTCP shares RTP's port]
    #[arg(long, value_name = "PORT")]
    rtcp_port: Option<RtcpPort>,
    /// Send RTCP to this port of each sender [default: where its RTCP comes from]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    sender_rtcp_port: Option<u16>,
    /// Take payload types, clock rates, extension ids and retransmission streams from a session description
    #[arg(long, value_name = "FILE")]
    sdp: Option<PathBuf>,
    /// How long to listen [default: until Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = positive_time)]
    duration: Option<Duration>,
    /// Give each sender a folder of its own, as suits a receiver that stays up
    #[arg(long, conflicts_with = "json")]
    per_sender: bool,
    /// The silence after which a sender is forgotten
    #[arg(long, value_name = "TIME", default_value = "25s", value_parser = positive_time)]
    idle_timeout: Duration,
    /// Take datagrams only from this network or address; may be repeated [default: from anyone]
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    allow: Vec<IpNet>,
    /// Take RTP only over udp, or only over quic [default: both, on the one port]
    #[arg(long, value_name = "NAME", value_parser = value::<Transport>)]
    transport: Option<Transport>,
    /// The certificate for QUIC, and any that vouch for it, in PEM [default: a new one]
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    #[command(flatten)]
    seed: SeedFlag,
    #[command(flatten)]
    set: SetFlags,
    #[command(flatten)]
    output: OutputFlags,
}

pub(crate) fn execute(args: &Args) -> anyhow::Result<Outcome> {
    let mut keys = Tree::default();
    args.set.apply(&mut keys)?;
    let sdp = args.sdp.as_deref().map(Session::read).transpose()?;
    let ((params, signalling, clock_error), _) = Settings::read(&keys, |settings| {
        let signalling = Signalling::read(settings, sdp.as_ref())?;
        Ok((
            ReceiverParams::read(settings)?,
            signalling,
            ClockError::read(settings)?,
        ))
    })?;
    let identity = match (
        args.transport,
        args.cert.as_deref().zip(args.key.as_deref()),
    ) {
        (Some(Transport::Udp), Some(_)) => bail!(InputError::new("--cert and --key are for QUIC")),
        (Some(Transport::Udp), None) => None,
        (None, None) if args.sender_rtcp_port.is_some() => None,
        _ if args.sender_rtcp_port.is_some() => bail!(InputError::new(
            "--sender-rtcp-port is for UDP; QUIC carries its own RTCP"
        )),
        (_, Some((certificate, key))) => Some(Identity::read(certificate, key)?),
        (_, None) => Some(Identity::generate()?),
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let (clock, seed) = (Clock::start(), args.seed.or_random());
        let any_port = args.listen.is_some_and(|address| address.port() == 0);
        let sockets = open_sockets(
            || listen(args.listen, clock),
            any_port,
            args.rtcp_port,
            clock,
        )?;
        let end = match args.per_sender {
            true => {
                StandaloneEndpoint::per_sender(args.output.out.as_deref(), interrupt::listen()?)?
            }
            false => StandaloneEndpoint::new(
                Role::Receiver,
                args.output.out.as_deref(),
                interrupt::listen()?,
            )?,
        };
        let start = clock.now();
        let mut receiver = Receiver::new(params, seed);
        receiver.set_timeout(args.idle_timeout);
        receiver.set_signalling(signalling);
        receiver.set_rtcp_route(match (args.sender_rtcp_port, args.rtcp_port) {
            (Some(port), _) => RtcpRoute::Port(port),
            (None, Some(_)) => RtcpRoute::NextPort,
            (None, None) => RtcpRoute::Multiplexed,
        });
        let progress = lines::show(receiver.watch(), move || clock.now() - start)?;
        let mut endpoint = match args.per_sender {
            true => clock_error.apply(PerSender::new(receiver, &end), start),
            false => clock_error.apply(receiver, start),
        };
        if let Some(identity) = &identity {
            // A seed that others may know must not decide QUIC's random choices.
            let server = Server::new(endpoint, identity, start, Seed::random())?;
            endpoint = Box::new(server.public(args.transport.is_none()));
        }
        if !args.allow.is_empty() {
            endpoint = Box::new(Allowed::new(endpoint, &args.allow));
        }
        if let Some(identity) = &identity {
            tracing::info!(
                "for QUIC, the certificate's SHA-256 fingerprint is {}",
                identity.fingerprint()
            );
        }
        tracing::info!("listening on {}", sockets.0.local_addr()?);
        let until = args
            .duration
            .map_or(Timestamp::NEVER, |duration| start + duration);
        let status = end.drive(sockets, clock, &mut *endpoint, until).await?;
        drop((endpoint, progress));
        if !args.per_sender {
            return args.output.conclude(end, status);
        }
        status
            .problems
            .iter()
            .for_each(|problem| tracing::warn!("{problem}"));
        tracing::info!(
            "`rtpbed analyze` reports on any sender's folder in {}",
            end.folder.display()
        );
        end.finish()?;
        outcome(status)
    })
}

fn listen(asked: Option<SocketAddr>, clock: Clock) -> anyhow::Result<Socket> {
    let address = asked.unwrap_or((Ipv6Addr::UNSPECIFIED, DEFAULT_PORT).into());
    match Socket::bind(address, clock) {
        // A host may have no IPv6.
        Err(error) if asked.is_none() && error.kind() != ErrorKind::AddrInUse => {
            listen(Some((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT).into()), clock)
        }
        bound => bound.with_context(|| format!("cannot listen on {address}")),
    }
}

/// Parses a network, or one address.
fn network(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    let network = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "write a network, such as 192.0.2.0/24 or 2001:db8::/32, or an address")
}
