//! A flow that another of its group sends and receives. It has a folder, but no ends of its own.

use std::net::SocketAddr;
use std::sync::Arc;

use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::{Datagram, Endpoint};
use rtpbed_common::record::{FlowInfo, Journal, Status};

use super::{Ends, FlowSetup, Hosts, Launcher, Starter, Traffic};
use crate::Result;

#[derive(Debug)]
pub(crate) struct Carried(pub(crate) Arc<dyn Traffic>);

impl Traffic for Carried {
    fn describe(&self, info: &mut FlowInfo) {
        self.0.describe(info);
    }

    fn descriptors(&self, real_time: bool) -> u64 {
        // Its share of the target, the reports on it, and the comparison of clocks.
        self.0.descriptors(real_time) + 5
    }

    fn prepare(&self, _setup: FlowSetup, _peer: SocketAddr) -> Result<Starter<'_>> {
        Ok(Box::new(|_| {
            Ok(Ends::new(Absent::default(), Absent::default()))
        }))
    }

    fn open(&self, _setup: FlowSetup, _hosts: &mut Hosts<'_>) -> Result<Launcher<'_>> {
        Ok(Box::new(|_, _, _| Ok(())))
    }
}

/// Keeps the flow's place among a simulation's hosts.
#[derive(Default)]
struct Absent(Journal);

impl Endpoint for Absent {
    fn handle_datagram(&mut self, _now: Timestamp, _arrival: Timestamp, _datagram: Datagram) {}

    fn poll_transmit(&mut self, _now: Timestamp) -> Option<Datagram> {
        None
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        None
    }

    fn close(&mut self, _now: Timestamp) {}

    fn is_finished(&self) -> bool {
        true
    }

    fn journal(&mut self) -> &mut Journal {
        &mut self.0
    }

    fn report(&self, _status: &mut Status) {}
}
