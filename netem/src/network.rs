//! The model of a whole network, as a state machine: packets go in at one end and come out at the other.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rtpbed_common::endpoint::Ecn;
use rtpbed_common::record::{Direction, Journal};
use rtpbed_common::{DataSize, Seed, Timestamp};

use crate::link::Link;
use crate::{End, Path, Topology};

const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

/// A packet on its way.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet {
    /// The index of its flow.
    pub flow: usize,
    /// The end that it is going to.
    pub to: End,
    /// Its size as an IP packet.
    pub size: DataSize,
    /// Its ECN bits.
    pub ecn: Ecn,
    /// What it carries.
    pub data: Bytes,
}

/// Every link of a [`Topology`], with the packets that are in them.
#[derive(Debug)]
pub struct Network {
    links: Vec<Link>,
    paths: Vec<Path>,
    /// Packets by the time and order in which they leave their present link, with the links crossed by then.
    moving: BTreeMap<(Timestamp, u64), (Packet, usize)>,
    order: u64,
    data_in_flight: usize,
    now: Timestamp,
    next_sample: Timestamp,
    journal: Journal,
}

impl Network {
    /// An empty network whose schedules count from `start`.
    pub fn new(topology: &Topology, start: Timestamp, seed: Seed) -> Self {
        let links = topology.configs().map(|(hop, direction, config)| {
            let rng = seed.rng(&format!("hop {hop} {direction:?}"));
            Link::new(hop, direction, config.clone(), start, rng)
        });
        Self {
            links: links.collect(),
            paths: topology.paths.clone(),
            moving: BTreeMap::new(),
            order: 0,
            data_in_flight: 0,
            now: Timestamp::default(),
            next_sample: start,
            journal: Journal::default(),
        }
    }

    /// Takes a packet that entered the network at `time`.
    pub fn send(&mut self, time: Timestamp, packet: Packet) {
        self.data_in_flight += usize::from(packet.to == End::Sink);
        self.schedule(time.max(self.now), packet, 0);
    }

    /// The next packet that has reached its end by `now`, and when it did.
    pub fn poll(&mut self, now: Timestamp) -> Option<(Timestamp, Packet)> {
        while let Some(time) = self.next_deadline().filter(|time| *time <= now) {
            self.now = time;
            if time == self.next_sample {
                self.links
                    .iter_mut()
                    .for_each(|link| self.journal.row(&link.sample(time)));
                self.next_sample += SAMPLE_INTERVAL;
                continue;
            }
            let (_, (packet, crossed)) = self.moving.pop_first()?;
            let link = self.next_link(&packet, crossed);
            match link.map(|link| self.links[link].carry(time, &packet)) {
                Some(Some(leaves)) => self.schedule(leaves, packet, crossed + 1),
                ended => {
                    self.data_in_flight -= usize::from(packet.to == End::Sink);
                    if ended.is_none() {
                        return Some((time, packet));
                    }
                }
            }
        }
        None
    }

    /// When [`Network::poll`] next has something to do.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let packet = self.moving.first_key_value().map(|((time, _), _)| *time);
        Some(packet.unwrap_or(Timestamp::NEVER).min(self.next_sample))
    }

    /// Whether no packet is on its way to a sink.
    pub fn is_drained(&self) -> bool {
        self.data_in_flight == 0
    }

    /// The rows of `link.csv`.
    pub fn journal(&mut self) -> &mut Journal {
        &mut self.journal
    }

    fn schedule(&mut self, time: Timestamp, packet: Packet, crossed: usize) {
        self.order += 1;
        self.moving.insert((time, self.order), (packet, crossed));
    }

    fn next_link(&self, packet: &Packet, crossed: usize) -> Option<usize> {
        let path = self.paths.get(packet.flow)?;
        let mut hops = path.hops.clone();
        match (path.direction == Direction::Forward) == (packet.to == End::Sink) {
            true => hops.nth(crossed).map(|hop| 2 * (hop - 1)),
            false => hops.nth_back(crossed).map(|hop| 2 * (hop - 1) + 1),
        }
    }
}
