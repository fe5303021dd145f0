//! The link model in front of any UDP server: clients write to it in the server's place.

use std::collections::HashMap;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::task::Poll;
use std::time::Duration;

use rtpbed_common::endpoint::Datagram;
use rtpbed_common::record::{Lateness, RecordSink, Status};
use rtpbed_common::{Clock, Seed, Timestamp};
use rtpbed_io::{Socket, Timer};

use crate::model::Content;
use crate::{End, Network, Packet, Topology};

const MAX_CLIENTS: usize = 256;
/// A client that has been silent for this long is forgotten.
const IDLE_LIMIT: Duration = Duration::from_secs(300);
const UPKEEP_INTERVAL: Duration = Duration::from_millis(500);
/// The maximum number of datagrams to read from one socket before turning to the others.
const BATCH: usize = 256;

/// A client, and the socket that stands for it towards the server.
#[derive(Debug)]
struct Client {
    address: SocketAddr,
    socket: Socket,
    heard: Timestamp,
}

/// Which socket has something to read: a client's, or else the listening one.
type Source = Option<usize>;

/// A UDP proxy. All clients share the first path of its topology, and the server sees each at its own port.
#[derive(Debug)]
pub struct Proxy {
    listener: Socket,
    server: SocketAddr,
    clock: Clock,
    topology: Topology,
    seed: Seed,
    clients: HashMap<usize, Client>,
    numbers: HashMap<SocketAddr, usize>,
    next_number: usize,
    /// The datagrams taken and delivered for each [`End`].
    counts: [(u64, u64); 2],
    forgotten_drops: u64,
    lateness: Lateness,
    status: Status,
}

impl Proxy {
    /// A proxy for `server` that listens on `listener`.
    pub fn new(
        listener: Socket,
        server: SocketAddr,
        topology: Topology,
        seed: Seed,
        clock: Clock,
    ) -> Self {
        Self {
            listener,
            server,
            clock,
            topology,
            seed,
            clients: HashMap::new(),
            numbers: HashMap::new(),
            next_number: 0,
            counts: [(0, 0); 2],
            forgotten_drops: 0,
            lateness: Lateness::default(),
            status: Status::new(clock.now(), clock.identity()),
        }
    }

    /// How many datagrams for the server (the sink) or for the clients it has taken, and delivered.
    pub fn counts(&self, to: End) -> (u64, u64) {
        self.counts[to as usize]
    }

    /// Carries datagrams until `stop` is ready. Schedules count from the first datagram.
    pub async fn run(
        &mut self,
        mut records: Option<Box<dyn RecordSink>>,
        stop: impl Future<Output = ()>,
    ) -> io::Result<Status> {
        let mut stop = std::pin::pin!(stop);
        tokio::select! {
            () = &mut stop => return Ok(self.status.clone()),
            ready = self.listener.readable() => ready?,
        }
        let mut network = Network::new(&self.topology, self.clock.now(), self.seed);
        let (mut timer, mut next_upkeep) = (Timer::new(self.clock)?, self.clock.now());
        let mut unread: Vec<Source> = vec![None];
        while !self.status.finished {
            for source in std::mem::take(&mut unread) {
                if self.read(source, &mut network)? {
                    unread.push(source);
                }
            }
            self.deliver(&mut network);
            let deadline = network.next_deadline().unwrap_or(next_upkeep);
            tokio::select! {
                biased;
                () = &mut stop => {
                    self.status.finished = true;
                    network.finish();
                }
                ready = self.readable() => unread.extend(ready?),
                () = std::future::ready(()), if !unread.is_empty() => {}
                woken = timer.sleep_until(deadline) => woken?,
            }
            unread.sort_unstable();
            unread.dedup();
            if self.status.finished || self.clock.now() >= next_upkeep {
                self.upkeep(&mut network, records.as_mut())?;
                next_upkeep = self.clock.now() + UPKEEP_INTERVAL;
                // A flood must not keep the signals from being seen.
                tokio::task::yield_now().await;
            }
        }
        Ok(self.status.clone())
    }

    /// Waits until some sockets have something to read.
    async fn readable(&self) -> io::Result<Vec<Source>> {
        let clients = self
            .clients
            .iter()
            .map(|(number, client)| (Some(*number), &client.socket));
        let sockets = clients.chain([(None, &self.listener)]);
        let mut waits: Vec<_> = sockets
            .map(|(source, socket)| (source, Box::pin(socket.readable())))
            .collect();
        poll_fn(|context| {
            let mut ready = Vec::new();
            for (source, wait) in &mut waits {
                if wait.as_mut().poll(context)?.is_ready() {
                    ready.push(*source);
                }
            }
            if ready.is_empty() {
                Poll::Pending
            } else {
                Poll::Ready(Ok(ready))
            }
        })
        .await
    }

    /// Reads one batch, and tells whether more may be waiting.
    fn read(&mut self, source: Source, network: &mut Network) -> io::Result<bool> {
        for _ in 0..BATCH {
            let received = match source.map(|number| self.clients.get_mut(&number)) {
                None => self.listener.try_recv()?,
                Some(Some(client)) => client.socket.try_recv()?,
                Some(None) => None,
            };
            let Some((arrival, datagram)) = received else {
                return Ok(false);
            };
            let (flow, to) = match source {
                None => (self.admit(datagram.peer), End::Sink),
                Some(number) => (self.is_server(datagram.peer).then_some(number), End::Source),
            };
            let Some((flow, client)) =
                flow.and_then(|flow| Some((flow, self.clients.get_mut(&flow)?)))
            else {
                self.status.ignored_datagrams += 1;
                continue;
            };
            client.heard = arrival;
            self.counts[to as usize].0 += 1;

            let content = Content::of_udp(&datagram.payload);
            let packet = Packet::new(flow, to, datagram);
            network.send_along(arrival, 0, flow as u64, content, packet);
        }
        Ok(true)
    }

    /// A server on every address answers from 127.0.0.1, whichever loopback address was written to.
    fn is_server(&self, peer: SocketAddr) -> bool {
        let (ip, server) = (peer.ip().to_canonical(), self.server.ip().to_canonical());
        peer.port() == self.server.port()
            && (ip == server || (ip.is_loopback() && server.is_loopback()))
    }

    /// The number of the client at `address`, which is taken on if it is new and there is room.
    fn admit(&mut self, address: SocketAddr) -> Option<usize> {
        if let Some(number) = self.numbers.get(&address) {
            return Some(*number);
        }
        if self.clients.len() >= MAX_CLIENTS {
            return None;
        }
        let local: IpAddr = match self.server.ip() {
            ip if ip.is_loopback() => ip,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let socket = Socket::bind((local, 0).into(), self.clock).ok()?;
        let (number, heard) = (self.next_number, self.clock.now());
        tracing::info!("new client {address}");
        self.next_number += 1;
        self.numbers.insert(address, number);
        self.clients.insert(
            number,
            Client {
                address,
                socket,
                heard,
            },
        );
        Some(number)
    }

    fn deliver(&mut self, network: &mut Network) {
        let now = self.clock.now();
        while let Some((due, packet)) = network.poll(now) {
            let Some(client) = self.clients.get(&packet.flow) else {
                continue;
            };
            let (socket, peer) = match packet.to {
                End::Sink => (&client.socket, self.server),
                End::Source => (&self.listener, client.address),
            };
            self.lateness.record(due, self.clock.now());
            let (ecn, payload) = (packet.ecn, packet.data);
            match socket.send(&Datagram { peer, ecn, payload }) {
                Ok(()) => self.counts[packet.to as usize].1 += 1,
                Err(_) => self.status.send_failures += 1,
            }
        }
    }

    fn upkeep(
        &mut self,
        network: &mut Network,
        records: Option<&mut Box<dyn RecordSink>>,
    ) -> io::Result<()> {
        let now = self.clock.now();
        for (_, client) in self
            .clients
            .extract_if(|_, client| now - client.heard > IDLE_LIMIT)
        {
            self.forgotten_drops += client.socket.drops()?;
            self.numbers.remove(&client.address);
        }
        let sockets = self.clients.values().map(|client| &client.socket);
        let drops: io::Result<u64> = sockets.chain([&self.listener]).map(Socket::drops).sum();
        self.status.socket_drops = self.forgotten_drops + drops?;
        self.status.lateness = self.lateness.summary();
        self.status.until = now;
        match records {
            Some(records) => {
                records.append(network.journal());
                records.set_status(&self.status);
            }
            None => drop(network.journal().drain()),
        }
        Ok(())
    }
}
