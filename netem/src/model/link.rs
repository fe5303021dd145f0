//! A medium with the lanes that it serves: one direction of a wire, or both directions of a Wi-Fi channel.
//!
//! A medium needs no timer. Whenever the link is touched it first makes the departures that have
//! fallen due, each at its own time, so the result does not depend on how often that is.

use rtpbed_common::record::{Direction, Journal};
use rtpbed_common::{Timestamp, earliest};

use super::Transit;
use super::lane::Lane;
use super::medium::Medium;

pub(super) struct Link {
    start: Timestamp,
    medium: Box<dyn Medium>,
    pub(super) lanes: Vec<Lane>,
}

impl Link {
    /// An empty link whose schedules count from `start`. It must be given no time before that.
    pub(super) fn new(start: Timestamp, medium: Box<dyn Medium>, lanes: Vec<Lane>) -> Self {
        Self {
            start,
            medium,
            lanes,
        }
    }

    /// Takes a packet that arrives in `lane` at `now`.
    pub(super) fn push(&mut self, now: Timestamp, lane: usize, packet: Transit) {
        self.advance(now);
        if let Some(packet) = self.lanes[lane].admit(now - self.start, packet) {
            self.medium
                .enqueue(now - self.start, lane, packet, &mut self.lanes);
            self.advance(now);
        }
    }

    /// A packet that has reached the far side by `now`.
    pub(super) fn pop(&mut self, now: Timestamp) -> Option<Transit> {
        self.advance(now);
        self.lanes.iter_mut().find_map(|lane| lane.line.pop(now))
    }

    /// Moves the `chosen` of the packets that, as of `now`, will reach the far side by `until` to `taken`.
    pub(super) fn take_ahead(
        &mut self,
        now: Timestamp,
        until: Timestamp,
        chosen: impl Fn(&Transit) -> bool,
        taken: &mut Vec<(Timestamp, Transit)>,
    ) {
        self.advance(now);
        for lane in &mut self.lanes {
            lane.line.take_ahead(until, &chosen, taken);
        }
    }

    /// A time before which no packet reaches the far side, if there is one in the link.
    pub(super) fn next_event(&self) -> Option<Timestamp> {
        let due = earliest(self.lanes.iter().map(|lane| lane.line.next_due()));
        match &self.lanes[..] {
            [lane] if due.is_some() && !lane.line.reorders() => due,
            _ => earliest([
                due,
                self.medium.next_departure().map(|time| self.start + time),
            ]),
        }
    }

    /// The packets that are in its queues or on the wire.
    pub(super) fn packets(&self) -> impl Iterator<Item = &Transit> {
        let on_the_wire = self.lanes.iter().flat_map(|lane| lane.line.packets());
        self.medium.packets().into_iter().chain(on_the_wire)
    }

    /// Records the state of `lane`, which is the direction of a hop that `name` gives.
    pub(super) fn sample(
        &mut self,
        now: Timestamp,
        lane: usize,
        name: (usize, Direction),
        journal: &mut Journal,
    ) {
        self.advance(now);
        let time = now - self.start;
        let capacity = self.medium.capacity(lane, self.lanes[lane].sampled, time);
        journal.row(&self.lanes[lane].sample(time, name, capacity, self.medium.backlog(lane)));
        self.medium.record(lane, time, name, journal);
    }

    fn advance(&mut self, now: Timestamp) {
        self.medium.advance(now - self.start, &mut self.lanes);
    }
}
