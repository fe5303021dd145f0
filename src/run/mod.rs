//! Plays a scenario on a link, and leaves its files in a folder.

pub(crate) mod link;
mod priority;
mod real;
pub(crate) mod sim;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use rtpbed_common::record::{FLOWS, Folder, MANIFEST, Role, Status, Writer};
use rtpbed_common::{Clock, Seed, Timestamp};

use crate::interrupt::Interrupt;
use crate::output;
use crate::scenario::{Flow, Scenario};

/// How long after the senders have stopped the queues may take to empty.
const MAX_DRAIN: Duration = Duration::from_secs(30);

/// What both kinds of runner work with.
struct Run<'a> {
    scenario: &'a Scenario,
    link: &'static str,
    seed: Seed,
    tags: &'a [(String, String)],
    folder: &'a Path,
    manifest: File,
    writer: Writer,
    interrupt: Interrupt,
    /// Whether the threads that move packets get real-time priority.
    realtime: bool,
}

/// A run that has ended with its files whole.
pub(crate) struct Played {
    pub(crate) folder: PathBuf,
    /// Why a part of it failed, if one did.
    pub(crate) failure: Option<String>,
}

/// Plays `scenario`, in `out` or else a new folder. `tags` go into `run.json`.
pub(crate) fn play(
    scenario: &Scenario,
    choice: link::Choice,
    seed: Seed,
    out: Option<&Path>,
    tags: &[(String, String)],
    realtime: bool,
) -> anyhow::Result<Played> {
    output::check_free(out, output::ANY_RESULTS)?;
    let scenario = &scenario.with_starts(seed);
    let mut programs = scenario.flows.iter().filter_map(Flow::programs).peekable();
    let needs_namespaces = programs.peek().is_some();
    programs.try_for_each(|programs| programs.check())?;
    match (choice, realtime) {
        (link::Choice::Sim, _) => sim::check(scenario)?,
        (_, true) => priority::check()?,
        (_, false) => {}
    }
    let clock = Clock::start();
    let link = link::open(choice, &scenario.topology, seed, clock)?;
    anyhow::ensure!(
        !needs_namespaces || has_namespaces(link.name),
        "the {} link cannot run a command flow; that needs --link netem or userspace, and `rtpbed doctor` tells what they lack",
        link.name
    );
    let interrupt = Interrupt::listen()?;
    let folder = output::prepare(out, &scenario.name, output::ANY_RESULTS)?;
    tracing::info!(
        "running {} on {} with seed {}",
        scenario.name,
        link.name,
        seed.0
    );
    let run = Run {
        scenario,
        link: link.name,
        seed,
        tags,
        folder: &folder,
        manifest: output::claim(&folder, MANIFEST)?,
        writer: if link.backend.is_some() {
            Writer::real_time()?
        } else {
            Writer::patient()?
        },
        interrupt,
        realtime,
    };
    let statuses = match link.backend {
        Some(backend) => real::play(&run, backend, clock),
        None => sim::play(&run, clock),
    };
    run.writer.finish()?;
    if statuses.is_err() {
        discard_if_unstarted(&folder);
    }
    let failure = statuses?
        .into_iter()
        .find_map(|status: Status| status.failure);
    Ok(Played { folder, failure })
}

fn has_namespaces(link: &str) -> bool {
    !matches!(link, "relay" | "sim")
}

/// Frees the folder of a run that failed before its manifest was written. Only empty folders go.
fn discard_if_unstarted(folder: &Path) {
    let manifest = folder.join(MANIFEST);
    if manifest.metadata().is_ok_and(|file| file.len() == 0)
        && std::fs::remove_file(manifest).is_ok()
    {
        let flows = folder
            .join(FLOWS)
            .read_dir()
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        flows
            .chain([folder.join(FLOWS), folder.to_owned()])
            .for_each(|empty| _ = std::fs::remove_dir(empty));
    }
}

impl Run<'_> {
    fn write_manifest(&self, start: Timestamp) -> anyhow::Result<()> {
        let mut manifest = self.scenario.manifest(self.link, self.seed, start);
        manifest.tags = self
            .tags
            .iter()
            .map(|(key, value)| (key.clone(), value.as_str().into()))
            .collect();
        if !self.has_tcp() && self.scenario.flows.iter().any(|flow| flow.tcp().is_some()) {
            manifest.notes.push(format!(
                "QUIC (quinn) stands in for TCP, since the {} link carries only UDP",
                self.link
            ));
        }
        let json = serde_json::to_string_pretty(&manifest)?;
        writeln!(&self.manifest, "{json}")
            .with_context(|| format!("cannot write {}", self.folder.join(MANIFEST).display()))
    }

    /// Whether the link carries the kernel's TCP.
    fn has_tcp(&self) -> bool {
        has_namespaces(self.link)
    }

    fn flow_folder(&self, flow: &Flow, role: Role) -> io::Result<Folder> {
        self.writer.folder(&self.flow_path(flow), role)
    }

    /// Those of its sender and its receiver.
    fn flow_folders(&self, flow: &Flow) -> io::Result<[Folder; 2]> {
        Ok([
            self.flow_folder(flow, Role::Sender)?,
            self.flow_folder(flow, Role::Receiver)?,
        ])
    }

    fn flow_path(&self, flow: &Flow) -> PathBuf {
        self.folder.join(FLOWS).join(&flow.name)
    }

    fn link_folder(&self) -> io::Result<Folder> {
        self.writer.folder(self.folder, Role::Link)
    }

    /// The longest that receivers listen on after the senders have stopped, for packets still in the network.
    fn drain_limit(&self) -> Duration {
        MAX_DRAIN + self.scenario.topology.max_delay()
    }

    /// Whether the senders should stop before their time.
    fn is_cut_short(&self) -> bool {
        self.interrupt.count() > 0 || self.writer.has_failed()
    }
}
