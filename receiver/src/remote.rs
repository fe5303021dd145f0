//! One sender as the receiver knows it: the streams from one address.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rtpbed_common::endpoint::{Datagram, Ecn};
use rtpbed_common::record::Journal;
use rtpbed_common::wire::Ssrc;
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::{DataSize, Timestamp};

use crate::return_path::ReturnPath;
use crate::stream::{Identity, Stream};

/// A sender's counts since it was first heard.
#[derive(Debug, Clone, Copy)]
pub struct Tally {
    /// Its place among all the senders that have come, from 1.
    pub number: u64,
    /// Where it now sends from.
    pub address: SocketAddr,
    /// When it was first heard.
    pub since: Timestamp,
    /// When it was forgotten, after its goodbye or a silence.
    pub until: Option<Timestamp>,
    /// The RTP packets that have arrived.
    pub packets: u64,
    /// Their payload.
    pub payload: DataSize,
    /// Packets expected less packets received (RFC 3550, section 6.4.1).
    pub lost: i64,
    /// The interarrival jitter of the stream that was heard last.
    pub jitter: Duration,
    /// The feedback packets that its return path had no room for.
    withheld: u64,
}

impl Tally {
    /// What makes this sender's figures doubtful, if anything does.
    pub fn problem(&self) -> Option<String> {
        withholding(self.withheld)
    }
}

/// The problem of `count` feedback packets that were held back.
pub(crate) fn withholding(count: u64) -> Option<String> {
    (count > 0).then(|| {
        format!(
            "feedback packets were not sent ({count} in all), since more would have gone to a sender than came from it"
        )
    })
}

/// An RTP packet as it came.
#[derive(Debug)]
pub(crate) struct Arrived {
    pub(crate) peer: SocketAddr,
    pub(crate) arrival: Timestamp,
    pub(crate) ecn: Ecn,
    /// The whole UDP payload.
    pub(crate) size: DataSize,
    pub(crate) packet: RtpPacket,
}

#[derive(Debug)]
pub(crate) struct Remote {
    pub(crate) streams: BTreeMap<Ssrc, Stream>,
    pub(crate) path: ReturnPath,
    pub(crate) tally: Tally,
    /// A copy of the tally for another thread.
    pub(crate) watched: Option<Arc<Mutex<Tally>>>,
    /// Its records, if they are kept apart from other senders'.
    pub(crate) journal: Option<Journal>,
}

impl Remote {
    pub(crate) fn new(number: u64, address: SocketAddr, since: Timestamp) -> Self {
        Self {
            streams: BTreeMap::new(),
            path: ReturnPath::new(address),
            tally: Tally {
                number,
                address,
                since,
                until: None,
                packets: 0,
                payload: DataSize::ZERO,
                lost: 0,
                jitter: Duration::ZERO,
                withheld: 0,
            },
            watched: None,
            journal: None,
        }
    }

    /// Gives a packet to its stream, and tells when something is then due. `None`: it has no stream here.
    pub(crate) fn on_rtp(&mut self, arrived: &Arrived, shared: &mut Journal) -> Option<Timestamp> {
        let (packet, arrival) = (&arrived.packet, arrived.arrival);
        let stream = match self.streams.get_mut(&packet.ssrc) {
            Some(stream) => stream,
            None => {
                let mut streams = self.streams.values_mut();
                streams.find(|stream| stream.is_repaired_by(packet.ssrc))?
            }
        };
        let (journal, lost_before) = (self.journal.as_mut().unwrap_or(shared), stream.lost());
        let transport_wide = stream.on_packet(arrival, arrived.ecn, packet, journal);
        let mut due = stream.next_deadline();
        self.path.earn(arrived.size);
        self.tally.packets += 1;
        self.tally.payload += DataSize::of(&packet.payload);
        self.tally.lost += stream.lost() - lost_before;
        if self.watched.is_some() {
            self.tally.jitter = stream.jitter();
        }
        // The first stream from an address reports for them all.
        if let Some(sequence) = transport_wide
            && let Some(first) = self.streams.values_mut().find(|s| s.is_answered())
        {
            first.on_transport(sequence, arrival, packet.marker);
            due = due.min(first.next_deadline());
        }
        self.publish();
        Some(due)
    }

    /// Follows the sender to another address, as when a NAT has given it a new port.
    pub(crate) fn move_to(&mut self, address: SocketAddr) {
        self.tally.address = address;
        self.path.move_to(address);
    }

    /// Closes the streams that have expired, or all with `closing`, and queues the RTCP that is due.
    ///
    /// Tells when something is next due.
    pub(crate) fn poll(
        &mut self,
        (now, closing): (Timestamp, bool),
        us: &mut Identity,
        shared: &mut Journal,
        outgoing: &mut VecDeque<Datagram>,
    ) -> Timestamp {
        let (journal, path) = (self.journal.as_mut().unwrap_or(shared), &mut self.path);
        let is_over = |_: &Ssrc, stream: &mut Stream| closing || stream.expiry() <= now;
        for (_, stream) in self.streams.extract_if(.., is_over) {
            outgoing.extend(stream.close(now, us, path, journal));
        }
        let mut due = Timestamp::NEVER;
        for stream in self.streams.values_mut() {
            if stream.next_deadline() <= now {
                outgoing
                    .extend(std::iter::from_fn(|| stream.poll(now, us, path, journal)).flatten());
            }
            due = due.min(stream.next_deadline());
        }
        if self.streams.is_empty() {
            self.tally.until = Some(now);
            self.publish();
        }
        due
    }

    /// The feedback packets that have been held back since the last call.
    pub(crate) fn take_withheld(&mut self) -> u64 {
        let count = self.path.take_withheld();
        self.tally.withheld += count;
        count
    }

    fn publish(&self) {
        if let Some(watched) = &self.watched {
            *watched.lock().unwrap_or_else(PoisonError::into_inner) = self.tally;
        }
    }
}
