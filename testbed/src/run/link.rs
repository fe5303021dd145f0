//! The choice of what carries a run's packets.

use rtpbed_common::{Clock, Seed};
use rtpbed_netem::{Backend, Netem, Relay, Topology, Unavailable, Userspace};

use crate::{Error, Result};

/// What carries the packets of a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Link {
    /// The first of netem, userspace and relay that can run the scenario here.
    #[default]
    Auto,
    /// The kernel's qdiscs between network namespaces.
    Netem,
    /// The link model between network namespaces.
    Userspace,
    /// The link model between loopback UDP sockets.
    Relay,
    /// The link model in virtual time.
    Sim,
}

impl Link {
    /// The links of real sockets, in the order in which `auto` tries them.
    pub(crate) const REAL: [Self; 3] = [Self::Netem, Self::Userspace, Self::Relay];

    /// The word for it after `--link`.
    pub fn name(self) -> &'static str {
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
pub struct OpenLink {
    /// The name that `--link` has for it.
    pub name: &'static str,
    /// `None` for virtual time.
    pub(crate) backend: Option<Box<dyn Backend>>,
}

impl OpenLink {
    /// Whether each end has a network namespace, between which any IP traffic passes.
    pub(crate) fn has_namespaces(&self) -> bool {
        self.backend
            .as_ref()
            .is_some_and(|backend| backend.has_namespaces())
    }
}

/// Sets up the link, or says what is missing and what would help.
pub fn open(choice: Link, topology: &Topology, seed: Seed, clock: Clock) -> Result<OpenLink> {
    try_open(choice, topology, seed, clock).map_err(|Unavailable { cause, remedy }| {
        Error::LinkUnavailable {
            link: choice,
            cause,
            remedy,
        }
    })
}

/// The same, with the cause and the remedy apart.
pub(crate) fn try_open(
    choice: Link,
    topology: &Topology,
    seed: Seed,
    clock: Clock,
) -> Result<OpenLink, Unavailable> {
    let backend: Option<Box<dyn Backend>> = match choice {
        Link::Auto => return first_that_works(topology, seed, clock),
        Link::Netem => Some(Box::new(Netem::new(topology, clock)?)),
        Link::Userspace => Some(Box::new(Userspace::new(topology, seed, clock)?)),
        Link::Relay => {
            let no_socket = |error| {
                let cause = format!("cannot open a socket on 127.0.0.1: {error}");
                Unavailable::new(cause, "bring the loopback device up, or use --link sim")
            };
            Some(Box::new(
                Relay::new(topology, seed, clock).map_err(no_socket)?,
            ))
        }
        Link::Sim => None,
    };
    let name = choice.name();
    Ok(OpenLink { name, backend })
}

fn first_that_works(
    topology: &Topology,
    seed: Seed,
    clock: Clock,
) -> Result<OpenLink, Unavailable> {
    let open = |choice| try_open(choice, topology, seed, clock);
    let no_netem = match open(Link::Netem) {
        Ok(link) => return Ok(link),
        Err(why) => why,
    };
    match open(Link::Userspace) {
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
            open(Link::Relay)
        }
    }
}
