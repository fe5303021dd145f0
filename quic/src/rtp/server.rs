//! A receiver behind any number of QUIC connections, and beside them plain RTP on the same port.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::sync::Arc;

use quinn_proto::{Event, VarInt};
use rtpbed_common::endpoint::{Datagram, Ecn, Endpoint};
use rtpbed_common::record::{Journal, Status};
use rtpbed_common::{Seed, Timestamp, earliest};

use super::congestion::{Congestion, Watch};
use super::framing::{self, Inbox};
use super::{ALPN, MTUS, code, endpoint_config, transport_config};
use crate::crypto::Identity;
use crate::{Application, Host, Peer};
use rtpbed_common::forward;

/// The maximum number of flow identifiers on one connection.
const MAX_FLOWS: usize = 16;

/// The RTP sessions of all connections: one for each flow identifier.
///
/// The receiver tells senders apart by their addresses, so each session has an alias: the address that its
/// connection came from, with a number in the place of IPv6's flow label, which no socket here gives.
#[derive(Default)]
struct Sessions {
    inbox: Inbox,
    aliases: HashMap<usize, Vec<(VarInt, SocketAddr)>>,
    routes: HashMap<SocketAddr, (usize, VarInt)>,
    count: u32,
}

impl Sessions {
    fn alias(&mut self, peer: &Peer, flow_id: VarInt) -> Option<SocketAddr> {
        let known = self.aliases.entry(peer.id).or_default();
        if let Some((_, alias)) = known.iter().find(|(id, _)| *id == flow_id) {
            return Some(*alias);
        }
        if known.len() == MAX_FLOWS {
            return None;
        }
        let address = peer.connection.remote_address();
        let ip = match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        self.count = self.count.checked_add(1).unwrap_or(1);
        let alias = SocketAddrV6::new(ip, address.port(), self.count, 0).into();
        known.push((flow_id, alias));
        self.routes.insert(alias, (peer.id, flow_id));
        Some(alias)
    }
}

fn is_alias(address: SocketAddr) -> bool {
    matches!(address, SocketAddr::V6(address) if address.flowinfo() != 0)
}

impl Application for Sessions {
    fn on_event(&mut self, now: Timestamp, peer: &mut Peer, event: Event) {
        self.inbox.on_event(now, peer, event);
    }

    fn on_drained(&mut self, peer: &Peer) {
        self.inbox.on_drained(peer);
        for (_, alias) in self.aliases.remove(&peer.id).unwrap_or_default() {
            self.routes.remove(&alias);
        }
    }
}

/// Gives a receiver what comes over QUIC, and carries its RTCP back.
pub struct Server<'a> {
    receiver: Box<dyn Endpoint + 'a>,
    host: Host,
    sessions: Sessions,
    takes_plain_rtp: bool,
    ignored: u64,
    /// Whether the connections have been closed, after the receiver's last word.
    closed: bool,
}

impl<'a> Server<'a> {
    /// Puts `receiver` behind a server with this `identity`.
    pub fn new(
        receiver: Box<dyn Endpoint + 'a>,
        identity: &Identity,
        start: Timestamp,
        seed: Seed,
    ) -> crate::Result<Self> {
        let mut transport = transport_config(*MTUS.start());
        // Feedback is never more than the media that it is about, and must not wait.
        transport.congestion_controller_factory(Watch::new(Congestion::Open));
        let mut config = identity.server(ALPN)?;
        config.transport_config(Arc::new(transport));
        let (endpoint, seed) = (endpoint_config()?, seed.derive("server"));
        Ok(Self {
            receiver,
            host: Host::with_config(endpoint, Some(config), Ecn::NotEct, start, seed),
            sessions: Sessions::default(),
            takes_plain_rtp: false,
            ignored: 0,
            closed: false,
        })
    }

    /// Readies it for a port that anyone can reach, on which plain RTP may come too.
    pub fn public(mut self, takes_plain_rtp: bool) -> Self {
        (self.host.public, self.takes_plain_rtp) = (true, takes_plain_rtp);
        self
    }
}

impl Endpoint for Server<'_> {
    forward!(receiver: close, journal);

    fn handle_datagram(&mut self, now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        // The first byte of RTP and RTCP is never QUIC's (RFC 9443).
        if self.takes_plain_rtp && matches!(datagram.payload.first(), Some(128..=191)) {
            return self.receiver.handle_datagram(now, arrival, datagram);
        }
        let ecn = datagram.ecn;
        self.ignored += u64::from(!self.host.handle_datagram(now, datagram));
        self.host.dispatch(now, &mut self.sessions);
        while let Some((id, flow_id, payload)) = self.sessions.inbox.packets.pop_front() {
            let Some(connection) = self.host.peer(id) else {
                continue;
            };
            match self.sessions.alias(connection, flow_id) {
                Some(peer) => {
                    self.receiver
                        .handle_datagram(now, arrival, Datagram { peer, ecn, payload })
                }
                None => connection.close_with(now, code::UNKNOWN_FLOW_ID),
            }
        }
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        while let Some(datagram) = self.receiver.poll_transmit(now) {
            if !is_alias(datagram.peer) {
                return Some(datagram);
            }
            if let Some(&(id, flow_id)) = self.sessions.routes.get(&datagram.peer)
                && let Some(peer) = self.host.peer(id)
                && !peer.connection.is_closed()
            {
                framing::send_alone(&mut peer.connection, flow_id, &datagram.payload);
                if let Some(datagram) = self.host.poll_transmit(now, &mut self.sessions) {
                    return Some(datagram);
                }
            }
        }
        let datagram = self.host.poll_transmit(now, &mut self.sessions);
        if datagram.is_some() || self.closed || !self.receiver.is_finished() {
            return datagram;
        }
        self.closed = true;
        for id in Vec::from_iter(self.host.peers().map(|peer| peer.id)) {
            self.host.peer(id)?.close(now);
        }
        self.host.poll_transmit(now, &mut self.sessions)
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        earliest([self.receiver.next_deadline(), self.host.next_deadline()])
    }

    fn is_finished(&self) -> bool {
        self.closed
    }

    fn report(&self, status: &mut Status) {
        self.receiver.report(status);
        status.ignored_datagrams += self.ignored;
    }
}
