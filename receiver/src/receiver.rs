//! The receiver's state machine: it tells senders from strangers, and gives each datagram to its stream.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

use rand::RngExt;
use rtpbed_common::endpoint::{Datagram, Ecn, Endpoint};
use rtpbed_common::record::{Journal, RECEIVED_LOG, Status};
use rtpbed_common::wire::rtcp::{self, Message};
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::wishes::Wishes;
use rtpbed_common::wire::{Packet, Ssrc};
use rtpbed_common::{Seed, Timestamp};

use crate::stream::{Identity, Stream};

const MAX_STREAMS: usize = 1_024;
const MAX_ON_PROBATION: usize = 256;
/// How near in sequence a second packet must be to show that the first was RTP.
const PROBATION_SPAN: u16 = 1_000;

type Key = (SocketAddr, Ssrc);

/// The first packet of what may be a stream. Much junk parses as RTP, but does not come in sequence.
#[derive(Debug)]
struct Candidate {
    key: Key,
    arrival: Timestamp,
    ecn: Ecn,
    packet: RtpPacket,
}

/// Receives any number of RTP streams on one socket.
///
/// A stream counts from its first packet once a second one, or a canonical name, has confirmed it
/// (RFC 3550, section 6.2.1).
#[derive(Debug)]
pub struct Receiver {
    identity: Identity,
    defaults: Wishes,
    streams: BTreeMap<Key, Stream>,
    probation: VecDeque<Candidate>,
    outgoing: VecDeque<Datagram>,
    /// No stream has anything due before this.
    due: Timestamp,
    ignored: u64,
    turned_away: u64,
    closed: bool,
    journal: Journal,
}

impl Receiver {
    /// A receiver that follows `defaults` wherever a sender states no wish of its own.
    pub fn new(defaults: Wishes, seed: Seed) -> Self {
        let mut rng = seed.rng("receiver");
        let (ssrc, cname) = (Ssrc(rng.random()), rtcp::random_cname(&mut rng));
        Self {
            identity: Identity { ssrc, cname, rng },
            defaults,
            streams: BTreeMap::new(),
            probation: VecDeque::new(),
            outgoing: VecDeque::new(),
            due: Timestamp::NEVER,
            ignored: 0,
            turned_away: 0,
            closed: false,
            journal: Journal::with_file(RECEIVED_LOG),
        }
    }

    /// The streams from one address.
    fn streams_of(&mut self, peer: SocketAddr) -> impl Iterator<Item = (&Key, &mut Stream)> {
        self.streams
            .range_mut((peer, Ssrc(0))..=(peer, Ssrc(u32::MAX)))
    }

    fn on_rtp(&mut self, candidate: Candidate) {
        let key @ (peer, ssrc) = candidate.key;
        if self.streams.contains_key(&key) {
            return self.deliver(key, &candidate);
        }
        let repaired = self
            .streams_of(peer)
            .find(|(_, stream)| stream.is_repaired_by(ssrc));
        if let Some((&key, _)) = repaired {
            return self.deliver(key, &candidate);
        }
        let follows = |first: &Candidate| {
            let step = candidate
                .packet
                .sequence
                .0
                .wrapping_sub(first.packet.sequence.0) as i16;
            first.key == key && (1..=PROBATION_SPAN).contains(&step.unsigned_abs())
        };
        if self.probation.iter().any(follows) {
            self.admit(key, candidate.arrival);
            return self.deliver(key, &candidate);
        }
        if self.probation.len() == MAX_ON_PROBATION {
            self.probation.pop_front();
            self.ignored += 1;
        }
        self.probation.push_back(candidate);
    }

    fn deliver(
        &mut self,
        key: Key,
        Candidate {
            arrival,
            ecn,
            packet,
            ..
        }: &Candidate,
    ) {
        let Some(stream) = self.streams.get_mut(&key) else {
            self.turned_away += 1;
            return;
        };
        let transport_wide = stream.on_packet(*arrival, *ecn, packet, &mut self.journal);
        let mut due = stream.next_deadline();
        // The first stream from an address reports for them all.
        if let Some(sequence) = transport_wide
            && let Some((_, first)) = self
                .streams_of(key.0)
                .find(|(_, stream)| stream.is_answered())
        {
            first.on_transport(sequence, *arrival, packet.marker);
            due = due.min(first.next_deadline());
        }
        self.due = self.due.min(due);
    }

    fn on_rtcp(&mut self, peer: SocketAddr, arrival: Timestamp, messages: &[Message]) {
        let named = |message: &Message| match message {
            Message::Cname(ssrc, _) => Some(*ssrc),
            _ => None,
        };
        if let Some(ssrc) = messages.iter().find_map(named) {
            self.admit((peer, ssrc), arrival);
        }
        for message in messages {
            let ssrc = match message {
                Message::SenderReport(report) => report.ssrc,
                Message::Wishes(ssrc, _) | Message::Bye(ssrc) => *ssrc,
                _ => continue,
            };
            if let Some(stream) = self.streams.get_mut(&(peer, ssrc)) {
                stream.on_message(arrival, message, self.defaults);
                self.due = self.due.min(stream.next_deadline());
            }
        }
    }

    /// Starts a stream, if it is new and there is room, with the packets that waited for it.
    fn admit(&mut self, key: Key, now: Timestamp) {
        if self.streams.contains_key(&key) || self.streams.len() == MAX_STREAMS {
            return;
        }
        let stream = Stream::new(key.0, key.1, self.defaults, now);
        self.due = self.due.min(stream.next_deadline());
        self.streams.insert(key, stream);
        let held: VecDeque<_>;
        (held, self.probation) = std::mem::take(&mut self.probation)
            .into_iter()
            .partition(|held| held.key == key);
        held.iter()
            .for_each(|candidate| self.deliver(key, candidate));
    }

    fn poll_streams(&mut self, now: Timestamp) {
        let (identity, journal) = (&mut self.identity, &mut self.journal);
        for (_, stream) in self
            .streams
            .extract_if(.., |_, stream| stream.expiry() <= now)
        {
            stream.close(now, identity, journal);
        }
        self.due = Timestamp::NEVER;
        for stream in self.streams.values_mut() {
            if stream.next_deadline() <= now {
                self.outgoing
                    .extend(std::iter::from_fn(|| stream.poll(now, identity, journal)));
            }
            self.due = self.due.min(stream.next_deadline());
        }
    }
}

impl Endpoint for Receiver {
    fn handle_datagram(&mut self, _now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        let Datagram { peer, ecn, payload } = datagram;
        match Packet::parse(payload) {
            _ if self.closed => {}
            Ok(Packet::Rtp(packet)) => self.on_rtp(Candidate {
                key: (peer, packet.ssrc),
                arrival,
                ecn,
                packet,
            }),
            Ok(Packet::Rtcp(messages)) => self.on_rtcp(peer, arrival, &messages),
            Err(_) => self.ignored += 1,
        }
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        if self.due <= now {
            self.poll_streams(now);
        }
        self.outgoing.pop_front()
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        Some(self.due).filter(|due| *due != Timestamp::NEVER)
    }

    fn close(&mut self, now: Timestamp) {
        self.closed = true;
        self.due = Timestamp::NEVER;
        for stream in std::mem::take(&mut self.streams).into_values() {
            self.outgoing
                .extend(stream.close(now, &mut self.identity, &mut self.journal));
        }
    }

    fn is_finished(&self) -> bool {
        self.closed && self.outgoing.is_empty()
    }

    fn journal(&mut self) -> &mut Journal {
        &mut self.journal
    }

    fn report(&self, status: &mut Status) {
        status.ignored_datagrams = self.ignored + self.probation.len() as u64;
        if self.turned_away > 0 {
            let count = self.turned_away;
            status.problems.push(format!(
                "{count} packets were not logged, since {MAX_STREAMS} streams were open"
            ));
        }
    }
}
