//! One module a command, and the flags that several share.

pub(crate) mod analyze;
pub(crate) mod compare;
pub(crate) mod frames;
pub(crate) mod manual;
pub(crate) mod network;
pub(crate) mod quality;
pub(crate) mod recv;
mod reporting;
pub(crate) mod run;
pub(crate) mod scenarios;
pub(crate) mod search;
pub(crate) mod send;
mod standalone;
pub(crate) mod suite;
pub(crate) mod trace;

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use rtpbed_common::record::Keep;
use rtpbed_common::settings::{Tree, Value};
use rtpbed_common::{InputError, Origin, Seed};
use rtpbed_testbed::run::Link;
use rtpbed_testbed::scenario::ControllerChoice;

/// How a command that did its work ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Done,
    /// Exit code 3.
    CheckFailed,
}

/// Parses a flag's value as a scenario would.
pub(crate) fn value<T: Value>(text: &str) -> Result<T, String> {
    T::parse(text)
}

/// Parses a time that is more than zero.
pub(crate) fn positive_time(text: &str) -> Result<Duration, String> {
    Some(value::<Duration>(text)?)
        .filter(|time| !time.is_zero())
        .ok_or("it must be more than zero".into())
}

/// Parses an address to bind. Of a name's addresses it takes the first, which is the one that `send` writes to.
pub(crate) fn local_address(text: &str) -> Result<SocketAddr, String> {
    let mut addresses = text
        .to_socket_addrs()
        .map_err(|error| format!("not a usable HOST:PORT: {error}"))?;
    addresses.next().ok_or("the name has no address".into())
}

/// Sets `key` to the value of the flag of the same name, if that was given.
pub(crate) fn set_from_flag(
    tree: &mut Tree,
    key: &str,
    value: Option<&str>,
) -> Result<(), InputError> {
    value.map_or(Ok(()), |value| {
        tree.set(key, value, Origin::Flag(format!("--{key} {value}")))
    })
}

/// The flags that choose a source.
#[derive(Debug, Clone, Default, PartialEq, clap::Args)]
pub(crate) struct SourceFlags {
    /// The video source: statistical (the default), trace, hybrid, svbr, cbr, screen or h264
    #[arg(long, value_name = "NAME")]
    source: Option<String>,
    /// A folder of encoder traces, or one trace, for the sources trace, hybrid and svbr
    #[arg(long, value_name = "DIR")]
    trace: Option<String>,
}

impl SourceFlags {
    pub(crate) fn apply(&self, flow: &mut Tree) -> Result<(), InputError> {
        set_from_flag(flow, "source", self.source.as_deref())?;
        set_from_flag(flow, "trace", self.trace.as_deref())
    }
}

/// The flags that shape a video flow. Each is also a flow's key.
#[derive(Debug, Clone, Default, PartialEq, clap::Args)]
pub(crate) struct FlowFlags {
    /// The congestion controller: nada (the default), gcc, googcc, scream, tfrc, vtfrc, paqm, fixed, chromium or exec:COMMAND; with a label and settings, slow=nada:xref=20ms
    #[arg(long, value_name = "NAME")]
    controller: Option<String>,
    /// The rate of the fixed controller, or the start rate of any other, such as 1mbit
    #[arg(long)]
    rate: Option<String>,
    /// The feedback format: ccfb (RFC 8888, the default) or twcc (transport-wide)
    #[arg(long, value_name = "FORMAT")]
    feedback: Option<String>,
    /// ECN on the media packets: off (the default), classic or l4s
    #[arg(long, value_name = "MODE")]
    ecn: Option<String>,
    /// What carries the RTP: udp (the default) or quic
    #[arg(long, value_name = "NAME")]
    transport: Option<String>,
    #[command(flatten)]
    source: SourceFlags,
}

impl FlowFlags {
    pub(crate) fn apply(&self, flow: &mut Tree) -> Result<(), InputError> {
        set_from_flag(flow, "rate", self.rate.as_deref())?;
        set_from_flag(flow, "feedback", self.feedback.as_deref())?;
        set_from_flag(flow, "ecn", self.ecn.as_deref())?;
        set_from_flag(flow, "transport", self.transport.as_deref())?;
        if let Some(choice) = self.choice()? {
            choice.apply(flow)?;
        }
        self.source.apply(flow)
    }

    fn choice(&self) -> Result<Option<ControllerChoice<'_>>, InputError> {
        self.controller
            .as_deref()
            .map(ControllerChoice::parse)
            .transpose()
    }
}

/// `--set`, which has the last word.
#[derive(Debug, Clone, Default, clap::Args)]
pub(crate) struct SetFlags {
    /// Set any key (see docs/scenarios.md); may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub(crate) assignments: Vec<String>,
}

impl SetFlags {
    pub(crate) fn apply(&self, tree: &mut Tree) -> Result<(), InputError> {
        self.assignments
            .iter()
            .try_for_each(|assignment| tree.assign(assignment))
    }
}

/// `--link`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, clap::ValueEnum)]
pub(crate) enum LinkFlag {
    /// The first of netem, userspace and relay that can run the scenario here
    #[default]
    Auto,
    /// The kernel's qdiscs between network namespaces
    Netem,
    /// The link model between network namespaces
    Userspace,
    /// The link model between loopback UDP sockets
    Relay,
    /// The link model in virtual time
    Sim,
}

impl From<LinkFlag> for Link {
    fn from(flag: LinkFlag) -> Self {
        match flag {
            LinkFlag::Auto => Self::Auto,
            LinkFlag::Netem => Self::Netem,
            LinkFlag::Userspace => Self::Userspace,
            LinkFlag::Relay => Self::Relay,
            LinkFlag::Sim => Self::Sim,
        }
    }
}

/// `--keep`.
#[derive(Debug, Clone, Copy, clap::Args)]
pub(crate) struct KeepFlag {
    /// What to store: all, report (no logs) or summary (no report either)
    #[arg(long, value_name = "WHAT", default_value = "all", value_parser = value::<Keep>)]
    pub(crate) keep: Keep,
}

/// `--seed`.
#[derive(Debug, Clone, Copy, clap::Args)]
pub(crate) struct SeedFlag {
    /// The seed of every random choice [default: a fresh one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

impl SeedFlag {
    pub(crate) fn or_random(self) -> Seed {
        self.seed.map_or_else(Seed::random, Seed)
    }
}
