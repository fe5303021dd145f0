//! Probes through a network that is written in this program.

use std::io;
use std::path::Path as FilePath;

use rtpbed_common::record::{MemorySink, Role};
use rtpbed_common::settings::{Settings, Tree};
use rtpbed_common::{Clock, InputError, Seed};
use rtpbed_netem::probe::{self, Record, Stream};
use rtpbed_netem::{Hop, Network, Path, Topology};

use crate::run::link::OpenLink;

/// The keys of a network that is written in this program.
pub fn skeleton(toml: &str) -> Result<Tree, InputError> {
    Tree::parse(toml, FilePath::new("built-in"))
}

/// Reads hops, and flows that have nothing but a path.
pub fn read_topology(tree: &Tree) -> Result<Topology, InputError> {
    let read = Settings::read(tree, |settings| {
        let hops = Hop::read_all(settings)?;
        let paths = settings.tables("flow", |flow| Path::read(flow, &hops))?;
        Ok(Topology { hops, paths })
    });
    Ok(read?.0)
}

/// Sends one stream along each path of `topology`, over a link that was opened for it. Nothing is stored.
pub fn send_probes(
    link: OpenLink,
    topology: &Topology,
    streams: &[Stream],
    seed: Seed,
    clock: Clock,
) -> io::Result<Vec<Record>> {
    let Some(backend) = link.backend else {
        let start = clock.now();
        return Ok(probe::simulate(
            &mut Network::new(topology, start, seed),
            start,
            streams,
        ));
    };
    probe::measure(
        backend,
        clock,
        Box::new(MemorySink::new(Role::Link)),
        streams,
    )
}
