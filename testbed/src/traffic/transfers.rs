//! TCP, web and QUIC cross traffic. On a link that carries only UDP, QUIC stands in for TCP.

use std::io;
use std::net::SocketAddr;

use rtpbed_common::record::FlowInfo;
use rtpbed_common::settings::Value;
use rtpbed_common::transfer::Transfers;

use super::{Ends, FlowSetup, Hosts, Launcher, Starter, Traffic, tcp};
use crate::Result;

impl Traffic for Transfers {
    fn describe(&self, info: &mut FlowInfo) {
        (info.kind, info.controller) = (self.kind, Some(self.congestion.show()));
    }

    /// With one connection. How many short transfers overlap depends on the network.
    fn descriptors(&self, real_time: bool) -> u64 {
        2 + u64::from(!self.is_endless()) + u64::from(real_time)
    }

    fn prepare(&self, setup: FlowSetup, peer: SocketAddr) -> Result<Starter<'_>> {
        Ok(Box::new(move |start| {
            let ends = rtpbed_quic::transfers::ends(self, peer, start, setup.timeline, setup.seed);
            let (source, sink) = ends.map_err(io::Error::other)?;
            Ok(Ends::new(source, sink))
        }))
    }

    fn open(&self, setup: FlowSetup, hosts: &mut Hosts<'_>) -> Result<Launcher<'_>> {
        let (runtime, clock) = (hosts.transfers.clone(), hosts.clock);
        let _inside = hosts.transfers.enter();
        if !(self.wants_tcp() && hosts.backend.has_namespaces()) {
            return hosts.open_udp(setup, |setup, peer| self.prepare(setup, peer));
        }
        let [source, sink] = hosts.sites(setup.index);
        let wired = tcp::Wired::new(self, source, &sink)?;
        Ok(Box::new(move |start, records, [sources, sinks]| {
            let (source, sink) = wired.ends(clock, start, setup.timeline, setup.seed, records)?;
            sources
                .running
                .spawn_on(source.run(sources.stopper.signal()), &runtime);
            sinks
                .running
                .spawn_on(sink.run(sinks.stopper.signal()), &runtime);
            Ok(())
        }))
    }

    fn note_without_ip(&self, link: &str) -> Option<String> {
        self.wants_tcp().then(|| {
            format!("QUIC (quinn) stands in for TCP, since the {link} link carries only UDP")
        })
    }

    fn is_greedy(&self) -> bool {
        self.is_endless()
    }
}
