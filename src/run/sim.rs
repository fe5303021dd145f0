//! A run in virtual time: the same cores and link model, stepped from one event to the next.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use rtpbed_common::endpoint::{Datagram, Endpoint, udp_ip_overhead};
use rtpbed_common::record::{Folder, Role, Status};
use rtpbed_common::wire::h264::FILLER_BYTE;
use rtpbed_common::{Clock, Timestamp};
use rtpbed_netem::{End, Network, Packet};

use super::{MAX_DRAIN, Run};
use crate::progress::Progress;

/// The address that every core sees its peer at. No packet is ever sent to it.
const PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5004);
/// The virtual time between looks at how things stand.
const TICK: Duration = Duration::from_millis(50);
/// The virtual time between hand-overs to the writer.
const FLUSH_INTERVAL: Duration = Duration::from_secs(5);
/// The bytes of a packet of filler that are kept while it is in the network, which hold all its headers.
const KEPT: usize = 32;

/// One end of a flow. A flow's source is host `2 × flow`, and its sink the next.
struct Host {
    core: Box<dyn Endpoint>,
    folder: Folder,
    /// The time of its one live entry in the timer heap.
    wake: Timestamp,
    finished: Option<Timestamp>,
}

struct World {
    now: Timestamp,
    network: Network,
    hosts: Vec<Host>,
    timers: BinaryHeap<Reverse<(Timestamp, usize)>>,
}

pub(super) fn play(run: &Run<'_>, clock: Clock) -> anyhow::Result<Vec<Status>> {
    // On a whole second, RTCP's timestamps round the same way in every run.
    let start = Timestamp::from_secs(clock.now().micros() / 1_000_000);
    let mut world = World::new(run, start)?;
    run.write_manifest(start)?;
    let mut link = run.link_folder()?;
    let seconds_done = Arc::new(AtomicU64::new(0));
    let shown = Arc::clone(&seconds_done);
    let _progress = Progress::show(run.scenario.duration, move || {
        Duration::from_secs(shown.load(Relaxed))
    })?;

    let mut end = start + run.scenario.duration;
    let mut next_flush = start;
    while world.now < end || world.sources().any(|host| host.finished.is_none()) {
        world.advance(TICK);
        if world.now < end && (run.is_cut_short() || world.has_failed()) {
            end = world.now;
            world.close(End::Source);
        }
        if world.now >= next_flush {
            next_flush = world.now + FLUSH_INTERVAL;
            world.flush(&mut link);
            seconds_done.store((world.now - start).as_secs(), Relaxed);
        }
    }
    let give_up = world.now + MAX_DRAIN;
    while !world.network.is_drained() && world.now < give_up {
        world.advance(TICK);
    }
    world.close(End::Sink);
    world.network.finish();
    world.flush(&mut link);

    let status = |until| Status {
        until,
        finished: true,
        ..Status::new(start, Some("sim".into()))
    };
    link.set_status(&status(world.now));
    let conclude = |host: &Host| {
        let mut status = status(host.finished.unwrap_or(world.now));
        host.core.report(&mut status);
        host.folder.set_status(&status);
        status
    };
    Ok(world.hosts.iter().map(conclude).collect())
}

impl World {
    fn new(run: &Run<'_>, start: Timestamp) -> anyhow::Result<Self> {
        let mut world = Self {
            now: start,
            network: Network::new(&run.scenario.topology, start, run.seed),
            hosts: Vec::new(),
            timers: BinaryHeap::new(),
        };
        for flow in &run.scenario.flows {
            let ends = flow.prepare(PEER, run.seed, true)?(start)?;
            for (core, role) in [(ends.source, Role::Sender), (ends.sink, Role::Receiver)] {
                let folder = run.flow_folder(flow, role)?;
                world.hosts.push(Host {
                    core,
                    folder,
                    wake: Timestamp::NEVER,
                    finished: None,
                });
            }
        }
        (0..world.hosts.len()).for_each(|index| world.serve(index));
        Ok(world)
    }

    fn sources(&self) -> impl Iterator<Item = &Host> {
        self.hosts.iter().step_by(2)
    }

    /// Whether a source has ended with a failure.
    fn has_failed(&self) -> bool {
        self.sources()
            .filter(|host| host.finished.is_some_and(|at| at + TICK >= self.now))
            .any(|host| {
                let mut status = Status::default();
                host.core.report(&mut status);
                status.failure.is_some()
            })
    }

    fn advance(&mut self, time: Duration) {
        let until = self.now + time;
        loop {
            let timer = self
                .timers
                .peek()
                .map_or(Timestamp::NEVER, |Reverse((wake, _))| *wake);
            if let Some((arrival, packet)) = self.network.poll(timer.min(until)) {
                self.now = self.now.max(arrival);
                self.deliver(packet);
            } else if timer > until {
                self.now = until;
                return;
            } else if let Some(Reverse((wake, index))) = self.timers.pop()
                && self.hosts[index].wake == wake
            {
                self.now = self.now.max(wake);
                self.hosts[index].wake = Timestamp::NEVER;
                self.serve(index);
            }
        }
    }

    fn deliver(&mut self, packet: Packet) {
        let index = 2 * packet.flow + usize::from(packet.to == End::Sink);
        let host = &mut self.hosts[index];
        if host.finished.is_none() {
            let datagram = Datagram {
                peer: PEER,
                ecn: packet.ecn,
                payload: unfold(packet),
            };
            host.core.handle_datagram(self.now, self.now, datagram);
            self.serve(index);
        }
    }

    /// Sends what a host has ready, and notes when it next needs attention.
    fn serve(&mut self, index: usize) {
        let (host, flow) = (&mut self.hosts[index], index / 2);
        let to = [End::Sink, End::Source][index % 2];
        while let Some(datagram) = host.core.poll_transmit(self.now) {
            self.network
                .send(self.now, fold(Packet::new(flow, to, datagram)));
        }
        if host.core.is_finished() {
            host.finished.get_or_insert(self.now);
        } else if let Some(wake) = host.core.next_deadline().filter(|wake| *wake < host.wake) {
            host.wake = wake;
            self.timers.push(Reverse((wake, index)));
        }
    }

    fn close(&mut self, end: End) {
        for index in (usize::from(end == End::Sink)..self.hosts.len()).step_by(2) {
            self.hosts[index].core.close(self.now);
            self.serve(index);
        }
    }

    fn flush(&mut self, link: &mut Folder) {
        link.append(self.network.journal());
        for host in &mut self.hosts {
            host.folder.append(host.core.journal());
        }
    }
}

/// Leaves out a packet's filler, of which a full queue holds more than the processor's cache.
fn fold(mut packet: Packet) -> Packet {
    let is_filler = |rest: &[u8]| {
        rest.iter()
            .fold(true, |all, byte| all & (*byte == FILLER_BYTE))
    };
    if let Some((kept, rest)) = packet.data.split_at_checked(KEPT)
        && is_filler(rest)
    {
        packet.data = Bytes::copy_from_slice(kept);
    }
    packet
}

/// The payload as it was before [`fold`].
fn unfold(packet: Packet) -> Bytes {
    let length = (packet.size - udp_ip_overhead(PEER)).bytes() as usize;
    if packet.data.len() == length {
        return packet.data;
    }
    let mut whole = vec![FILLER_BYTE; length];
    whole[..KEPT].copy_from_slice(&packet.data);
    whole.into()
}
