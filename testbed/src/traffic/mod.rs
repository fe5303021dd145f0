//! The kinds of flow. A new one is a file here that implements [`Traffic`], and a line in [`read`].

mod browser;
mod carried;
mod command;
mod conceal;
mod sockets;
mod steady;
mod tcp;
mod tcp_info;
mod transfers;
mod video;

use std::fmt::Debug;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::endpoint::Endpoint;
use rtpbed_common::record::{FlowInfo, FlowKind};
use rtpbed_common::settings::Settings;
use rtpbed_common::transfer::Transfers;
use rtpbed_common::{InputError, Ratio, Seed, Timeline, Timestamp};
use rtpbed_netem::End;
use rtpbed_sender::StreamConfig;
use rtpbed_sender::control::Controllers;

use crate::Result;
use crate::observe::Recorded;
pub(crate) use carried::Carried;
pub(crate) use sockets::{Hosts, Launcher, Tasks};

/// Reads the keys of a flow that depend on its `kind`.
pub(crate) fn read(
    kind: FlowKind,
    settings: &mut Settings<'_>,
    controllers: &Controllers,
) -> Result<Arc<dyn Traffic>, InputError> {
    Ok(match kind {
        FlowKind::Video => browser::instead_of(video::read(settings, controllers)?, settings)?,
        FlowKind::Audio => Arc::new(steady::Steady::read_audio(settings)?),
        FlowKind::Udp => Arc::new(steady::Steady::read_udp(settings)?),
        FlowKind::Tcp | FlowKind::Web | FlowKind::Quic => {
            Arc::new(Transfers::read(settings, kind)?)
        }
        FlowKind::Command => command::read(settings)?,
    })
}

/// What the two ends of one flow start from.
#[derive(Debug, Clone)]
pub(crate) struct FlowSetup {
    /// Its place among the run's flows.
    pub(crate) index: usize,
    pub(crate) name: String,
    pub(crate) timeline: Timeline,
    pub(crate) feedback_phase: Ratio,
    /// Its share of the run's randomness.
    pub(crate) seed: Seed,
    /// Whether its captures are kept.
    pub(crate) pcap: bool,
    pub(crate) virtual_time: bool,
    /// The same of the other flows of its group, if it carries them.
    pub(crate) members: Vec<FlowSetup>,
}

/// The sans-I/O endpoints of a flow.
pub(crate) struct Ends {
    pub(crate) source: Box<dyn Endpoint>,
    pub(crate) sink: Box<dyn Endpoint>,
}

impl Ends {
    fn new(source: impl Endpoint + 'static, sink: impl Endpoint + 'static) -> Self {
        Self {
            source: Box::new(source),
            sink: Box::new(sink),
        }
    }

    /// Has both ends capture their own datagrams, if that is `wanted`, as on a link with no devices to capture on.
    pub(crate) fn capturing(self, wanted: bool) -> Self {
        match wanted {
            true => Self::new(
                Recorded::new(self.source, End::Source),
                Recorded::new(self.sink, End::Sink),
            ),
            false => self,
        }
    }
}

/// Makes the two ends, once the start of the run is known.
pub(crate) type Starter<'a> = Box<dyn FnOnce(Timestamp) -> Result<Ends> + 'a>;

/// What one kind of flow sends, and how it is started.
pub(crate) trait Traffic: Debug + Send + Sync {
    /// Fills in what `run.json` says of it.
    fn describe(&self, info: &mut FlowInfo);

    /// The files and pipes that its two ends may hold open, beside one socket each.
    fn descriptors(&self, real_time: bool) -> u64;

    /// Does all that may take time or fail before the run. Its source will write UDP to `peer`.
    fn prepare(&self, setup: FlowSetup, peer: SocketAddr) -> Result<Starter<'_>>;

    /// Opens what it needs on a link of real sockets. By default that is a UDP socket for each of its sans-I/O ends.
    fn open(&self, setup: FlowSetup, hosts: &mut Hosts<'_>) -> Result<Launcher<'_>> {
        hosts.open_udp(setup, |setup, peer| self.prepare(setup, peer))
    }

    /// What it sends as part of a group, if it can be in one.
    fn stream(&self) -> Option<StreamConfig> {
        None
    }

    /// The same traffic with the `others` of the group `name` on its transport, if it has one.
    fn carrying(&self, _name: &str, _others: Vec<StreamConfig>) -> Option<Arc<dyn Traffic>> {
        None
    }

    /// Refuses a machine that cannot run it, before anything is set up.
    fn check(&self) -> Result<(), InputError> {
        Ok(())
    }

    /// What to call it, if it runs only between network namespaces and so has nothing to [prepare](Self::prepare).
    fn needs_namespaces(&self) -> Option<&'static str> {
        None
    }

    /// What a reader of the results should know of it on the link `link`, which carries only UDP.
    fn note_without_ip(&self, _link: &str) -> Option<String> {
        None
    }

    /// Whether it always has more to send.
    fn is_greedy(&self) -> bool {
        false
    }

    /// The times at which it changes its rate by schedule, each of which begins a phase.
    fn changes(&self) -> Vec<Duration> {
        Vec::new()
    }
}
