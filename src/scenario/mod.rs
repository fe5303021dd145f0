//! Scenarios: found, changed by the command line, and checked whole before anything starts.

pub(crate) mod builtin;
mod flow;

use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

use rtpbed_analysis::Check;
use rtpbed_common::record::{FORMAT, Manifest};
use rtpbed_common::settings::{Settings, Tree, nearest};
use rtpbed_common::{DataSize, InputError, Origin, Seed, Timestamp, text};
use rtpbed_netem::{Hop, Topology};
use rtpbed_sender::control::Controllers;

pub(crate) use flow::Flow;

const MAX_FILE: DataSize = DataSize::from_bytes(1_000_000);
const MAX_FLOWS: usize = 1_000;
const MAX_DURATION: Duration = Duration::from_secs(86_400);

/// A scenario as it was written, which the command line may still change.
#[derive(Debug, Clone)]
pub(crate) struct Draft {
    pub(crate) name: String,
    pub(crate) tree: Tree,
    origin: Origin,
}

impl Draft {
    /// Opens a built-in scenario by its name, or a file.
    pub(crate) fn open(name_or_path: &Path) -> Result<Self, InputError> {
        let given = name_or_path.to_string_lossy();
        let (name, text) = match builtin::text(&given) {
            Some(text) => (given.clone(), text.to_owned()),
            None if !name_or_path.exists() => {
                let near = nearest(&given, builtin::ALL.iter().map(|(name, _)| *name));
                let cause = format!(
                    "no such file or built-in scenario; the nearest is `{}`",
                    near.unwrap_or_default()
                );
                return Err(InputError::file(name_or_path, cause));
            }
            None => {
                let stem = name_or_path.file_stem().unwrap_or_default();
                (stem.to_string_lossy(), text::read(name_or_path, MAX_FILE)?)
            }
        };
        let mut tree = Tree::parse(&text, name_or_path)?;
        let origin = Origin::File(name_or_path.to_owned());
        name_flows(&mut tree, &origin)?;
        Ok(Self {
            name: name.into_owned(),
            tree,
            origin,
        })
    }

    /// The tables of the flows that carry video.
    pub(crate) fn video_flows(&mut self) -> impl Iterator<Item = &mut Tree> {
        let flows = self.tree.tables_mut("flow").into_iter();
        flows.filter(|flow| kind_of(flow) == "video")
    }

    /// Checks every key, and reads every file that the scenario names.
    pub(crate) fn resolve(&self, controllers: &Controllers) -> Result<Scenario, InputError> {
        let read = |settings: &mut Settings<'_>| Scenario::read(settings, &self.name, controllers);
        let (scenario, resolved) = Settings::read(&self.tree, read)?;
        if !(1..=MAX_FLOWS).contains(&scenario.flows.len()) {
            let cause = format!("a scenario has 1 to {MAX_FLOWS} flows, each a [[flow]] table");
            return Err(InputError::at(self.origin.clone(), cause));
        }
        Ok(Scenario {
            resolved,
            ..scenario
        })
    }
}

fn kind_of(flow: &Tree) -> String {
    flow.text("kind").unwrap_or("video").trim().to_lowercase()
}

/// Calls a flow that has no name after its kind (`video`, `video2`), so that `--set` can reach it.
fn name_flows(tree: &mut Tree, origin: &Origin) -> Result<(), InputError> {
    let flows = tree.tables_mut("flow");
    let mut taken: HashSet<String> = flows
        .iter()
        .filter_map(|flow| flow.text("name"))
        .map(str::to_owned)
        .collect();
    for flow in flows
        .into_iter()
        .take(MAX_FLOWS + 1)
        .filter(|flow| flow.text("name").is_none())
    {
        let kind = kind_of(flow);
        let mut names =
            std::iter::once(kind.clone()).chain((2..).map(|number| format!("{kind}{number}")));
        let name = names
            .find(|name| taken.insert(name.clone()))
            .unwrap_or_default();
        flow.set("name", &name, origin.clone())?;
    }
    Ok(())
}

/// Reads a check, which the analysis will find in `run.json`, and sees that what it names exists.
fn read_check(settings: &mut Settings<'_>, flows: &[Flow], hops: usize) -> Result<(), InputError> {
    let check = Check::read(settings)?;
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
pub(crate) struct Scenario {
    pub(crate) name: String,
    pub(crate) description: String,
    pub(crate) duration: Duration,
    pub(crate) topology: Topology,
    pub(crate) flows: Vec<Flow>,
    resolved: serde_json::Value,
}

impl Scenario {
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
        let mut names = HashSet::new();
        let flows = settings.tables("flow", |settings| {
            if names.len() == MAX_FLOWS {
                return Err(
                    settings.error("flow", format!("a scenario has at most {MAX_FLOWS} flows"))
                );
            }
            let flow = Flow::read(settings, &hops, duration, controllers)?;
            match names.insert(flow.name.clone()) {
                true => Ok(flow),
                false => {
                    Err(settings.error("name", format!("two flows are called `{}`", flow.name)))
                }
            }
        })?;
        settings.tables("check", |settings| read_check(settings, &flows, hops.len()))?;
        let paths = flows.iter().map(|flow| flow.path.clone()).collect();
        Ok(Self {
            name: name.to_owned(),
            description,
            duration,
            topology: Topology { hops, paths },
            flows,
            resolved: serde_json::Value::Null,
        })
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
            links: self.topology.links(),
            scenario: self.resolved.clone(),
            ..Manifest::default()
        }
    }
}
