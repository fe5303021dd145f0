//! What a flow is given to start on a link of real sockets.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use rtpbed_common::endpoint::Endpoint;
use rtpbed_common::record::{RecordSink, Status};
use rtpbed_common::{Clock, Timestamp};
use rtpbed_io::{Driver, Socket, Stopper};
use rtpbed_netem::{Backend, End, Site};
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use super::{FlowSetup, Starter};
use crate::Result;
use crate::external::CommandFlow;

/// Starts a flow whose sockets are open, given the start of the run, where its two ends record, and the tasks of all
/// sources and of all sinks.
pub(crate) type Launcher<'a> =
    Box<dyn FnOnce(Timestamp, [Box<dyn RecordSink>; 2], &mut [Tasks; 2]) -> Result<()> + 'a>;

/// The tasks of one end of all flows.
#[derive(Default)]
pub(crate) struct Tasks {
    pub(crate) running: JoinSet<Status>,
    pub(crate) stopper: Stopper,
}

impl Tasks {
    fn spawn(&mut self, runtime: &Handle, driver: Driver, mut endpoint: Box<dyn Endpoint>) {
        let stop = self.stopper.signal();
        let task = async move {
            let status = driver.run(&mut *endpoint, stop).await;
            // A plug-in may take a while to exit, and other flows still run on this thread.
            tokio::task::spawn_blocking(move || drop(endpoint));
            status
        };
        self.running.spawn_on(task, runtime);
    }
}

/// The hosts of the test network, while flows open their sockets on them.
pub(crate) struct Hosts<'a> {
    pub(crate) backend: &'a mut dyn Backend,
    pub(crate) clock: Clock,
    /// The run's folder, if it has one.
    pub(crate) folder: Option<&'a Path>,
    /// The thread for transfers, so that a burst of handshakes delays no paced packet.
    pub(crate) transfers: &'a Handle,
    /// How long before the start of the run some flow's programs want to be started.
    pub(crate) warmup: Duration,
    /// The flows of other programs, by index, which are known only by their captures.
    pub(crate) commands: BTreeMap<usize, CommandFlow>,
}

impl Hosts<'_> {
    /// The hosts of the source and the sink of flow number `index`.
    pub(super) fn sites(&self, index: usize) -> [Site; 2] {
        [End::Source, End::Sink].map(|end| self.backend.site(index, end))
    }

    /// Opens a UDP socket for each of the ends that `prepare` makes. They will run on the runtime that is entered now.
    pub(super) fn open_udp<'a>(
        &mut self,
        setup: FlowSetup,
        prepare: impl FnOnce(FlowSetup, SocketAddr) -> Result<Starter<'a>>,
    ) -> Result<Launcher<'a>> {
        let (clock, runtime) = (self.clock, Handle::current());
        let bind = |site: Site| Socket::new(site.bind(socket2::Type::DGRAM)?.into(), clock);
        let [source, sink] = self.sites(setup.index).map(bind);
        let (source, sink) = (source?, sink?);
        let peer = self
            .backend
            .route(setup.index, source.local_addr()?, sink.local_addr()?)?;
        let captures_itself = setup.pcap && !self.backend.has_namespaces();
        let starter = prepare(setup, peer)?;
        Ok(Box::new(
            move |start, [sent, received], [sources, sinks]| {
                let ends = starter(start)?.capturing(captures_itself);
                sources.spawn(&runtime, Driver::new(source, clock, sent), ends.source);
                sinks.spawn(&runtime, Driver::new(sink, clock, received), ends.sink);
                Ok(())
            },
        ))
    }
}
