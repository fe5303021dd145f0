//! The values of flags, one on each line. Those that are `KEY=VALUE` shape a flow and its link, which then run briefly.
#![no_main]

use rtpbed_analysis::Watermarks;
use rtpbed_common::endpoint::{Datagram, Endpoint};
use rtpbed_common::settings::{Settings, Tree, Value};
use rtpbed_common::{ClockError, Seed, earliest};
use rtpbed_fuzz::{PEER, START, confined, sender, sender_config, topology, transmits};
use rtpbed_netem::{End, Network, Packet, Topology};
use rtpbed_quic::crypto;
use rtpbed_receiver::Receiver;

/// The turns and packets after which a run is ended.
const BUDGET: usize = 1_500;

fn run(mut ends: [Box<dyn Endpoint>; 2], topology: &Topology) -> Option<()> {
    let (mut network, mut now) = (Network::new(topology, START, Seed(1)), START);
    let mut budget = BUDGET;
    loop {
        while let Some((_, Packet { to, ecn, data, .. })) = network.poll(now) {
            let datagram = Datagram {
                peer: PEER,
                ecn,
                payload: data,
            };
            ends[to as usize].handle_datagram(now, now, datagram);
        }
        for (end, to) in ends.iter_mut().zip([End::Sink, End::Source]) {
            for datagram in transmits(&mut **end, now) {
                budget = budget.checked_sub(1)?;
                network.send(now, Packet::new(0, to, datagram));
            }
        }
        let [near, far] = ends.each_ref().map(|end| end.next_deadline());
        now = now.max(earliest([near, far, network.next_deadline()])?);
        budget = budget.checked_sub(1)?;
    }
}

rtpbed_fuzz::text_mutator!();

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (text, mut tree) = (confined(data), Tree::default());
    // No plug-in is started, and no file is read.
    let names_outside = |line: &&str| {
        line.contains("exec:")
            || line
                .split('=')
                .next()
                .is_some_and(|key| key.contains("trace"))
    };
    for line in String::from_utf8_lossy(&text)
        .lines()
        .filter(|line| !names_outside(line))
    {
        let _ = (Watermarks::parse(line), line.parse::<crypto::Fingerprint>());
        let _ = tree.assign(line);
    }
    let read = Settings::read(&tree, |settings| {
        Ok((
            topology(settings)?,
            sender_config(settings)?,
            ClockError::read(settings)?,
        ))
    });
    if let Ok(((topology, config, clock), _)) = read {
        let sender = sender(&config);
        let receiver = clock.apply(Receiver::new(sender.announce()[0].params, Seed(1)), START);
        run([Box::new(sender), receiver], &topology);
    }
});
