//! The link model between loopback UDP sockets. It needs no privileges.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};

use rtpbed_common::endpoint::{Datagram, Endpoint};
use rtpbed_common::record::{Journal, Lateness, RecordSink, Status};
use rtpbed_common::{Clock, Seed, Timestamp};
use rtpbed_io::{Driver, Socket, Stopper};

use crate::backend::{Cleared, LinkThread};
use crate::{Backend, End, Network, Packet, Site, Topology};

/// The `relay` back end: both ends of every flow write to one socket, on a thread of its own.
#[derive(Debug)]
pub struct Relay {
    topology: Topology,
    seed: Seed,
    clock: Clock,
    socket: UdpSocket,
    addresses: HashMap<(usize, End), SocketAddr>,
    cleared: Cleared,
    stopper: Stopper,
    thread: LinkThread,
}

impl Relay {
    /// A relay for `topology` that is not yet running.
    pub fn new(topology: &Topology, seed: Seed, clock: Clock) -> io::Result<Self> {
        Ok(Self {
            topology: topology.clone(),
            seed,
            clock,
            socket: Site::loopback().bind(socket2::Type::DGRAM)?.into(),
            addresses: HashMap::new(),
            cleared: Cleared::default(),
            stopper: Stopper::default(),
            thread: LinkThread::default(),
        })
    }
}

impl Backend for Relay {
    fn has_namespaces(&self) -> bool {
        false
    }

    fn site(&self, _flow: usize, _end: End) -> Site {
        Site::loopback()
    }

    fn route(
        &mut self,
        flow: usize,
        source: SocketAddr,
        sink: SocketAddr,
    ) -> io::Result<SocketAddr> {
        self.addresses
            .extend([((flow, End::Source), source), ((flow, End::Sink), sink)]);
        self.socket.local_addr()
    }

    fn start(&mut self, start: Timestamp, records: Box<dyn RecordSink>) -> io::Result<()> {
        let mut core = Core {
            network: Network::new(&self.topology, start, self.seed),
            ends: self
                .addresses
                .iter()
                .map(|(end, address)| (*address, *end))
                .collect(),
            addresses: self.addresses.clone(),
            cleared: self.cleared.clone(),
            lateness: Lateness::default(),
            seen: Timestamp::default(),
            strangers: 0,
            closed: false,
        };
        let (socket, clock, stop) = (self.socket.try_clone()?, self.clock, self.stopper.signal());
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_io()
            .build()?;
        let driver = {
            let _inside = runtime.enter();
            Driver::new(Socket::new(socket, clock)?, clock, records)
        };
        self.thread = LinkThread::spawn(move || runtime.block_on(driver.run(&mut core, stop)))?;
        Ok(())
    }

    fn is_drained(&self, stopped: Timestamp) -> bool {
        self.cleared.covers(stopped) || self.thread.has_ended()
    }

    fn stop_delivering(&self) {
        self.cleared.give_up();
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.stopper.stop();
        self.thread.join()
    }
}

struct Core {
    network: Network,
    ends: HashMap<SocketAddr, (usize, End)>,
    addresses: HashMap<(usize, End), SocketAddr>,
    cleared: Cleared,
    lateness: Lateness,
    /// The time up to which the socket has been read.
    seen: Timestamp,
    strangers: u64,
    closed: bool,
}

impl Endpoint for Core {
    fn handle_datagram(&mut self, _now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        self.seen = arrival;
        let Some(&(flow, from)) = self.ends.get(&datagram.peer) else {
            self.strangers += 1;
            return;
        };
        let to = from.other();

        self.network.send(arrival, Packet::new(flow, to, datagram));
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        let Some((due, packet)) = self.network.poll(now) else {
            self.cleared.note(&mut self.network, self.seen);
            // The socket is read before the next call.
            self.seen = now;
            return None;
        };
        self.lateness.record(due, now);
        let peer = *self.addresses.get(&(packet.flow, packet.to))?;
        Some(Datagram {
            peer,
            ecn: packet.ecn,
            payload: packet.data,
        })
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        self.network.next_deadline()
    }

    fn close(&mut self, _now: Timestamp) {
        self.closed = true;
        self.network.finish();
    }

    fn is_finished(&self) -> bool {
        self.closed
    }

    fn journal(&mut self) -> &mut Journal {
        self.network.journal()
    }

    fn report(&self, status: &mut Status) {
        status.lateness = self.lateness.summary();
        status.ignored_datagrams = self.strangers;
    }
}
