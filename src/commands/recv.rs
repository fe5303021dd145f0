//! `rtpbed recv`.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use rtpbed_common::net::Socket;
use rtpbed_common::record::Role;
use rtpbed_common::settings::{Settings, Tree};
use rtpbed_common::wire::wishes::Wishes;
use rtpbed_common::{Clock, ClockError, Timestamp};
use rtpbed_receiver::Receiver;

use super::half::{Half, OutputFlags};
use super::{Outcome, SeedFlag, SetFlags, positive_time};

/// The port that RFC 3551 registers for RTP.
const DEFAULT_PORT: u16 = 5004;

/// Receive RTP from any number of senders, answer with feedback, and log it
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  rtpbed recv --listen 127.0.0.1:5004 --duration 15s --out receiver"
)]
pub(crate) struct Args {
    /// Where to listen [default: port 5004 of every IPv4 and IPv6 address]
    #[arg(long, value_name = "ADDR:PORT")]
    listen: Option<SocketAddr>,
    /// How long to listen [default: until Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = positive_time)]
    duration: Option<Duration>,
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
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let clock = Clock::start();
        let socket = listen(args.listen, clock)?;
        let half = Half::new(Role::Receiver, &args.output)?;
        tracing::info!("listening on {}", socket.local_addr()?);
        let mut receiver =
            clock_error.apply(Receiver::new(wishes, args.seed.or_random()), clock.now());
        let until = args
            .duration
            .map_or(Timestamp::NEVER, |duration| clock.now() + duration);
        let status = half.drive(socket, clock, &mut *receiver, until).await?;
        half.conclude(status)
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
