//! One flow of a scenario: its name, when it is active, and what it sends.

use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;
use rtpbed_common::endpoint::Endpoint;
use rtpbed_common::record::{FlowInfo, FlowKind};
use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::{InputError, Ratio, Seed, Timeline, Timestamp};
use rtpbed_netem::{End, Hop, Path};
use rtpbed_sender::control::Controllers;

use super::programs::Programs;
use super::video::Video;
use super::{MAX_DURATION, MAX_FLOWS, UNDER_TEST};
use crate::observe::Recorded;
use crate::traffic::steady::{self, Steady};
use crate::traffic::{Transfers, quic};

const MAX_NAME: usize = 64;

#[derive(Debug, Clone)]
pub(crate) enum Traffic {
    Video(Box<Video>),
    Command(Box<Programs>),
    Steady(Steady),
    Transfers(Transfers),
}

#[derive(Debug, Clone)]
pub(crate) struct Flow {
    pub(crate) name: String,
    pub(crate) path: Path,
    pub(crate) timeline: Timeline,
    pub(crate) traffic: Traffic,
    /// Whether its captures are kept.
    pub(crate) pcap: bool,
    /// Whether its frames, packets and feedback are offset by a random share of their periods.
    random_phase: bool,
    /// The maximum of the uniform random delay of its start.
    start_spread: Duration,
}

/// The cores at the two ends of a flow.
pub(crate) struct Ends {
    pub(crate) source: Box<dyn Endpoint>,
    pub(crate) sink: Box<dyn Endpoint>,
}

/// Makes the two cores, once the start of the run is known.
pub(crate) type Starter<'a> = Box<dyn FnOnce(Timestamp) -> anyhow::Result<Ends> + 'a>;

impl Ends {
    pub(super) fn new(source: impl Endpoint + 'static, sink: impl Endpoint + 'static) -> Self {
        Self {
            source: Box::new(source),
            sink: Box::new(sink),
        }
    }
}

impl Flow {
    /// Reads one `[[flow]]` table, which stands for `count` flows.
    pub(super) fn read(
        settings: &mut Settings<'_>,
        hops: &[Hop],
        duration: Duration,
        controllers: &Controllers,
    ) -> Result<Vec<Self>, InputError> {
        let name = settings.get("name", String::new())?;
        let unfit = |c: char| c == '/' || c.is_control();
        if name.is_empty() || name.len() > MAX_NAME || name.starts_with('.') || name.contains(unfit)
        {
            let cause = format!(
                "it names a folder, so it has 1 to {MAX_NAME} bytes, no `/` and no leading `.`"
            );
            return Err(settings.error("name", cause));
        }
        let kind = settings.get("kind", FlowKind::Video)?;
        let count = settings.within("count", 1, 1..=MAX_FLOWS as u32)?;
        let stagger = settings.optional("stagger")?.unwrap_or(Duration::ZERO);
        if count == 1 {
            settings.warn_unused(&["stagger"], "`count` is 1");
        }
        let flow = Self {
            name,
            path: Path::read(settings, hops)?,
            timeline: Timeline::read(settings, duration)?,
            traffic: match kind {
                FlowKind::Video => {
                    let video = Video::read(settings, controllers)?;
                    match Programs::read_named(settings, video.rates())? {
                        Some(programs) => Traffic::Command(Box::new(programs)),
                        None => Traffic::Video(Box::new(video)),
                    }
                }
                FlowKind::Audio => Traffic::Steady(Steady::read_audio(settings)?),
                FlowKind::Udp => Traffic::Steady(Steady::read_udp(settings)?),
                FlowKind::Tcp | FlowKind::Web | FlowKind::Quic => {
                    Traffic::Transfers(Transfers::read(settings, kind)?)
                }
                FlowKind::Command => Traffic::Command(Box::new(Programs::read_flow(settings)?)),
            },
            pcap: settings.optional("pcap")?.unwrap_or(false),
            random_phase: match kind {
                FlowKind::Video | FlowKind::Audio | FlowKind::Udp => {
                    settings.get("random_phase", true)?
                }
                _ => false,
            },
            start_spread: settings
                .optional_within("start_spread", Duration::ZERO..=MAX_DURATION)?
                .unwrap_or_default(),
        };
        // A draft has acted on it already, and a suite finds it in `run.json`.
        settings.optional::<bool>(UNDER_TEST)?;
        settings.depend_on(flow.programs().into_iter().flat_map(Programs::files));
        let copy = |index: u32| Self {
            name: format!("{}-{}", flow.name, index + 1),
            timeline: flow.timeline.delayed(stagger * index),
            ..flow.clone()
        };
        Ok(if count == 1 {
            vec![flow]
        } else {
            (0..count).map(copy).collect()
        })
    }

    /// This flow's share of a run's randomness.
    pub(crate) fn seed(&self, run: Seed) -> Seed {
        run.derive("flow").derive(&self.name)
    }

    /// Delays its start by the share of `start_spread` that the run's seed gives it.
    pub(super) fn draw_start(&mut self, run: Seed) {
        let share = self.seed(run).rng("start_spread").random();
        self.timeline = self.timeline.delayed(self.start_spread.mul_f64(share));
    }

    /// Its transfers, if they are meant for the kernel's TCP.
    pub(crate) fn tcp(&self) -> Option<&Transfers> {
        match &self.traffic {
            Traffic::Transfers(transfers) if transfers.wants_tcp() => Some(transfers),
            _ => None,
        }
    }

    /// Whether it always has more to send.
    pub(crate) fn is_greedy(&self) -> bool {
        matches!(&self.traffic, Traffic::Transfers(transfers) if transfers.is_endless())
    }

    /// Starts what the flow needs before the run. Its source writes UDP to `peer`, so QUIC stands in for TCP.
    pub(crate) fn prepare(
        &self,
        peer: SocketAddr,
        seed: Seed,
        virtual_time: bool,
    ) -> anyhow::Result<Starter<'_>> {
        let seed = self.seed(seed);
        // Identical flows in lock step would meet the queue in the same order for ever, and the first would always win.
        let mut rng = seed.rng("phase");
        let mut draw = || self.random_phase.then(|| Ratio::new(rng.random()));
        let (media_phase, feedback_phase) = (draw(), draw());
        let timeline = self
            .timeline
            .clone()
            .with_phase(media_phase.unwrap_or(Ratio::ZERO));
        let starter: Starter<'_> = match &self.traffic {
            Traffic::Video(video) => video.prepare(
                &self.name,
                peer,
                timeline,
                feedback_phase,
                seed,
                virtual_time,
            )?,
            Traffic::Command(_) => anyhow::bail!("a command flow has no core"),
            Traffic::Steady(config) => Box::new(move |start| {
                let source = steady::Source::new(config, peer, start, timeline, seed);
                let sink = steady::Sink::new(&source);
                Ok(Ends::new(source, sink))
            }),
            Traffic::Transfers(config) => Box::new(move |start| {
                let (source, sink) = quic::ends(config, peer, start, timeline, seed)?;
                Ok(Ends::new(source, sink))
            }),
        };
        // Only a link of namespaces has devices to capture on. On the others, peers are on the loopback address.
        if !(self.pcap && peer.ip().is_loopback()) {
            return Ok(starter);
        }
        Ok(Box::new(move |start| {
            let Ends { source, sink } = starter(start)?;
            Ok(Ends::new(
                Recorded::new(source, End::Source),
                Recorded::new(sink, End::Sink),
            ))
        }))
    }

    /// Its programs, if it is a command flow.
    pub(crate) fn programs(&self) -> Option<&Programs> {
        match &self.traffic {
            Traffic::Command(programs) => Some(programs),
            _ => None,
        }
    }

    /// The times at which a flow that does not adapt changes its rate.
    pub(super) fn changes(&self) -> Vec<Duration> {
        match &self.traffic {
            Traffic::Steady(config) => config.changes().collect(),
            _ => Vec::new(),
        }
    }

    pub(super) fn info(&self) -> FlowInfo {
        let mut info = FlowInfo {
            name: self.name.clone(),
            active: self.timeline.spans(),
            direction: self.path.direction,
            hops: self.path.hops.clone().collect(),
            ..FlowInfo::default()
        };
        match &self.traffic {
            Traffic::Video(video) => video.sender.describe(&mut info),
            Traffic::Command(programs) => {
                (info.kind, info.controller) = (FlowKind::Command, Some(programs.label.clone()));
                (info.min_rate_bps, info.max_rate_bps) = programs.rates.unzip();
            }
            Traffic::Steady(config) => info.kind = config.kind,
            Traffic::Transfers(config) => {
                (info.kind, info.controller) = (config.kind, Some(config.congestion.show()))
            }
        }
        info
    }
}
