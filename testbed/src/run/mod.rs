//! Plays a scenario on a link, in virtual time or on real sockets.

pub mod link;
mod priority;
mod real;
mod recording;
pub mod scoring;
mod sim;

use std::path::Path;
use std::time::Duration;

use rtpbed_analysis::Analysis;
use rtpbed_common::record::Status;
use rtpbed_common::{Clock, InputError, Seed, Timestamp};

use crate::scenario::{Experiment, descriptors};
use crate::{Control, Error, Result};
pub use link::Link;
use link::OpenLink;
use recording::Recording;
pub use recording::Storage;
pub use sim::Simulation;

/// How long after the senders have stopped the queues may take to empty.
const MAX_DRAIN: Duration = Duration::from_secs(30);

const NAMESPACES: &str =
    "that needs --link netem or userspace, and `rtpbed doctor` tells what they lack";

/// Refuses an experiment that cannot run on `link` on any machine.
pub fn check(experiment: &Experiment, link: Link) -> Result<(), InputError> {
    if let (Link::Sim | Link::Relay, Some(cause)) =
        (link, lack_of_namespaces(experiment, link.name()))
    {
        return Err(InputError::new(format!(
            "--link {}: {cause}; {NAMESPACES}",
            link.name()
        )));
    }
    match link {
        Link::Sim => sim::check(experiment),
        _ => Ok(()),
    }
}

/// Why `link`, if it has no namespaces, cannot run `experiment`.
fn lack_of_namespaces(experiment: &Experiment, link: &str) -> Option<String> {
    let what = experiment
        .flows
        .iter()
        .find_map(|flow| flow.traffic.needs_namespaces())?;
    Some(format!("the {link} link cannot run {what}"))
}

/// A run whose link is set up. Nothing has been written yet.
pub struct Prepared {
    experiment: Experiment,
    link: OpenLink,
    seed: Seed,
    clock: Clock,
    storage: Storage,
    realtime: bool,
}

impl Prepared {
    /// Sets up `link`. With `realtime`, the threads that move packets will get real-time priority.
    pub fn new(
        experiment: &Experiment,
        link: Link,
        seed: Seed,
        storage: Storage,
        realtime: bool,
    ) -> Result<Self> {
        storage.check()?;
        if storage.keeps_logs() || link != Link::Sim {
            descriptors::check(experiment, link != Link::Sim)?;
        }
        let flows = &experiment.flows;
        if flows.iter().any(|flow| flow.pcap) && !storage.keeps_logs() {
            return Err(InputError::new("captures are kept only with --keep all").into());
        }
        let mut tables = experiment.resolved["flow"].as_array().into_iter().flatten();
        if tables.any(|flow| flow["exec"]["record"] == true) && !storage.keeps_logs() {
            return Err(InputError::new("exec.record is kept only with --keep all").into());
        }
        flows.iter().try_for_each(|flow| flow.traffic.check())?;
        if link == Link::Sim {
            sim::check(experiment)?;
        }
        if realtime && link != Link::Sim {
            priority::check()?;
        }
        let clock = Clock::start();
        let open = link::open(link, &experiment.topology, seed, clock)?;
        if let Some(cause) =
            lack_of_namespaces(experiment, open.name).filter(|_| !open.has_namespaces())
        {
            let remedy = NAMESPACES.into();
            return Err(Error::LinkUnavailable {
                link,
                cause,
                remedy,
            });
        }
        Ok(Self {
            experiment: experiment.with_starts(seed),
            link: open,
            seed,
            clock,
            storage,
            realtime,
        })
    }

    /// Plays it to its end, or until `control` stops it. `tags` go into `run.json`.
    pub fn play(self, tags: &[(String, String)], control: &Control) -> Result<Played> {
        tracing::info!(
            "running {} on {} with seed {}",
            self.experiment.name,
            self.link.name,
            self.seed.0
        );
        self.play_quietly(tags, control)
    }

    pub(crate) fn play_quietly(
        mut self,
        tags: &[(String, String)],
        control: &Control,
    ) -> Result<Played> {
        let clock = self.clock;
        let mut run = self.begin(tags, control)?;
        let statuses = match self.link.backend.take() {
            Some(backend) => real::play(&mut run, backend, clock),
            None => sim::play(&mut run, clock),
        };
        run.recording.flush()?;
        if statuses.is_err() {
            run.recording.discard_if_unstarted();
        }
        Ok(Played {
            failure: statuses?
                .into_iter()
                .find_map(|status: Status| status.failure),
            recording: run.recording,
        })
    }

    fn begin(&self, tags: &[(String, String)], control: &Control) -> Result<Run> {
        Ok(Run {
            experiment: self.experiment.clone(),
            link: self.link.name,
            has_namespaces: self.link.has_namespaces(),
            seed: self.seed,
            tags: tags.to_vec(),
            notes: Vec::new(),
            recording: Recording::open(
                &self.storage,
                &self.experiment,
                self.link.backend.is_some(),
            )?,
            control: control.clone(),
            realtime: self.realtime,
        })
    }
}

/// A run that has ended with its records whole.
#[derive(Debug)]
pub struct Played {
    recording: Recording,
    /// Why a part of it failed, if one did.
    pub failure: Option<String>,
}

impl Played {
    /// Its folder, if it has one.
    pub fn folder(&self) -> Option<&Path> {
        self.recording.folder()
    }

    /// Works out its results, with picture quality if [that is wanted](scoring::is_wanted), and stores those that are to be kept.
    pub fn analyze(self, is_scored: bool) -> Result<Analysis> {
        self.recording.analyze(is_scored)
    }
}

/// What both kinds of runner work with.
struct Run {
    experiment: Experiment,
    link: &'static str,
    has_namespaces: bool,
    seed: Seed,
    tags: Vec<(String, String)>,
    /// What its flows have to tell a reader of the results.
    notes: Vec<String>,
    recording: Recording,
    control: Control,
    /// Whether the threads that move packets get real-time priority.
    realtime: bool,
}

impl Run {
    fn write_manifest(&mut self, start: Timestamp) -> Result<()> {
        let mut manifest = self.experiment.manifest(self.link, self.seed, start);
        let tags = self
            .tags
            .iter()
            .map(|(key, value)| (key.clone(), value.as_str().into()));
        manifest.tags = tags.collect();
        let flows = self
            .experiment
            .flows
            .iter()
            .filter(|_| !self.has_namespaces);
        manifest
            .notes
            .extend(flows.filter_map(|flow| flow.traffic.note_without_ip(self.link)));
        manifest.notes.append(&mut self.notes);
        manifest.notes.dedup();
        Ok(self.recording.set_manifest(manifest)?)
    }

    /// The longest that receivers listen on after the senders have stopped, for packets still in the network.
    fn drain_limit(&self) -> Duration {
        MAX_DRAIN + self.experiment.topology.max_delay()
    }

    /// Whether the senders should stop before their time.
    fn is_cut_short(&self) -> bool {
        self.control.stop_requests() > 0 || self.recording.has_failed()
    }
}
