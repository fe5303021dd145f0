//! The choice of what carries a run's packets.

use rtpbed_common::{Clock, Seed};
use rtpbed_netem::{Backend, Relay, Topology};

/// What `--link` asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, clap::ValueEnum)]
pub(crate) enum Choice {
    /// The best real link that works here
    #[default]
    Auto,
    /// The link model between loopback UDP sockets
    Relay,
    /// The link model in virtual time
    Sim,
}

/// A network that is ready for sockets.
pub(crate) struct Link {
    /// The name that `--link` has for it.
    pub(crate) name: &'static str,
    /// `None` for virtual time.
    pub(crate) backend: Option<Box<dyn Backend>>,
}

/// Sets up the link. The process must still have only one thread, as entering a user namespace demands.
pub(crate) fn open(
    choice: Choice,
    topology: &Topology,
    seed: Seed,
    clock: Clock,
) -> anyhow::Result<Link> {
    Ok(match choice {
        Choice::Auto | Choice::Relay => Link {
            name: "relay",
            backend: Some(Box::new(Relay::new(topology, seed, clock)?)),
        },
        Choice::Sim => Link {
            name: "sim",
            backend: None,
        },
    })
}
