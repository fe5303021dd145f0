//! The part of the engine that the crate `rtpbed` exports.

use std::path::{Path, PathBuf};

use rtpbed_analysis::Summary;
use rtpbed_common::record::Keep;
use rtpbed_common::{InputError, Origin, Seed};
use rtpbed_sender::control::{Controllers, Factory};

use crate::run::{Link, Prepared, Simulation, Storage};
use crate::scenario::{ControllerChoice, Draft, Experiment, assignments};
use crate::suite::junit;
use crate::{Control, Error, Result};

/// A network, its flows and their checks, with the keys of a scenario file.
///
/// Keys are checked together, when the scenario is run.
#[derive(Debug, Clone)]
pub struct Scenario {
    draft: Draft,
    controllers: Controllers,
}

/// How to run a [`Scenario`]. The default is virtual time with seed 1, and writes no file.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RunOptions {
    /// What carries the packets.
    pub link: Link,
    /// The seed of every random choice.
    pub seed: u64,
    /// The folder for the results, which must hold none yet.
    pub out: Option<PathBuf>,
    /// What that folder stores.
    pub keep: Keep,
    /// What stops the run early, and shows how far it has come.
    pub control: Control,
}

impl Default for RunOptions {
    fn default() -> Self {
        Self {
            link: Link::Sim,
            seed: 1,
            out: None,
            keep: Keep::All,
            control: Control::default(),
        }
    }
}

impl Scenario {
    /// A built-in scenario by its name, or a file.
    pub fn open(name_or_path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self::of(Draft::open(name_or_path.as_ref())?))
    }

    /// A scenario from the text of a file. Relative paths in it start at the working folder.
    pub fn from_toml(text: &str) -> Result<Self> {
        Ok(Self::of(Draft::parse(text)?))
    }

    fn of(draft: Draft) -> Self {
        let controllers = Controllers::default();
        Self { draft, controllers }
    }

    /// Sets any key, as `--set KEY=VALUE` does.
    pub fn set(&mut self, key: &str, value: impl ToString) -> Result<&mut Self> {
        let value = value.to_string();
        let origin = Origin::Flag(format!("{key}={value}"));
        if assignments::is_controllers_key(key, &self.controllers) {
            for flow in self.draft.flows_under_test(|_| Ok(()))? {
                flow.set(key, &value, origin.clone())?;
            }
        } else {
            assignments::make_room_for(key, &mut self.draft.tree);
            self.draft.tree.set(key, &value, origin)?;
        }
        Ok(self)
    }

    /// Gives every video flow under test the controller `name`, as `--controller` does.
    pub fn set_controller(&mut self, name: &str) -> Result<&mut Self> {
        for flow in self.draft.flows_under_test(|_| Ok(()))? {
            ControllerChoice::parse(name)?.apply(flow)?;
        }
        Ok(self)
    }

    /// Gives every video flow under test a controller of your own, which results call `name`.
    pub fn use_controller(&mut self, name: &'static str, factory: Factory) -> Result<&mut Self> {
        self.controllers = self.controllers.clone().with_factory(name, factory);
        self.set_controller(name)
    }

    /// Plays it to its end.
    pub fn run(&self, options: &RunOptions) -> Result<Summary> {
        let storage = match &options.out {
            Some(out) => Storage::Folder(Some(out.clone()), options.keep),
            None => Storage::Memory,
        };
        let experiment = self.resolve()?;
        let keep = options.out.as_ref().map_or(Keep::Summary, |_| options.keep);
        let is_scored = crate::run::scoring::is_wanted(&experiment, false, keep)?;
        let prepared = Prepared::new(
            &experiment,
            options.link,
            Seed(options.seed),
            storage,
            false,
        )?;
        let summary = prepared
            .play(&[], &options.control)?
            .analyze(is_scored)?
            .into_summary();
        if let Some(out) = &options.out {
            junit::write_run(out, &summary)?;
        }
        Error::unless_failed(summary)
    }

    /// Starts it in virtual time, to be moved on in steps. No file is written.
    pub fn simulate(&self, seed: u64) -> Result<Simulation> {
        Simulation::new(&self.resolve()?, Seed(seed))
    }

    fn resolve(&self) -> Result<Experiment, InputError> {
        self.draft.clone().resolve(&self.controllers)
    }
}
