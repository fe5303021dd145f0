//! What decides when a link's packets leave. A new medium is a file here, and an arm of [`build`].

mod serial;
mod transmitter;
mod wifi;

use std::time::Duration;

use rtpbed_common::record::{Direction, Journal};
use rtpbed_common::{Bitrate, Seed, Timestamp};

use super::Transit;
use super::lane::Lane;
use super::queue::Backlog;
use crate::Path;
use crate::profile::{Capacity, Profile};

/// The medium of the first of `links`, and how many of them it serves.
pub(super) fn build(
    links: &[&Profile],
    paths: &[Path],
    start: Timestamp,
    seed: Seed,
) -> (Box<dyn Medium>, usize) {
    match (&links[0].capacity, links) {
        (Capacity::Wifi(config), [down, up, ..]) => (
            Box::new(wifi::Wifi::new(
                config,
                [down.aqm, up.aqm],
                paths,
                start,
                seed,
            )),
            2,
        ),
        _ => (Box::new(serial::Serial::new(links[0], start, seed)), 1),
    }
}

/// The queues and the transmitters of one or more lanes. Times count from the start of the run.
pub(super) trait Medium: Send {
    /// Takes a packet for `lanes[lane]`, or drops it. It has been advanced to `time`.
    fn enqueue(&mut self, time: Duration, lane: usize, packet: Transit, lanes: &mut [Lane]);

    /// Makes every transmission that begins by `time`, and hands its packets to their lanes.
    fn advance(&mut self, time: Duration, lanes: &mut [Lane]);

    /// When the next transmission begins, if a packet is waiting.
    fn next_departure(&self) -> Option<Duration>;

    /// What waits for `lane`.
    fn backlog(&self, lane: usize) -> Backlog;

    /// The packets that it holds, in any order.
    fn packets(&self) -> Vec<&Transit>;

    /// The mean capacity of `lane` from `since`, when it was last asked, until `time`. `None` is no limit.
    fn capacity(&mut self, lane: usize, since: Duration, time: Duration) -> Option<Bitrate>;

    /// Adds rows of its own beside the row of `link.csv` for `lane`.
    fn record(
        &self,
        _lane: usize,
        _time: Duration,
        _name: (usize, Direction),
        _journal: &mut Journal,
    ) {
    }
}

/// A packet's transmission.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sent {
    pub(super) begins: Duration,
    /// When its last bit leaves.
    pub(super) ends: Duration,
    /// Its serialization time, without any outage in the middle. One that leaves together with others has none.
    pub(super) serial: Duration,
}
