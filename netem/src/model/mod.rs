//! The link model: state machines that take packets and the time, and do no I/O.

mod lane;
mod ledger;
mod link;
mod medium;
mod network;
mod policer;
mod queue;
mod wire;

use bytes::Bytes;
use rtpbed_common::DataSize;
use rtpbed_common::endpoint::{Datagram, Ecn};

use crate::End;
pub(crate) use ledger::Content;
pub use network::Network;
pub(crate) use network::SAMPLE_INTERVAL;

/// A packet on its way.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet {
    /// The index of its flow.
    pub flow: usize,
    /// The end that it is going to.
    pub to: End,
    /// Its size as an IP packet.
    pub size: DataSize,
    /// Its ECN bits.
    pub ecn: Ecn,
    /// What it carries.
    pub data: Bytes,
}

impl Packet {
    /// `datagram`, on its way to the end `to` of `flow`.
    pub fn new(flow: usize, to: End, datagram: Datagram) -> Self {
        Self {
            flow,
            to,
            size: datagram.ip_size(),
            ecn: datagram.ecn,
            data: datagram.payload,
        }
    }
}

/// A packet inside the network. It stands in for the packet itself.
#[derive(Debug, Clone)]
struct Transit {
    packet: Packet,
    content: Content,
    /// What tells its transport flow from others: a hash of its 5-tuple.
    tuple: u64,
    /// The index of the path that it takes.
    path: u32,
    /// The number of links that it has entered.
    entered: u32,
}

impl std::ops::Deref for Transit {
    type Target = Packet;
    fn deref(&self) -> &Packet {
        &self.packet
    }
}

impl std::ops::DerefMut for Transit {
    fn deref_mut(&mut self) -> &mut Packet {
        &mut self.packet
    }
}

/// Why a link did not deliver a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum DropCause {
    Queue,
    LossModel,
}

/// What has become of a link's packets.
#[derive(Debug, Default)]
struct Counters {
    sent_bytes: DataSize,
    sent_packets: u64,
    /// The part of `sent_bytes` that the loss model spared.
    delivered_bytes: DataSize,
    queue_drops: u64,
    random_losses: u64,
    marks: u64,
    /// The packets that were dropped since the network last asked.
    dropped: Vec<(DropCause, Transit)>,
    /// The duplicates that were made since then.
    copies: Vec<Transit>,
}

impl Counters {
    fn drop_packet(&mut self, cause: DropCause, packet: Transit) {
        match cause {
            DropCause::Queue => self.queue_drops += 1,
            DropCause::LossModel => self.random_losses += 1,
        }
        self.dropped.push((cause, packet));
    }
}
