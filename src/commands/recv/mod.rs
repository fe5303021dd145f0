//! `rtpbed recv`.

mod allow;
mod lines;
mod per_sender;

use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use ipnet::IpNet;
use rtpbed_common::net::Socket;
use rtpbed_common::record::Role;
use rtpbed_common::settings::{Settings, Tree};
use rtpbed_common::wire::wishes::Wishes;
use rtpbed_common::{Clock, ClockError, InputError, Seed, Timestamp};
use rtpbed_receiver::Receiver;

use super::half::{Half, OutputFlags};
use super::{Outcome, SeedFlag, SetFlags, local_address, positive_time, value};
use crate::quic::crypto::Identity;
use crate::quic::rtp::{Server, Transport};
use allow::Allowed;
use per_sender::PerSender;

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
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = allow::network)]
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
    let ((wishes, clock_error), _) = Settings::read(&keys, |settings| {
        Ok((Wishes::read(settings)?, ClockError::read(settings)?))
    })?;
    let identity = match (
        args.transport,
        args.cert.as_deref().zip(args.key.as_deref()),
    ) {
        (Some(Transport::Udp), Some(_)) => bail!(InputError::new("--cert and --key are for QUIC")),
        (Some(Transport::Udp), None) => None,
        (_, Some((certificate, key))) => Some(Identity::read(certificate, key)?),
        (_, None) => Some(Identity::generate()?),
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let (clock, seed) = (Clock::start(), args.seed.or_random());
        let socket = listen(args.listen, clock)?;
        let half = match args.per_sender {
            true => Half::per_sender(&args.output)?,
            false => Half::new(Role::Receiver, &args.output)?,
        };
        let start = clock.now();
        let mut receiver = Receiver::new(wishes, seed);
        receiver.set_timeout(args.idle_timeout);
        let progress = lines::show(receiver.watch(), move || clock.now() - start)?;
        let mut endpoint = match args.per_sender {
            true => clock_error.apply(PerSender::new(receiver, &half), start),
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
        tracing::info!("listening on {}", socket.local_addr()?);
        let until = args
            .duration
            .map_or(Timestamp::NEVER, |duration| start + duration);
        let status = half.drive(socket, clock, &mut *endpoint, until).await?;
        drop((endpoint, progress));
        if !args.per_sender {
            return half.conclude(status);
        }
        status
            .problems
            .iter()
            .for_each(|problem| tracing::warn!("{problem}"));
        tracing::info!(
            "`rtpbed analyze` reports on any sender's folder in {}",
            half.folder.display()
        );
        half.finish(status)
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
