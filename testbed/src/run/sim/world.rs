//! The hosts and the network between them, moved on in steps.
//!
//! Nothing that is sent within a step can arrive within it. So each host goes through a whole step by itself, and
//! groups of hosts do so side by side. How the hosts are grouped changes no result.

use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_netem::{End, Network, Packet};

use super::host::{Host, PacketQueue};
use super::workers::WorkerPool;

/// With fewer hosts to serve in a step, handing them to other threads costs more than it saves.
const WORTH_SHARING: usize = 32;

/// The hosts that one thread serves. A flow's source is followed by its sink.
#[derive(Default)]
struct Group {
    hosts: Vec<Host>,
    /// Each host's next event, side by side so that they are quick to search.
    deadlines: Vec<Timestamp>,
    sent: PacketQueue,
    /// The end of the step.
    end: Timestamp,
}

impl Group {
    fn next_event(&self) -> Option<Timestamp> {
        self.deadlines.iter().copied().min()
    }

    fn work(&self) -> usize {
        self.deadlines
            .iter()
            .filter(|due| **due <= self.end)
            .count()
    }

    fn run(&mut self) {
        for (host, deadline) in self.hosts.iter_mut().zip(&mut self.deadlines) {
            if *deadline <= self.end {
                host.run(self.end, &mut self.sent);
                *deadline = host.next_event();
            }
        }
        // The sort must be stable: equal times then stay in the order of hosts, whatever the number of threads.
        self.sent.make_contiguous().sort_by_key(|(time, _)| *time);
    }
}

pub(super) struct World {
    pub(super) now: Timestamp,
    pub(super) network: Network,
    groups: Vec<Group>,
    flows_per_group: usize,
    workers: WorkerPool<Group>,
}

impl World {
    /// A world of `flows`, each a source and a sink, in up to `threads` groups.
    pub(super) fn new(
        start: Timestamp,
        network: Network,
        flows: Vec<[Host; 2]>,
        threads: usize,
    ) -> Self {
        let groups = threads.min(flows.len() * 4 / WORTH_SHARING).max(1);
        let flows_per_group = flows.len().div_ceil(groups);
        let mut groups = Vec::from_iter((0..groups).map(|_| Group::default()));
        for (flow, ends) in flows.into_iter().enumerate() {
            let group = &mut groups[flow / flows_per_group];
            group.hosts.extend(ends);
            group.deadlines.extend([start; 2]);
        }
        let mut world = Self {
            now: start,
            network,
            workers: WorkerPool::new(groups.len(), Group::run),
            groups,
            flows_per_group,
        };
        // A host has no deadline until it has been polled once.
        world.visit(|_| true, |_| {});
        world
    }

    pub(super) fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.groups.iter().flat_map(|group| &group.hosts)
    }

    pub(super) fn hosts_mut(&mut self) -> impl Iterator<Item = &mut Host> {
        self.groups.iter_mut().flat_map(|group| &mut group.hosts)
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = &Host> {
        self.hosts().step_by(2)
    }

    pub(super) fn close(&mut self, end: End) {
        let now = self.now;
        let is_chosen = |place| place % 2 == usize::from(end == End::Sink);
        self.visit(is_chosen, |host| host.core.close(now));
    }

    /// Moves on by `time`, or to the first step at which it `must_halt`.
    pub(super) fn advance(&mut self, time: Duration, must_halt: impl Fn() -> bool) {
        let until = self.now + time;
        // A step includes its end, so it stops just short of the first moment at which a packet sent in it could arrive.
        let reach = self
            .network
            .lookahead()
            .saturating_sub(Duration::from_nanos(1));
        while let Some(first) = self.next_event().filter(|first| *first <= until) {
            if must_halt() {
                self.now = self.now.max(first);
                return;
            }
            let end = until.min(first + reach);
            self.collect(first);
            self.network.take_ahead(first, end, |time, packet| {
                post(&mut self.groups, self.flows_per_group, time, packet)
            });
            self.groups.iter_mut().for_each(|group| group.end = end);
            if self.groups.len() > 1
                && self.groups.iter().map(Group::work).sum::<usize>() >= WORTH_SHARING
            {
                self.workers.run(&mut self.groups);
            } else {
                self.groups.iter_mut().for_each(Group::run);
            }
            self.dispatch();
            // Only a path without delay has anything to give now.
            self.collect(end);
        }
        self.now = until;
    }

    fn next_event(&self) -> Option<Timestamp> {
        let hosts = self.groups.iter().filter_map(Group::next_event);
        hosts.chain(self.network.next_deadline()).min()
    }

    /// Moves the network on to `time`, and gives the hosts what comes out of it.
    fn collect(&mut self, time: Timestamp) {
        while let Some((time, packet)) = self.network.poll(time) {
            post(&mut self.groups, self.flows_per_group, time, packet);
        }
    }

    /// Gives the network what was sent: in order of time, and of hosts where times are equal.
    fn dispatch(&mut self) {
        loop {
            let outboxes = self.groups.iter_mut().map(|group| &mut group.sent);
            let first =
                outboxes.min_by_key(|sent| sent.front().map_or(Timestamp::NEVER, |first| first.0));
            match first.and_then(PacketQueue::pop_front) {
                Some((time, packet)) => self.network.send(time, packet),
                None => return,
            }
        }
    }

    /// Does `act` to the hosts whose places are chosen, and serves them at once.
    fn visit(&mut self, is_chosen: impl Fn(usize) -> bool, act: impl Fn(&mut Host)) {
        for group in &mut self.groups {
            for place in (0..group.hosts.len()).filter(|place| is_chosen(*place)) {
                let host = &mut group.hosts[place];
                act(host);
                host.serve(self.now, &mut group.sent);
                group.deadlines[place] = host.next_event();
            }
        }
        self.dispatch();
    }
}

fn post(groups: &mut [Group], flows_per_group: usize, time: Timestamp, packet: Packet) {
    let place = 2 * (packet.flow % flows_per_group) + usize::from(packet.to == End::Sink);
    let group = &mut groups[packet.flow / flows_per_group];
    group.hosts[place].post(time, packet);
    group.deadlines[place] = group.deadlines[place].min(time);
}
