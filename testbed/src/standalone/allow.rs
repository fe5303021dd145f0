//! `recv --allow`: datagrams from anywhere else are counted, and neither read nor answered.

use ipnet::IpNet;
use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::{Datagram, Endpoint};
use rtpbed_common::record::{Journal, Status};

use rtpbed_common::forward;

/// An endpoint that hears only some networks.
pub struct Allowed<'a> {
    endpoint: Box<dyn Endpoint + 'a>,
    networks: &'a [IpNet],
    refused: u64,
}

impl<'a> Allowed<'a> {
    /// Lets only datagrams from `networks` reach `endpoint`.
    pub fn new(endpoint: Box<dyn Endpoint + 'a>, networks: &'a [IpNet]) -> Self {
        Self {
            endpoint,
            networks,
            refused: 0,
        }
    }
}

impl Endpoint for Allowed<'_> {
    forward!(endpoint: poll_transmit, next_deadline, close, is_finished, journal);

    fn handle_datagram(&mut self, now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        // A socket for both families gives an IPv4 address in IPv6's form.
        let from = datagram.peer.ip().to_canonical();
        match self.networks.iter().any(|network| network.contains(&from)) {
            true => self.endpoint.handle_datagram(now, arrival, datagram),
            false => self.refused += 1,
        }
    }

    fn report(&self, status: &mut Status) {
        self.endpoint.report(status);
        status.ignored_datagrams += self.refused;
    }
}
