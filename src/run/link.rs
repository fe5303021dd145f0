//! The choice of what carries a run's packets.

use anyhow::Context;
use rtpbed_common::{Clock, Seed};
use rtpbed_netem::{Backend, Netem, Relay, Topology, Unavailable, Userspace};

/// What `--link` asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, clap::ValueEnum)]
pub(crate) enum Choice {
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

impl Choice {
    /// The links of real sockets, in the order in which `auto` tries them.
    pub(crate) const REAL: [Self; 3] = [Self::Netem, Self::Userspace, Self::Relay];

    /// The word for it after `--link`.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Netem => "netem",
            Self::Userspace => "userspace",
            Self::Relay => "relay",
            Self::Sim => "sim",
        }
    }
}

/// A network that is ready for sockets.
pub(crate) struct Link {
    /// The name that `--link` has for it.
    pub(crate) name: &'static str,
    /// `None` for virtual time.
    pub(crate) backend: Option<Box<dyn Backend>>,
}

/// Sets up the link, or says what is missing and what would help.
pub(crate) fn open(
    choice: Choice,
    topology: &Topology,
    seed: Seed,
    clock: Clock,
) -> anyhow::Result<Link> {
    let link = try_open(choice, topology, seed, clock);
    link.with_context(|| format!("--link {}", choice.name()))
}

/// The same, with the cause and the remedy apart.
pub(crate) fn try_open(
    choice: Choice,
    topology: &Topology,
    seed: Seed,
    clock: Clock,
) -> Result<Link, Unavailable> {
    let backend: Option<Box<dyn Backend>> = match choice {
        Choice::Auto => return first_that_works(topology, seed, clock),
        Choice::Netem => Some(Box::new(Netem::new(topology, clock)?)),
        Choice::Userspace => Some(Box::new(Userspace::new(topology, seed, clock)?)),
        Choice::Relay => {
            let no_socket = |error| {
                let cause = format!("cannot open a socket on 127.0.0.1: {error}");
                Unavailable::new(cause, "bring the loopback device up, or use --link sim")
            };
            Some(Box::new(
                Relay::new(topology, seed, clock).map_err(no_socket)?,
            ))
        }
        Choice::Sim => None,
    };
    let name = choice.name();
    Ok(Link { name, backend })
}

fn first_that_works(topology: &Topology, seed: Seed, clock: Clock) -> Result<Link, Unavailable> {
    let open = |choice| try_open(choice, topology, seed, clock);
    let no_netem = match open(Choice::Netem) {
        Ok(link) => return Ok(link),
        Err(why) => why,
    };
    match open(Choice::Userspace) {
        Ok(link) => {
            tracing::info!("using the userspace link, since {}", no_netem.cause);
            Ok(link)
        }
        Err(why) => {
            tracing::info!(
                "using the relay link, since {}. For a link that carries TCP: {}",
                why.cause,
                why.remedy
            );
            open(Choice::Relay)
        }
    }
}
