//! The link model in the router's place, between the namespaces.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::time::Duration;

use bytes::Bytes;
use nix::poll::{PollFd, PollFlags, ppoll};
use rtpbed_common::record::{Lateness, RecordSink, Status};
use rtpbed_common::{Clock, Seed, Timestamp};
use rtpbed_io::{BatchTrigger, GATHER, prefer_short_turns};

use super::frame;
use super::hosts::{Hosts, cannot_enter, locate};
use super::namespace::Sandbox;
use super::port::{Port, VIRTIO_HEADER};
use crate::backend::{Cleared, LinkThread};
use crate::model::Content;
use crate::{Backend, End, Network, Packet, Path, Site, Topology, Unavailable};

/// How often records go to the writer, which bounds what a crash can lose.
pub(super) const FLUSH_INTERVAL: Duration = Duration::from_millis(500);
/// The longest that frames are left in the rings, which hold twice that at 200,000 frames a second.
const MAX_UNREAD: Duration = Duration::from_millis(10);

/// The `userspace` back end.
#[derive(Debug)]
pub struct Userspace {
    topology: Topology,
    seed: Seed,
    clock: Clock,
    hosts: Hosts,
    ports: Option<[Port; 2]>,
    cleared: Cleared,
    /// Closing it stops the thread.
    running: Option<PipeWriter>,
    thread: LinkThread,
}

impl Userspace {
    /// Builds the namespaces for `topology`. Nothing crosses them until it is started.
    pub fn new(topology: &Topology, seed: Seed, clock: Clock) -> Result<Self, Unavailable> {
        let paths = topology.paths.iter().map(|_| "--path=:".into());
        let options = paths.chain(["--no-forwarding".into()]);
        let hosts = Hosts::build(&Sandbox::new()?, &topology.paths, options)?;
        let open = || Ok([Port::open("to-receiver")?, Port::open("to-sender")?]);
        let ports = hosts.router.run(open).map_err(cannot_enter)?;
        Ok(Self {
            topology: topology.clone(),
            seed,
            clock,
            hosts,
            ports: Some(ports),
            cleared: Cleared::default(),
            running: None,
            thread: LinkThread::default(),
        })
    }
}

impl Backend for Userspace {
    fn has_namespaces(&self) -> bool {
        true
    }

    fn site(&self, flow: usize, end: End) -> Site {
        self.hosts.site(flow, end)
    }

    fn start(&mut self, start: Timestamp, records: Box<dyn RecordSink>) -> io::Result<()> {
        let ports = self.ports.take();
        let (stop, running) = io::pipe()?;
        let router = Router {
            network: Network::new(&self.topology, start, self.seed),
            paths: self.topology.paths.clone(),
            may_wait: self.topology.wiring().min_delay().min(MAX_UNREAD),
            ports: ports.ok_or_else(|| io::Error::other("the link was started twice"))?,
            clock: self.clock,
            cleared: self.cleared.clone(),
            deliveries: BatchTrigger::default(),
            lateness: Lateness::default(),
            status: Status::new(self.clock.now(), self.clock.identity()),
            records,
        };
        self.running = Some(running);
        self.thread = LinkThread::spawn(move || router.run(&stop))?;
        Ok(())
    }

    fn is_drained(&self, stopped: Timestamp) -> bool {
        self.cleared.covers(stopped) || self.thread.has_ended()
    }

    fn stop_delivering(&self) {
        self.cleared.give_up();
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        drop(self.running);
        self.thread.join()
    }
}

struct Router {
    network: Network,
    paths: Vec<Path>,
    /// How long a frame may lie unread without coming out late. It keeps the kernel's time of arrival.
    may_wait: Duration,
    /// The port by which packets leave in each direction.
    ports: [Port; 2],
    clock: Clock,
    cleared: Cleared,
    deliveries: BatchTrigger,
    lateness: Lateness,
    status: Status,
    records: Box<dyn RecordSink>,
}

impl Router {
    fn run(mut self, stop: &PipeReader) -> Status {
        let served = self.serve(stop);
        self.status.failure = served
            .err()
            .map(|error| format!("the link failed: {error}"));
        self.status.finished = true;
        self.network.finish();
        self.flush();
        self.status
    }

    fn serve(&mut self, stop: &PipeReader) -> io::Result<()> {
        // By default the kernel may wake a thread 50 µs late, to save power.
        nix::sys::prctl::set_timerslack(1)?;
        prefer_short_turns();
        let mut next_flush = self.clock.now();
        loop {
            // The model is moved on only to a time up to which it has seen every arrival.
            let now = self.clock.now();
            self.receive(now);
            self.deliver(now);
            self.cleared.note(&mut self.network, now);
            if now >= next_flush {
                self.flush();
                next_flush = now + FLUSH_INTERVAL;
            }
            let mut deadline = self.network.next_deadline().unwrap_or(next_flush);
            if self.deliveries.should_batch(now) {
                deadline = deadline.max(now + GATHER);
            }
            // Waking for an arrival costs more than all else that is done with it.
            let arrivals = match deadline <= now + self.may_wait {
                true => PollFlags::empty(),
                false => PollFlags::POLLIN,
            };
            let [forward, backward] = self
                .ports
                .each_ref()
                .map(|port| PollFd::new(port.as_fd(), arrivals));
            let mut sources = [
                PollFd::new(stop.as_fd(), PollFlags::POLLIN),
                forward,
                backward,
            ];
            match ppoll(
                &mut sources,
                Some((deadline - self.clock.now()).into()),
                None,
            ) {
                Ok(_) | Err(nix::Error::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
            let [stopped, forward, backward] =
                sources.map(|fd| fd.revents().unwrap_or(PollFlags::POLLERR));
            if (forward | backward).contains(PollFlags::POLLERR) {
                return Err(io::Error::other("a device of the router went down"));
            }
            if !stopped.is_empty() {
                return Ok(());
            }
        }
    }

    /// Takes the frames that had arrived by `now`, each at the time that the kernel gave it.
    fn receive(&mut self, now: Timestamp) {
        let correction = self.clock.wall_clock_correction();
        for port in &mut self.ports {
            while let Some(received) = port.peek() {
                let stamped = Timestamp::from_nanos(received.wall_time.nanos() + correction);
                match received.bytes.map(|bytes| classify(bytes, &self.paths)) {
                    Some(Some((tuple, content, packet))) => {
                        let arrival = stamped.min(self.clock.now());
                        self.network
                            .send_along(arrival, packet.flow, tuple, content, packet);
                    }
                    Some(None) => self.status.ignored_datagrams += 1,
                    None => self.status.send_failures += 1,
                }
                port.release();
                if stamped > now {
                    break;
                }
            }
        }
    }

    fn deliver(&mut self, now: Timestamp) {
        while let Some((due, mut packet)) = self.network.poll(now) {
            if packet.ecn != frame::ecn(&packet.data[VIRTIO_HEADER..]) {
                let mut bytes = Vec::from(packet.data);
                frame::set_ecn(&mut bytes[VIRTIO_HEADER..], packet.ecn);
                packet.data = bytes.into();
            }
            self.deliveries.count(due);
            self.lateness.record(due, self.clock.now());
            let port = &self.ports[self.paths[packet.flow].way(packet.to) as usize];
            self.status.send_failures += u64::from(port.send(&packet.data).is_err());
        }
    }

    fn flush(&mut self) {
        self.status.until = self.clock.now();
        self.status.lateness = self.lateness.summary();
        match self.ports.iter_mut().map(Port::drops).sum() {
            Ok(drops) => self.status.socket_drops = drops,
            Err(error) => {
                self.status.problems = vec![format!("the link's drops are unknown: {error}")]
            }
        }
        self.records.append(self.network.journal());
        self.records.set_status(&self.status);
    }
}

/// The hash of a frame's 5-tuple, its content and the frame as a packet, if it is for an end of one of `paths`.
fn classify(bytes: &[u8], paths: &[Path]) -> Option<(u64, Content, Packet)> {
    let header = frame::parse(bytes.get(VIRTIO_HEADER..)?)?;
    let (flow, way) = locate(header.destination)?;
    let is_data = paths.get(flow)?.direction == way;
    let packet = Packet {
        flow,
        to: if is_data { End::Sink } else { End::Source },
        size: header.size,
        ecn: header.ecn,
        data: Bytes::copy_from_slice(bytes),
    };
    let payload = header.udp_payload.map(|at| &bytes[VIRTIO_HEADER + at..]);
    Some((
        header.tuple,
        payload.map_or(Content::Other, Content::of_udp),
        packet,
    ))
}
