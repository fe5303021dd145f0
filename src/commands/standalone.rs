//! What `send` and `recv` share.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::Context;
use rtpbed_analysis::Analysis;
use rtpbed_common::record::Status;
use rtpbed_common::{Clock, InputError};
use rtpbed_io::Socket;
use rtpbed_testbed::standalone::StandaloneEndpoint;

use super::Outcome;
use crate::output;

/// How many free ports are tried for one whose next port is free too.
const PORT_TRIALS: usize = 16;

/// The receiver's port for RTCP, where that is not multiplexed with RTP.
#[derive(Debug, Clone, Copy)]
pub(super) enum RtcpPort {
    Next,
    Number(u16),
}

impl FromStr for RtcpPort {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text, text.parse()) {
            ("next", _) => Ok(Self::Next),
            (_, Ok(port @ 1..)) => Ok(Self::Number(port)),
            _ => Err("write a port, or `next` for the one after RTP's"),
        }
    }
}

impl RtcpPort {
    /// The port that goes with RTP at `rtp`.
    pub(super) fn beside(self, rtp: SocketAddr) -> Result<u16, InputError> {
        let port = match self {
            Self::Next => rtp.port().checked_add(1),
            Self::Number(port) => Some(port).filter(|port| *port != rtp.port()),
        };
        port.ok_or_else(|| {
            InputError::new(format!("--rtcp-port gives no second port beside {rtp}"))
        })
    }
}

/// Opens the RTP socket with `bind`, and one for `rtcp` if that is given. `any_port`: `bind` takes any free port.
pub(super) fn open_sockets(
    bind: impl Fn() -> anyhow::Result<Socket>,
    any_port: bool,
    rtcp: Option<RtcpPort>,
    clock: Clock,
) -> anyhow::Result<(Socket, Option<Socket>)> {
    let mut trials = if any_port { PORT_TRIALS } else { 1 };
    loop {
        let socket = bind()?;
        let Some(rtcp) = rtcp else {
            return Ok((socket, None));
        };
        let mut address = socket.local_addr()?;
        address.set_port(rtcp.beside(address)?);
        match Socket::bind(address, clock) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && trials > 1 => trials -= 1,
            bound => {
                let bound =
                    bound.with_context(|| format!("cannot listen for RTCP on {address}"))?;
                return Ok((socket, Some(bound)));
            }
        }
    }
}

/// Where one end's results go.
#[derive(Debug, clap::Args)]
pub(super) struct OutputFlags {
    /// The folder for the results, which both ends may share [default: a new one in rtpbed-results]
    #[arg(long, value_name = "DIR")]
    pub(super) out: Option<PathBuf>,
    /// Print summary.json in place of the table
    #[arg(long)]
    pub(super) json: bool,
}

impl OutputFlags {
    /// Reports on the folder of `end`, unless the other end is still writing to it and will do so itself.
    pub(super) fn conclude(
        &self,
        end: StandaloneEndpoint,
        status: Status,
    ) -> anyhow::Result<Outcome> {
        let folder = end.folder.clone();
        if end.finish()? {
            let analysis = Analysis::of_folder(&folder)?;
            analysis.write(&folder)?;
            output::print_summary(analysis.summary(), &folder, self.json)?;
        } else {
            tracing::info!(
                "the other end still writes to {}, and will report on both",
                folder.display()
            );
        }
        outcome(status)
    }
}

/// How a command ends whose endpoint ended with `status`.
pub(super) fn outcome(status: Status) -> anyhow::Result<Outcome> {
    match status.failure {
        Some(failure) => anyhow::bail!(failure),
        None => Ok(Outcome::Done),
    }
}
