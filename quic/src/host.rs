//! QUIC as a state machine, on the core of quinn, so that it runs on sockets and in virtual time alike.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use quinn_proto::{
    ClientConfig, ConnectError, Connection, ConnectionHandle, DatagramEvent, EcnCodepoint,
    EndpointConfig, Event, ServerConfig, Transmit,
};
use rand::RngExt;
use rtpbed_common::endpoint::{Datagram, Ecn};
use rtpbed_common::{Seed, Timestamp};

use crate::crypto;

/// The maximum number of connections that a host which anyone can reach keeps open.
const MAX_PUBLIC_CONNECTIONS: usize = 256;

/// What runs over the connections of a [`Host`].
pub trait Application {
    /// Takes an event of one connection.
    fn on_event(&mut self, now: Timestamp, peer: &mut Peer, event: Event);

    /// Takes a last look at a connection that is gone.
    fn on_drained(&mut self, _peer: &Peer) {}
}

/// One connection.
pub struct Peer {
    /// A number that no other open connection of the host has.
    pub id: usize,
    /// quinn's state machine.
    pub connection: Connection,
    epoch: Epoch,
    timeout: Option<Instant>,
}

impl Peer {
    /// Closes it without an error.
    pub fn close(&mut self, now: Timestamp) {
        self.close_with(now, 0);
    }

    /// Closes it with an error code of the application's.
    pub(crate) fn close_with(&mut self, now: Timestamp, code: u8) {
        self.connection
            .close(self.epoch.to_instant(now), code.into(), Bytes::new());
    }
}

/// One moment on both clocks. quinn takes `Instant`s, which cannot be made from a number, so in virtual time they
/// are offsets from one that was really read.
#[derive(Debug, Clone, Copy)]
struct Epoch {
    timestamp: Timestamp,
    instant: Instant,
}

impl Epoch {
    fn to_instant(self, time: Timestamp) -> Instant {
        self.instant + (time - self.timestamp)
    }

    fn to_timestamp(self, instant: Instant) -> Timestamp {
        self.timestamp + instant.saturating_duration_since(self.instant)
    }
}

/// Any number of connections behind one UDP socket.
pub struct Host {
    endpoint: quinn_proto::Endpoint,
    epoch: Epoch,
    peers: BTreeMap<usize, Peer>,
    /// Connections that may have events or packets to give.
    stirred: BTreeSet<usize>,
    timeouts: BTreeSet<(Instant, usize)>,
    replies: VecDeque<Datagram>,
    /// The codepoint for ECN-capable packets.
    ecn: Ecn,
    /// Whether anyone can reach it. A client must then show that its address is its own.
    pub(crate) public: bool,
    buffer: Vec<u8>,
}

impl Host {
    /// A host whose time begins at `start`. With `server`, it accepts connections.
    pub fn new(server: Option<ServerConfig>, ecn: Ecn, start: Timestamp, seed: Seed) -> Self {
        let mut config = EndpointConfig::default();
        // Without that bit a long header looks like RTP to the link, which counts packets by kind (RFC 9443).
        config.grease_quic_bit(false);
        Self::with_config(config, server, ecn, start, seed)
    }

    pub(crate) fn with_config(
        config: EndpointConfig,
        server: Option<ServerConfig>,
        ecn: Ecn,
        start: Timestamp,
        seed: Seed,
    ) -> Self {
        let (config, server) = (Arc::new(config), server.map(Arc::new));
        Self {
            endpoint: quinn_proto::Endpoint::new(
                config,
                server,
                false,
                Some(seed.rng("quic").random()),
            ),
            epoch: Epoch {
                timestamp: start,
                instant: Instant::now(),
            },
            peers: BTreeMap::new(),
            stirred: BTreeSet::new(),
            timeouts: BTreeSet::new(),
            replies: VecDeque::new(),
            ecn,
            public: false,
            buffer: Vec::new(),
        }
    }

    /// Opens a connection to `peer`, and gives its id.
    pub fn connect(
        &mut self,
        now: Timestamp,
        config: ClientConfig,
        to: SocketAddr,
    ) -> Result<usize, ConnectError> {
        self.connect_by_name(now, config, to, crypto::SERVER_NAME)
    }

    /// Connects to a server whose certificate is to have `name`.
    pub(crate) fn connect_by_name(
        &mut self,
        now: Timestamp,
        config: ClientConfig,
        to: SocketAddr,
        name: &str,
    ) -> Result<usize, ConnectError> {
        let (handle, connection) =
            self.endpoint
                .connect(self.epoch.to_instant(now), config, to, name)?;
        Ok(self.add(handle, connection))
    }

    fn add(&mut self, ConnectionHandle(id): ConnectionHandle, connection: Connection) -> usize {
        self.peers.insert(
            id,
            Peer {
                id,
                connection,
                epoch: self.epoch,
                timeout: None,
            },
        );
        self.stirred.insert(id);
        id
    }

    /// Every connection that is not yet drained.
    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values()
    }

    /// A connection to act on.
    pub fn peer(&mut self, id: usize) -> Option<&mut Peer> {
        let peer = self.peers.get_mut(&id)?;
        self.stirred.insert(id);
        Some(peer)
    }

    /// Takes a datagram, and tells whether QUIC had any use for it.
    pub fn handle_datagram(&mut self, now: Timestamp, datagram: Datagram) -> bool {
        let (now, ecn) = (
            self.epoch.to_instant(now),
            EcnCodepoint::from_bits(datagram.ecn as u8),
        );
        let (size, mut useful) = (datagram.payload.len(), true);
        self.buffer.clear();
        let reply = match self.endpoint.handle(
            now,
            datagram.peer,
            None,
            ecn,
            datagram.payload.into(),
            &mut self.buffer,
        ) {
            None => return false,
            Some(DatagramEvent::Response(reply)) => {
                useful = false;
                Some(reply).filter(|reply| reply.size <= size)
            }
            Some(DatagramEvent::ConnectionEvent(ConnectionHandle(id), event)) => {
                if let Some(peer) = self.peer(id) {
                    peer.connection.handle_event(event);
                }
                None
            }
            Some(DatagramEvent::NewConnection(incoming))
                if self.public && !incoming.remote_address_validated() =>
            {
                match self.endpoint.retry(incoming, &mut self.buffer) {
                    Ok(retry) => Some(retry),
                    Err(error) => Some(
                        self.endpoint
                            .refuse(error.into_incoming(), &mut self.buffer),
                    ),
                }
            }
            Some(DatagramEvent::NewConnection(incoming))
                if self.public && self.peers.len() >= MAX_PUBLIC_CONNECTIONS =>
            {
                Some(self.endpoint.refuse(incoming, &mut self.buffer))
            }
            Some(DatagramEvent::NewConnection(incoming)) => {
                match self.endpoint.accept(incoming, now, &mut self.buffer, None) {
                    Ok((handle, connection)) => {
                        self.add(handle, connection);
                        None
                    }
                    Err(refusal) => refusal.response,
                }
            }
        };
        let reply = reply.map(|reply| self.datagram(&reply));
        self.replies.extend(reply);
        useful
    }

    /// Hands `application` the events that datagrams have caused so far.
    pub(crate) fn dispatch(&mut self, now: Timestamp, application: &mut impl Application) {
        for id in &self.stirred {
            if let Some(peer) = self.peers.get_mut(id) {
                while let Some(event) = peer.connection.poll() {
                    application.on_event(now, peer, event);
                }
            }
        }
    }

    /// Runs timers, hands events to `application`, and gives the next datagram to send.
    pub fn poll_transmit(
        &mut self,
        now: Timestamp,
        application: &mut impl Application,
    ) -> Option<Datagram> {
        let moment = self.epoch.to_instant(now);
        let due = self
            .timeouts
            .iter()
            .take_while(|(timeout, _)| *timeout <= moment);
        self.stirred.extend(due.map(|(_, id)| *id));
        while let Some(&id) = self.stirred.first() {
            self.buffer.clear();
            if let Some(transmit) = self.drive(id, now, application) {
                return Some(self.datagram(&transmit));
            }
            self.stirred.remove(&id);
        }
        self.replies.pop_front()
    }

    fn drive(
        &mut self,
        id: usize,
        now: Timestamp,
        application: &mut impl Application,
    ) -> Option<Transmit> {
        let (peer, moment) = (self.peers.get_mut(&id)?, self.epoch.to_instant(now));
        if let Some(timeout) = peer.timeout.take() {
            self.timeouts.remove(&(timeout, id));
        }
        peer.connection.handle_timeout(moment);
        while let Some(event) = peer.connection.poll_endpoint_events() {
            if let Some(answer) = self.endpoint.handle_event(ConnectionHandle(id), event) {
                peer.connection.handle_event(answer);
            }
        }
        while let Some(event) = peer.connection.poll() {
            application.on_event(now, peer, event);
        }
        if peer.connection.is_drained() {
            application.on_drained(peer);
            self.peers.remove(&id);
            return None;
        }
        let transmit = peer.connection.poll_transmit(moment, 1, &mut self.buffer);
        peer.timeout = peer.connection.poll_timeout();
        self.timeouts
            .extend(peer.timeout.map(|timeout| (timeout, id)));
        transmit
    }

    /// When something next falls due.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let (timeout, _) = self.timeouts.first()?;
        Some(self.epoch.to_timestamp(*timeout))
    }

    fn datagram(&self, transmit: &Transmit) -> Datagram {
        Datagram {
            peer: transmit.destination,
            ecn: transmit.ecn.map_or(Ecn::NotEct, |_| self.ecn),
            payload: Bytes::copy_from_slice(&self.buffer[..transmit.size]),
        }
    }
}
