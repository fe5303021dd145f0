//! `rtpbed relay`.

use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use rtpbed_common::record::{RecordSink, Role, Status};
use rtpbed_common::{Clock, InputError, Origin};
use rtpbed_io::Socket;
use rtpbed_io::Writer;
use rtpbed_netem::{End, Proxy, Topology};

use crate::commands::{Outcome, SeedFlag, SetFlags, positive_time};
use crate::interrupt;
use rtpbed_testbed::calibration::{read_topology, skeleton};
use rtpbed_testbed::folders;

/// Put any UDP program through the link model, with no privileges
///
/// Clients write to --listen in place of their server. The flags shape the way to the server; the way back has
/// the same delay and nothing else, unless --set backward.KEY=VALUE says more. Schedules start with the first packet.
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  rtpbed relay --listen 127.0.0.1:6000 --to 127.0.0.1:5004 --rate 1mbit --delay 50ms --loss 1%"
)]
pub(crate) struct Args {
    /// Where clients send
    #[arg(long, value_name = "ADDR:PORT", value_parser = address)]
    listen: SocketAddr,
    /// The server
    #[arg(long, value_name = "ADDR:PORT", value_parser = address)]
    to: SocketAddr,
    /// The capacity or a schedule, such as "1mbit, 600kbit@30s" [default: no limit]
    #[arg(long)]
    rate: Option<String>,
    /// The one-way delay or a schedule, such as 50ms
    #[arg(long, value_name = "TIME")]
    delay: Option<String>,
    /// The queue: a time, a size such as 64KB, or packets such as 100p [default: 300ms]
    #[arg(long, value_name = "SIZE")]
    queue: Option<String>,
    /// Independent loss or a schedule, such as 1%
    #[arg(long, value_name = "SHARE")]
    loss: Option<String>,
    /// none, nr-bpdv or rbpdv
    #[arg(long, value_name = "MODEL")]
    jitter: Option<String>,
    /// droptail, codel, fq_codel, pie, red, dualpi2 or paqm
    #[arg(long, value_name = "NAME")]
    aqm: Option<String>,
    /// How long to run [default: until Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = positive_time)]
    duration: Option<Duration>,
    #[command(flatten)]
    seed: SeedFlag,
    #[command(flatten)]
    set: SetFlags,
    /// A folder for link.csv and link.json
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().map_err(|error| error.to_string())?;
    // A name such as localhost may have both kinds, and more programs listen on IPv4.
    found
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or("the name has no address".into())
}

impl Args {
    fn topology(&self) -> Result<Topology, InputError> {
        let mut tree = skeleton("[[flow]]")?;
        let flags = [
            ("rate", &self.rate),
            ("delay", &self.delay),
            ("queue", &self.queue),
            ("loss", &self.loss),
            ("jitter", &self.jitter),
            ("aqm", &self.aqm),
        ];
        for (key, value) in flags {
            if let Some(value) = value {
                let origin = Origin::Flag(format!("--{key} {value}"));
                tree.set(&format!("forward.{key}"), value, origin)?;
            }
        }
        self.set.apply(&mut tree)?;
        read_topology(&tree)
    }

    fn check_addresses(&self) -> Result<(), InputError> {
        let refuse = |cause| {
            Err(InputError::at(
                Origin::Flag(format!("--to {}", self.to)),
                cause,
            ))
        };
        let (listen, to) = (self.listen.ip().to_canonical(), self.to.ip().to_canonical());
        if self.to.port() == 0 || to.is_unspecified() || to.is_multicast() {
            return refuse("give the address and port of one server");
        }
        // Binding tells whether an address is this machine's, and sends nothing.
        let is_ours =
            to == listen || (listen.is_unspecified() && std::net::UdpSocket::bind((to, 0)).is_ok());
        match is_ours && self.to.port() == self.listen.port() {
            true => refuse("the relay would send to itself"),
            false => Ok(()),
        }
    }
}

pub(super) fn execute(args: &Args) -> anyhow::Result<Outcome> {
    let topology = args.topology()?;
    args.check_addresses()?;
    let marks = ["link.csv", Role::Link.status_file()];
    folders::check_free(args.out.as_deref(), &marks)?;
    let (clock, interrupt, seed) = (Clock::start(), interrupt::listen()?, args.seed.or_random());
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let _inside = runtime.enter();
    let listener = Socket::bind(args.listen, clock)
        .with_context(|| format!("cannot listen on {}", args.listen))?;
    let writer = Writer::real_time()?;
    let folder = match &args.out {
        Some(out) => {
            Some(writer.folder(&folders::prepare(Some(out), "relay", &marks)?, Role::Link)?)
        }
        None => None,
    };
    tracing::info!(
        "relaying {} to {} with seed {}",
        listener.local_addr()?,
        args.to,
        seed.0
    );
    let mut proxy = Proxy::new(listener, args.to, topology, seed, clock);
    let stop = async {
        tokio::select! {
            () = interrupt.stopped() => {}
            () = tokio::time::sleep(args.duration.unwrap_or_default()), if args.duration.is_some() => {}
        }
    };
    let status = runtime.block_on(proxy.run(
        folder.map(|folder| Box::new(folder) as Box<dyn RecordSink>),
        stop,
    ));
    writer.finish()?;
    warn_of_trouble(&status?);
    for (way, to) in [("forward", End::Sink), ("backward", End::Source)] {
        let (taken, delivered) = proxy.counts(to);
        writeln!(io::stdout(), "{way}: {taken} packets in, {delivered} out")?;
    }
    Ok(Outcome::Done)
}

/// Names what this host did to the packets, which must not pass for the link's doing.
fn warn_of_trouble(status: &Status) {
    let late = status.lateness.map_or(0, |lateness| lateness.over_5ms);
    let counts = [
        (
            status.socket_drops,
            "were dropped because the relay did not read them in time",
        ),
        (status.send_failures, "could not be sent"),
        (
            status.ignored_datagrams,
            "were ignored: they came from a stranger, or from one client too many",
        ),
        (late, "left more than 5 ms late"),
    ];
    for (count, what) in counts.into_iter().filter(|(count, _)| *count > 0) {
        tracing::warn!("{count} packets {what}");
    }
}
