//! The link model in virtual time, against the specifications' formulas.

mod impairments;
mod input;
mod links;
mod queues;
#[path = "../support/mod.rs"]
mod support;
mod traces;
mod wifi;

use rtpbed_common::record::tables::LinkSample;
use rtpbed_common::{Seed, Timestamp};
use rtpbed_netem::Network;
use rtpbed_netem::probe::{self, Record, Stream};

/// What becomes of one stream a flow, and the rows of `link.csv`.
fn run_all(scenario: &str, streams: &[Stream]) -> (Vec<Record>, Vec<LinkSample>) {
    let start = Timestamp::from_secs(1_700_000_000);
    let mut network = Network::new(&support::topology(scenario), start, Seed(1));
    let records = probe::simulate(&mut network, start, streams);
    network.finish();
    (records, network.journal().rows())
}

/// What becomes of `stream` on a forward link with these `keys`.
fn run(keys: &str, stream: Stream) -> Record {
    run_all(&format!("[forward];{keys}"), &[stream]).0.remove(0)
}
