//! The model of a whole network, as a state machine: packets go in at one end and come out at the other.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::fmt;
use std::time::Duration;

use rtpbed_common::record::{Direction, Journal};
use rtpbed_common::{Seed, Timestamp};

use super::lane::Lane;
use super::ledger::Ledger;
use super::link::Link;
use super::{Content, DropCause, Packet, Transit, medium};
use crate::{End, Topology};

/// The time between rows of `link.csv`.
pub(crate) const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

/// Every link of a [`Topology`], with the packets that are in them.
pub struct Network {
    links: Vec<Link>,
    /// For each direction that a route can name, its link and its lane there.
    lanes: Vec<(usize, usize)>,
    /// The hop and direction of the first of those; the rest are access links.
    hops: Vec<(usize, Direction)>,
    routes: Vec<[Vec<usize>; 2]>,
    /// Packets that have not yet entered their first link, in the order of their times.
    arrivals: VecDeque<(Timestamp, Transit)>,
    /// When to look at which link. An entry that differs from `wake_times` is stale.
    wakes: BinaryHeap<Reverse<(Timestamp, usize)>>,
    wake_times: Vec<Timestamp>,
    lookahead: Duration,
    /// Room for [`Network::take_ahead`], which is empty between calls.
    taken: Vec<(Timestamp, Transit)>,
    data_in_flight: usize,
    ledger: Ledger,
    /// The packets that reached their ends after those had been given up. `None` until then.
    undelivered: Option<Vec<Transit>>,
    now: Timestamp,
    next_sample: Timestamp,
    journal: Journal,
}

impl fmt::Debug for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Network");
        fields.field("now", &self.now).finish_non_exhaustive()
    }
}

impl Network {
    /// An empty network whose schedules count from `start`. What is sent before then waits for it.
    pub fn new(topology: &Topology, start: Timestamp, seed: Seed) -> Self {
        let topology = &topology.drawn(seed);
        let wiring = topology.wiring();
        let lookahead = wiring.min_last_delay();
        let seed_of = |index: usize| seed.derive(&format!("link {index}"));
        let (mut links, mut lanes) = (Vec::new(), Vec::new());
        while lanes.len() < wiring.links.len() {
            let first = lanes.len();
            let (medium, count) = medium::build(
                &wiring.links[first..],
                &topology.paths,
                start,
                seed_of(first),
            );
            let own = (first..first + count)
                .map(|index| Lane::new(wiring.links[index], start, seed_of(index)));
            lanes.extend((0..count).map(|lane| (links.len(), lane)));
            links.push(Link::new(start, medium, own.collect()));
        }
        Self {
            wake_times: vec![Timestamp::NEVER; links.len()],
            links,
            lanes,
            hops: topology.configs().map(|(hop, way, _)| (hop, way)).collect(),
            ledger: Ledger::new(topology, &wiring.routes),
            undelivered: None,
            routes: wiring.routes,
            arrivals: VecDeque::new(),
            wakes: BinaryHeap::new(),
            lookahead,
            taken: Vec::new(),
            data_in_flight: 0,
            now: start,
            next_sample: start,
            journal: Journal::default(),
        }
    }

    /// Takes a packet that entered the network at `time`. It never enters ahead of one that was given
    /// before it for the same end of the same flow.
    pub fn send(&mut self, time: Timestamp, packet: Packet) {
        let tuple = 2 * packet.flow as u64 + packet.to as u64;
        let content = Content::of_udp(&packet.data);
        self.send_along(time, packet.flow, tuple, content, packet);
    }

    /// The same for a packet that takes `path`, whatever its flow, and whose 5-tuple hashes to `tuple`.
    ///
    /// A packet for a path that does not exist is dropped.
    pub(crate) fn send_along(
        &mut self,
        time: Timestamp,
        path: usize,
        tuple: u64,
        content: Content,
        packet: Packet,
    ) {
        if path >= self.routes.len() {
            return;
        }
        self.data_in_flight += usize::from(packet.to == End::Sink);
        let time = time.max(self.now);
        // The kernel's stamps on a burst can be equal, and converting them adds nanoseconds of noise.
        let newest_first = self.arrivals.iter().rev();
        let time = newest_first
            .take_while(|(other, _)| *other > time)
            .find(|(_, other)| (other.flow, other.to) == (packet.flow, packet.to))
            .map_or(time, |(other, _)| *other);
        let transit = Transit {
            packet,
            content,
            tuple,
            path: path as u32,
            entered: 0,
        };
        if self.arrivals.back().is_none_or(|(last, _)| *last <= time) {
            return self.arrivals.push_back((time, transit));
        }
        let place = self.arrivals.partition_point(|(other, _)| *other <= time);
        self.arrivals.insert(place, (time, transit));
    }

    /// The next packet that has reached its end by `now`, and when it did.
    pub fn poll(&mut self, now: Timestamp) -> Option<(Timestamp, Packet)> {
        loop {
            let time = self.next_deadline().filter(|time| *time <= now)?;
            self.now = time;
            let transit = if let Some(&Reverse((wake, index))) = self.wakes.peek()
                && wake == time
            {
                self.wakes.pop();
                self.wake(index)
            } else if time == self.next_sample {
                self.sample();
                None
            } else {
                self.arrivals.pop_front().map(|(_, transit)| transit)
            };
            if let Some(packet) = transit.and_then(|transit| self.pass_on(transit)) {
                return Some((time, packet));
            }
        }
    }

    /// How long before it reaches its end the time of every packet is settled.
    pub fn lookahead(&self) -> Duration {
        self.lookahead
    }

    /// Gives `take`, ahead of their times, the packets that will reach their ends by `until`.
    ///
    /// The network must have been polled up to `now`, and `until` be less than the [lookahead](Self::lookahead) after it.
    pub fn take_ahead(
        &mut self,
        now: Timestamp,
        until: Timestamp,
        mut take: impl FnMut(Timestamp, Packet),
    ) {
        let mut taken = std::mem::take(&mut self.taken);
        for index in 0..self.links.len() {
            if self.wake_times[index] <= until {
                let is_last = |transit: &Transit| {
                    self.routes[transit.path as usize][transit.to as usize].len()
                        == transit.entered as usize
                };
                self.links[index].take_ahead(now, until, is_last, &mut taken);
                self.touched(index);
            }
        }
        for (time, transit) in taken.drain(..) {
            if let Some(packet) = self.deliver(transit) {
                take(time, packet);
            }
        }
        self.taken = taken;
    }

    /// When [`Network::poll`] next has something to do.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let wake = self.wakes.peek().map_or(Timestamp::NEVER, |wake| wake.0.0);
        let arrival = self
            .arrivals
            .front()
            .map_or(Timestamp::NEVER, |first| first.0);
        Some(wake.min(arrival).min(self.next_sample))
    }

    /// Whether no packet will reach a sink any more. After an outage that never ends, some always may.
    pub fn is_drained(&self) -> bool {
        self.data_in_flight == 0 || self.undelivered.is_some()
    }

    /// Delivers nothing more, since the receivers are about to stop. What is left counts as in flight.
    pub(crate) fn stop_delivering(&mut self) {
        self.undelivered.get_or_insert_default();
    }

    /// Ends the network's use with the row of `link.csv` that is due next, so that its totals are whole, and with
    /// every flow's account.
    pub fn finish(&mut self) {
        self.stop_delivering();
        let last = self.next_sample;
        while self.poll(last).is_some() {}
        let held = self.links.iter().flat_map(Link::packets);
        let left = held.chain(self.undelivered.iter().flatten());
        self.ledger.close(last, left, &mut self.journal);
    }

    /// The rows of `link.csv`, and at the end of `link_flows.csv` and `in_flight.csv`.
    pub fn journal(&mut self) -> &mut Journal {
        &mut self.journal
    }

    fn wake(&mut self, index: usize) -> Option<Transit> {
        if self.wake_times[index] != self.now {
            return None;
        }
        self.wake_times[index] = Timestamp::NEVER;
        let transit = self.links[index].pop(self.now);
        self.touched(index);
        transit
    }

    /// Puts a packet into its next link, or gives it back if it has crossed them all.
    fn pass_on(&mut self, mut transit: Transit) -> Option<Packet> {
        let route = &self.routes[transit.path as usize][transit.to as usize];
        let Some(&index) = route.get(transit.entered as usize) else {
            return self.deliver(transit);
        };
        if transit.entered > 0 {
            self.ledger.deliver(&transit);
        }
        transit.entered += 1;
        self.ledger.account(&transit).entered += 1;
        let (index, lane) = self.lanes[index];
        self.links[index].push(self.now, lane, transit);
        self.touched(index);
        None
    }

    /// Takes a packet out of its last link.
    fn deliver(&mut self, transit: Transit) -> Option<Packet> {
        self.data_in_flight -= usize::from(transit.to == End::Sink);
        if let Some(undelivered) = &mut self.undelivered {
            undelivered.push(transit);
            return None;
        }
        self.ledger.deliver(&transit);
        Some(transit.packet)
    }

    fn sample(&mut self) {
        for place in 0..self.hops.len() {
            let (index, lane) = self.lanes[place];
            self.links[index].sample(self.now, lane, self.hops[place], &mut self.journal);
            self.touched(index);
        }
        self.next_sample += SAMPLE_INTERVAL;
    }

    fn touched(&mut self, index: usize) {
        let link = &mut self.links[index];
        for Lane { counters, .. } in &mut link.lanes {
            if counters.copies.is_empty() && counters.dropped.is_empty() {
                continue;
            }
            for copy in counters.copies.drain(..) {
                self.data_in_flight += usize::from(copy.to == End::Sink);
                self.ledger.account(&copy).entered += 1;
            }
            for (cause, transit) in counters.dropped.drain(..) {
                self.data_in_flight -= usize::from(transit.to == End::Sink);
                let account = self.ledger.account(&transit);
                match cause {
                    DropCause::Queue => account.queue_drops += 1,
                    DropCause::LossModel => account.random_losses += 1,
                }
            }
        }
        let earlier = |time: &Timestamp| *time < self.wake_times[index];
        if let Some(time) = link.next_event().filter(earlier) {
            self.wake_times[index] = time;
            self.wakes.push(Reverse((time, index)));
        }
    }
}
