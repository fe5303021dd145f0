//! Congestion controllers. A new one is a file here and a line in [`Controllers::default`].

mod base_delay;
mod exec;
mod fixed;
mod gcc;
mod googcc;
mod interface;
mod least_squares;
mod loss_intervals;
mod nada;
mod paqm;
pub(crate) mod rate_window;
mod scream;
mod side_channel;
#[cfg(test)]
mod testing;
mod tfrc;

use std::fmt;
use std::sync::{Arc, mpsc};

use rtpbed_common::InputError;
use rtpbed_common::settings::Settings;

pub use exec::{Answer, Responder};
pub use interface::{
    Arrival, Cadence, Context, Controller, Decision, EncodedFrame, Fate, Feedback, PacketKind,
    PacketResult, ProbeCluster, Setup,
};

pub(crate) use side_channel::SideChannel;

type Build = dyn Fn(&Setup) -> Result<Instance, String> + Send + Sync;

/// One flow's controller, with what only a built-in one can bring along.
pub(crate) struct Instance {
    pub(crate) controller: Box<dyn Controller>,
    pub(crate) side_channel: Option<Box<dyn SideChannel>>,
    pub(crate) recording: Option<Recording>,
}

/// Text that a controller has the sender append to a file in the flow's folder.
pub(crate) struct Recording {
    pub(crate) file: &'static str,
    pub(crate) text: mpsc::Receiver<String>,
}

impl Instance {
    pub(crate) fn new(controller: impl Controller + 'static) -> Self {
        Self {
            controller: Box::new(controller),
            side_channel: None,
            recording: None,
        }
    }
}

/// Makes one controller for each flow.
#[derive(Clone)]
pub struct Factory(Arc<Build>);

impl Factory {
    /// A factory that calls `build`.
    pub fn new<C: Controller + 'static>(
        build: impl Fn(&Setup) -> C + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(move |setup| Ok(Instance::new(build(setup)))))
    }

    /// A factory whose `build` can fail, as when a model cannot be loaded. The run then does not start.
    pub fn try_new<C: Controller + 'static, E: fmt::Display>(
        build: impl Fn(&Setup) -> Result<C, E> + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(move |setup| match build(setup) {
            Ok(controller) => Ok(Instance::new(controller)),
            Err(error) => Err(error.to_string()),
        }))
    }

    pub(crate) fn build(&self, setup: &Setup) -> Result<Instance, String> {
        self.0(setup)
    }
}

impl fmt::Debug for Factory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Factory")
    }
}

/// Reads a controller's own table of settings, which has the controller's name.
pub type Reader = fn(&mut Settings<'_>) -> Result<Factory, InputError>;

/// The controllers that a flow can name. The default is the built-in ones.
#[derive(Debug, Clone)]
pub struct Controllers(Vec<(&'static str, Entry)>);

#[derive(Debug, Clone)]
enum Entry {
    /// A controller with settings of its own.
    Reader(Reader),
    Factory(Factory),
    /// A plug-in in this process, whose settings are the table `exec`.
    Hosted(exec::Host),
}

impl Entry {
    /// Reads its own table, if it has one.
    fn read(&self, settings: &mut Settings<'_>) -> Result<Option<Factory>, InputError> {
        match self {
            Self::Reader(read) => read(settings).map(Some),
            Self::Factory(factory) => Ok(Some(factory.clone())),
            Self::Hosted(_) => Ok(None),
        }
    }
}

impl Default for Controllers {
    fn default() -> Self {
        let readers: [(_, Reader); _] = [
            ("nada", nada::read),
            ("gcc", gcc::read),
            ("googcc", googcc::read),
            ("scream", scream::read),
            ("tfrc", tfrc::read),
            ("vtfrc", tfrc::video::read),
            (paqm::NAME, paqm::read),
            (fixed::NAME, fixed::read),
        ];
        Self(
            readers
                .map(|(name, read)| (name, Entry::Reader(read)))
                .into(),
        )
    }
}

impl Controllers {
    /// These controllers and one more. It takes the place of any that has its name.
    pub fn with(self, name: &'static str, read: Reader) -> Self {
        self.with_entry(name, Entry::Reader(read))
    }

    /// The same for a controller that has no settings, or whose factory has captured them.
    pub fn with_factory(self, name: &'static str, factory: Factory) -> Self {
        self.with_entry(name, Entry::Factory(factory))
    }

    /// The same for a plug-in whose lines are answered in this process, by what `start` gives for each flow.
    #[doc(hidden)]
    pub fn with_hosted(
        self,
        name: &'static str,
        start: impl Fn() -> Responder + Send + Sync + 'static,
    ) -> Self {
        self.with_entry(name, Entry::Hosted(exec::Host(Arc::new(start))))
    }

    /// Whether one of them is called `name`.
    pub fn contains(&self, name: &str) -> bool {
        self.0.iter().any(|(known, _)| *known == name)
    }

    fn with_entry(mut self, name: &'static str, entry: Entry) -> Self {
        self.0.retain(|(known, _)| *known != name);
        self.0.push((name, entry));
        self
    }

    /// Reads `controller` and its table. The tables of the others are checked, where a flow has them.
    pub(crate) fn read(&self, settings: &mut Settings<'_>) -> Result<ControllerConfig, InputError> {
        let name = settings.get("controller", "nada".to_owned())?;
        let host = self.0.iter().find_map(|(known, entry)| match entry {
            Entry::Hosted(host) if known.eq_ignore_ascii_case(name.trim()) => Some(host.clone()),
            _ => None,
        });
        let mut chosen = exec::read(settings, &name, host)?.map(|factory| ControllerConfig {
            name: name.clone(),
            factory,
        });
        for &(known, ref entry) in &self.0 {
            let read = |settings: &mut Settings<'_>| entry.read(settings);
            if known.eq_ignore_ascii_case(name.trim()) {
                let (name, factory) = (known.to_owned(), settings.table(known, read)?);
                chosen = factory
                    .map(|factory| ControllerConfig { name, factory })
                    .or(chosen);
            } else if settings.has(known) {
                settings.table(known, read)?;
                settings.warn_unused(&[known], &format!("the controller is `{name}`"));
            } else {
                settings.allow(known);
            }
        }
        chosen.ok_or_else(|| {
            let names: Vec<_> = self.0.iter().map(|(name, _)| *name).collect();
            settings.error(
                "controller",
                format!("`{name}` is not one of {}, exec:COMMAND", names.join(", ")),
            )
        })
    }
}

/// A flow's choice of controller, checked.
#[derive(Debug, Clone)]
pub(crate) struct ControllerConfig {
    pub(crate) name: String,
    pub(crate) factory: Factory,
}

impl ControllerConfig {
    /// Whether it is another program.
    pub(crate) fn is_plugin(&self) -> bool {
        exec::command(&self.name).is_some()
    }

    /// Whether it sends at the flow's `rate` whatever happens.
    pub(crate) fn is_fixed(&self) -> bool {
        self.name == fixed::NAME
    }
}
