//! A second socket, for peers that keep RTCP on a port of its own (RFC 3550, section 11).

use std::collections::HashSet;
use std::net::SocketAddr;

use rtpbed_common::endpoint::Datagram;
use rtpbed_common::wire::Packet;

use crate::Socket;

/// The maximum number of peers that are remembered. Past it all are forgotten, and learnt again from their next datagram.
const MAX_PEERS: usize = 4_096;

#[derive(Debug)]
pub(crate) struct RtcpSocket {
    pub(crate) socket: Socket,
    /// The addresses that send to the RTP socket, and so expect any answer from it.
    rtp_peers: HashSet<SocketAddr>,
}

impl RtcpSocket {
    pub(crate) fn new(socket: Socket) -> Self {
        let rtp_peers = HashSet::new();
        Self { socket, rtp_peers }
    }

    /// Notes that the RTP socket has heard from `peer`.
    pub(crate) fn on_rtp_peer(&mut self, peer: SocketAddr) {
        if self.rtp_peers.len() > MAX_PEERS {
            self.rtp_peers.clear();
        }
        self.rtp_peers.insert(peer);
    }

    /// Whether `datagram` is to leave from this socket.
    pub(crate) fn carries(&self, datagram: &Datagram) -> bool {
        Packet::is_rtcp(&datagram.payload) && !self.rtp_peers.contains(&datagram.peer)
    }
}
