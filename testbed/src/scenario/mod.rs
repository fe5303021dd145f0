//! Scenarios: found, changed by the command line, and checked whole before anything starts.

pub mod assignments;
pub mod builtin;
mod controller;
pub mod descriptors;
mod draft;
mod flow;
mod group;

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;
use std::time::Duration;

use rtpbed_analysis::{Check, Watermarks};
use rtpbed_common::record::{FORMAT, Manifest};
use rtpbed_common::settings::Settings;
use rtpbed_common::{DataSize, InputError, Seed, Timestamp};
use rtpbed_netem::{Hop, Topology};
use rtpbed_sender::control::Controllers;

pub use controller::ControllerChoice;
pub use draft::Draft;
pub(crate) use flow::Flow;

/// The key of a flow that is `false` for a competitor, which flags and a suite's results leave out.
pub const UNDER_TEST: &str = "under_test";

const MAX_FILE: DataSize = DataSize::from_bytes(1_000_000);
pub(crate) const MAX_FLOWS: usize = 1_000;
const MAX_DURATION: Duration = Duration::from_secs(86_400);

/// Reads a check, which the analysis will find in `run.json`, and sees that what it names exists.
fn read_check(
    settings: &mut Settings<'_>,
    flows: &[Flow],
    hops: usize,
    watermarks: Watermarks,
) -> Result<(), InputError> {
    let check = Check::read(settings, watermarks)?;
    let unmatched = |pattern: &&str| !flows.iter().any(|flow| Check::matches(pattern, &flow.name));
    if let Some(pattern) = check.flows().find(unmatched) {
        return Err(settings.error("flow", format!("no flow is called `{pattern}`")));
    }
    match check.hop().filter(|hop| *hop > hops) {
        Some(hop) => Err(settings.error("hop", format!("there is no hop {hop}"))),
        None => Ok(()),
    }
}

/// An experiment that is ready to run.
#[derive(Debug, Clone)]
pub struct Experiment {
    /// The scenario's name.
    pub name: String,
    pub(crate) description: String,
    /// How long its flows may send.
    pub duration: Duration,
    pub(crate) topology: Topology,
    pub(crate) flows: Vec<Flow>,
    /// Every key with its value, defaults included.
    pub resolved: serde_json::Value,
    /// The files and folders whose content shapes a run of it.
    pub files: BTreeSet<PathBuf>,
}

impl Experiment {
    fn read(
        settings: &mut Settings<'_>,
        name: &str,
        controllers: &Controllers,
    ) -> Result<Self, InputError> {
        let description = settings.get("description", String::new())?;
        let duration = settings.within(
            "duration",
            Duration::from_secs(30),
            Duration::from_millis(1)..=MAX_DURATION,
        )?;
        let hops = Hop::read_all(settings)?;
        let (mut names, mut groups) = (HashSet::new(), group::Groups::default());
        let tables = settings.tables("flow", |settings| {
            let flows = Flow::read(settings, &hops, duration, controllers)?;
            groups.admit(&flows, settings)?;
            if let Some(twin) = flows.iter().find(|flow| !names.insert(flow.name.clone())) {
                return Err(settings.error("name", format!("two flows are called `{}`", twin.name)));
            }
            match names.len() <= MAX_FLOWS {
                true => Ok(flows),
                false => {
                    Err(settings
                        .error("count", format!("a scenario has at most {MAX_FLOWS} flows")))
                }
            }
        })?;
        let flows = groups.form(tables.concat())?;
        // A draft has already taken these out, but they are the answer to a misspelling.
        settings.allow("extends");
        settings.allow("defaults");
        // The analysis finds these in `run.json`, as it does the checks.
        let watermarks = settings.optional("watermarks")?.unwrap_or_default();
        settings.tables("check", |settings| {
            read_check(settings, &flows, hops.len(), watermarks)
        })?;
        let paths = flows.iter().map(|flow| flow.path.clone()).collect();
        Ok(Self {
            name: name.to_owned(),
            description,
            duration,
            topology: Topology { hops, paths },
            flows,
            resolved: serde_json::Value::Null,
            files: settings.files().clone(),
        })
    }

    /// The scenario as a run with `seed` plays it, with each flow's random start drawn.
    pub(crate) fn with_starts(&self, seed: Seed) -> Self {
        let mut scenario = self.clone();
        for flow in &mut scenario.flows {
            flow.draw_start(seed);
        }
        scenario
    }

    /// The `run.json` of a run on `link` that begins at `start`.
    pub(crate) fn manifest(&self, link: &str, seed: Seed, start: Timestamp) -> Manifest {
        let kernel =
            nix::sys::utsname::uname().map(|name| name.release().to_string_lossy().into_owned());
        Manifest {
            format: FORMAT,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            kernel: kernel.unwrap_or_default(),
            link: link.to_owned(),
            seed: seed.0,
            start,
            duration_s: self.duration.as_secs_f64(),
            name: self.name.clone(),
            description: self.description.clone(),
            flows: self.flows.iter().map(Flow::info).collect(),
            links: self.topology.links(seed, self.duration),
            other_changes_s: self
                .flows
                .iter()
                .flat_map(|flow| flow.traffic.changes())
                .map(|time| time.as_secs_f64())
                .collect(),
            scenario: self.resolved.clone(),
            ..Manifest::default()
        }
    }
}
