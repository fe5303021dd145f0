//! The file descriptors that a run needs, so that one with too many flows is refused before it starts.

use nix::sys::resource::{Resource, getrlimit};
use rtpbed_common::InputError;

use super::{Experiment, Flow};

/// For the standard streams, the runtimes, the link and its files.
const RESERVED: u64 = 48;
/// Each end of a flow on a real link has a socket, a timer and an open status file, and the link has a socket for it.
const REAL_TIME: u64 = 7;
/// A capture from each side of the link.
const CAPTURES: u64 = 2;

/// How many descriptors this process may open beside those that any command needs.
pub(crate) fn available() -> u64 {
    limit().saturating_sub(RESERVED)
}

fn limit() -> u64 {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft)
}

/// Refuses a scenario whose flows would run out of descriptors.
pub fn check(scenario: &Experiment, real_time: bool) -> Result<(), InputError> {
    let needed: u64 = scenario
        .flows
        .iter()
        .map(|flow| of_flow(flow, real_time))
        .sum();
    match needed <= available() {
        true => Ok(()),
        false => Err(InputError::new(format!(
            "{} flows need about {} open files, and the limit is {}; raise it with `ulimit -n`, or run fewer flows",
            scenario.flows.len(),
            needed + RESERVED,
            limit()
        ))),
    }
}

fn of_flow(flow: &Flow, real_time: bool) -> u64 {
    let files = flow.traffic.descriptors(real_time);
    files + u64::from(flow.pcap) * CAPTURES + u64::from(real_time) * REAL_TIME
}
