//! The interface between a core, which does no I/O, and whatever carries its packets.

use std::net::SocketAddr;

use bytes::Bytes;

use crate::record::{Journal, Status};
use crate::{DataSize, Timestamp};

/// The two ECN bits of an IP header (RFC 3168, section 5).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Ecn {
    /// The sender does not use ECN.
    #[default]
    NotEct = 0,
    /// ECN-capable, and L4S (RFC 9331).
    Ect1 = 1,
    /// ECN-capable, classic.
    Ect0 = 2,
    /// Marked by a congested queue.
    Ce = 3,
}

impl Ecn {
    /// The codepoint in the low two bits of `bits`.
    #[doc(hidden)]
    pub fn from_bits(bits: u8) -> Self {
        [Self::NotEct, Self::Ect1, Self::Ect0, Self::Ce][usize::from(bits & 3)]
    }
}

crate::keywords! {
    /// How a flow uses ECN.
    pub enum EcnMode {
        /// Not at all.
        Off = "off",
        /// With ECT(0) (RFC 3168).
        Classic = "classic",
        /// With ECT(1) (RFC 9331).
        L4s = "l4s",
    }
}

impl EcnMode {
    /// The bits on the flow's packets.
    pub fn codepoint(self) -> Ecn {
        match self {
            Self::Off => Ecn::NotEct,
            Self::Classic => Ecn::Ect0,
            Self::L4s => Ecn::Ect1,
        }
    }
}

/// A UDP datagram, coming or going.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Datagram {
    /// The other end: where it came from, or where it goes.
    pub peer: SocketAddr,
    /// Its ECN bits.
    pub ecn: Ecn,
    /// The UDP payload.
    pub payload: Bytes,
}

impl Datagram {
    /// A datagram without ECN.
    pub fn plain(peer: SocketAddr, payload: Bytes) -> Self {
        let ecn = Ecn::NotEct;
        Self { peer, ecn, payload }
    }

    /// Its size with the UDP and IP headers, which is what a link's rate counts.
    pub fn ip_size(&self) -> DataSize {
        DataSize::of(&self.payload) + udp_ip_overhead(self.peer)
    }
}

/// The size of the UDP and IP headers on a datagram to or from `peer`.
pub fn udp_ip_overhead(peer: SocketAddr) -> DataSize {
    let ipv4 = peer.ip().to_canonical().is_ipv4();
    DataSize::from_bytes(if ipv4 { 28 } else { 48 })
}

/// When a datagram left.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Departure {
    /// When it was handed to the socket.
    pub handed: Timestamp,
    /// When it had passed the host's own stack and came to the device's queue, or else the same.
    pub left: Timestamp,
}

/// A state machine behind one UDP socket. The same one runs on real sockets and in virtual time.
///
/// After any call that takes `&mut self`, the caller repeats [`Endpoint::poll_transmit`] until it gives
/// `None`, and does so again at [`Endpoint::next_deadline`].
pub trait Endpoint: Send {
    /// Takes a datagram that reached the host at `arrival` and is being read at `now`.
    fn handle_datagram(&mut self, now: Timestamp, arrival: Timestamp, datagram: Datagram);

    /// Does whatever is due at `now`, and gives a datagram that must leave at once, if there is one.
    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram>;

    /// Tells when the datagram that it last gave left. A caller need not tell.
    fn on_departure(&mut self, _departure: Departure) {}

    /// When something next falls due.
    fn next_deadline(&self) -> Option<Timestamp>;

    /// Asks the endpoint to say goodbye and finish.
    fn close(&mut self, now: Timestamp);

    /// Whether the endpoint has nothing more to send or record.
    fn is_finished(&self) -> bool;

    /// What the endpoint has recorded, for the caller to drain.
    fn journal(&mut self) -> &mut Journal;

    /// Adds what the endpoint knows to the report that it makes on itself.
    fn report(&self, status: &mut Status);
}
