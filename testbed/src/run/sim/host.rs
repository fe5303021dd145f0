//! One end of a flow in virtual time.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::{Datagram, Endpoint};
use rtpbed_common::record::RecordSink;
use rtpbed_netem::{End, Packet};

/// The address that every core sees its peer at. No packet is ever sent to it.
pub(super) const PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5004);

/// Packets, each with the time at which it enters or leaves the network.
pub(super) type PacketQueue = VecDeque<(Timestamp, Packet)>;

pub(super) struct Host {
    pub(super) core: Box<dyn Endpoint>,
    pub(super) records: Box<dyn RecordSink>,
    pub(super) finished: Option<Timestamp>,
    flow: usize,
    /// The end that it sends to.
    to: End,
    /// When the core next has something to do.
    deadline: Timestamp,
    /// What arrives in this step, in order of time.
    inbox: Vec<(Timestamp, Packet)>,
}

impl Host {
    pub(super) fn new(
        core: Box<dyn Endpoint>,
        records: Box<dyn RecordSink>,
        flow: usize,
        to: End,
    ) -> Self {
        Self {
            core,
            records,
            finished: None,
            flow,
            to,
            deadline: Timestamp::NEVER,
            inbox: Vec::new(),
        }
    }

    /// When it next has something to do or to take.
    pub(super) fn next_event(&self) -> Timestamp {
        self.inbox
            .first()
            .map_or(self.deadline, |(arrival, _)| self.deadline.min(*arrival))
    }

    /// Keeps a packet until its `arrival`. All of a host's packets come out of one link, and so in order.
    pub(super) fn post(&mut self, arrival: Timestamp, packet: Packet) {
        debug_assert!(self.inbox.last().is_none_or(|(last, _)| *last <= arrival));
        self.inbox.push((arrival, packet));
    }

    /// Takes what was posted, and does all that falls due up to `until`.
    pub(super) fn run(&mut self, until: Timestamp, sent: &mut PacketQueue) {
        let mut inbox = std::mem::take(&mut self.inbox);
        for (arrival, packet) in inbox.drain(..) {
            self.deliver(arrival, packet, sent);
        }
        self.inbox = inbox;
        while self.deadline <= until {
            self.serve(self.deadline, sent);
        }
    }

    /// Takes a packet, after all that falls due before its `arrival`.
    fn deliver(&mut self, arrival: Timestamp, packet: Packet, sent: &mut PacketQueue) {
        while self.deadline < arrival {
            self.serve(self.deadline, sent);
        }
        if self.finished.is_none() {
            let datagram = Datagram {
                peer: PEER,
                ecn: packet.ecn,
                payload: packet.data,
            };
            self.core.handle_datagram(arrival, arrival, datagram);
            self.serve(arrival, sent);
        }
    }

    /// Sends what is ready at `now`, and notes when there will be more to do.
    pub(super) fn serve(&mut self, now: Timestamp, sent: &mut PacketQueue) {
        while let Some(datagram) = self.core.poll_transmit(now) {
            sent.push_back((now, Packet::new(self.flow, self.to, datagram)));
        }
        if self.core.is_finished() {
            self.finished.get_or_insert(now);
        }
        let due = self
            .core
            .next_deadline()
            .filter(|_| self.finished.is_none());
        // A deadline in the past would make the host's clock run backwards.
        self.deadline = due.map_or(Timestamp::NEVER, |due| due.max(now));
    }
}
