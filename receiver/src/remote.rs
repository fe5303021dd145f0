//! One sender as the receiver knows it: the streams from one address.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use rtpbed_common::endpoint::{Datagram, Ecn};
use rtpbed_common::record::Journal;
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::{Sequence, Ssrc};
use rtpbed_common::{DataSize, Timestamp};

use crate::bundle::Bundle;
use crate::return_path::{ReturnPath, RtcpRoute};
use crate::stream::{Identity, Stream};
use crate::transport_id::TransportId;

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
    /// Whether it seems to misread our `num_reports`.
    pub(crate) misreads: bool,
}

impl Tally {
    /// What makes this sender's figures doubtful, if anything does.
    pub fn problem(&self) -> Option<String> {
        withholding(self.withheld).or(misreading(self.misreads))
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

/// The problem of a sender that `misreads` our feedback, if it does.
pub(crate) fn misreading(misreads: bool) -> Option<String> {
    misreads.then(|| {
        "a sender with SSRC 100 and no RTCP looks like Ericsson's scream_bw_test_tx, which reads RFC 8888's \
         num_reports as n-1 and cannot adapt to feedback written as n; set num_reports=n-1".to_owned()
    })
}

/// An RTP packet as it came.
#[derive(Debug, Clone)]
pub(crate) struct Arrived {
    pub(crate) peer: SocketAddr,
    pub(crate) arrival: Timestamp,
    pub(crate) ecn: Ecn,
    /// The whole UDP payload.
    pub(crate) datagram: Bytes,
    pub(crate) packet: RtpPacket,
}

#[derive(Debug)]
pub(crate) struct Remote {
    pub(crate) streams: BTreeMap<Ssrc, Stream>,
    /// Present if its streams are a group.
    pub(crate) bundle: Option<Bundle>,
    pub(crate) path: ReturnPath,
    route: RtcpRoute,
    /// Where its RTCP last came from.
    pub(crate) rtcp_source: Option<SocketAddr>,
    pub(crate) transport_id: TransportId,
    pub(crate) tally: Tally,
    /// A copy of the tally for another thread.
    pub(crate) watched: Option<Arc<Mutex<Tally>>>,
    /// Its records, if they are kept apart from other senders'.
    pub(crate) journal: Option<Journal>,
}

impl Remote {
    pub(crate) fn new(
        number: u64,
        address: SocketAddr,
        since: Timestamp,
        route: RtcpRoute,
        twcc_id: Option<u8>,
    ) -> Self {
        Self {
            streams: BTreeMap::new(),
            bundle: None,
            path: ReturnPath::new(route.address(address, None)),
            route,
            rtcp_source: None,
            transport_id: TransportId::new(twcc_id),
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
                misreads: false,
            },
            watched: None,
            journal: None,
        }
    }

    /// Gives a packet to its stream, and tells when something is then due. `None`: it has no stream here.
    pub(crate) fn on_rtp(&mut self, arrived: &Arrived, shared: &mut Journal) -> Option<Timestamp> {
        let (packet, arrival) = (&arrived.packet, arrived.arrival);
        // Probes on the retransmission SSRC may have come before any media, and made it a stream of its own.
        let repaired = self
            .streams
            .iter()
            .find(|(_, stream)| stream.has_side_stream(packet.ssrc));
        let owner = repaired.map_or(packet.ssrc, |(ssrc, _)| *ssrc);
        let stream = self.streams.get_mut(&owner)?;
        let journal = self
            .journal
            .as_mut()
            .unwrap_or(shared)
            .member(stream.member);
        let lost_before = stream.lost();
        let earlier = self.transport_id.learn(arrival, packet, stream.is_ours());
        let transport_wide = self.transport_id.number(packet);
        let restart = stream.on_packet(
            arrived,
            transport_wide.is_some() || self.bundle.is_some(),
            journal,
        );
        self.tally.misreads |= stream.misreads_feedback();
        let mut due = stream.next_deadline();
        self.path.earn(DataSize::of(&arrived.datagram));
        self.tally.packets += 1;
        self.tally.payload += DataSize::of(&packet.payload);
        self.tally.lost += stream.lost() - lost_before;
        if self.watched.is_some() {
            self.tally.jitter = stream.jitter();
        }
        if let Some(earlier) = earlier {
            self.streams
                .values_mut()
                .for_each(|stream| stream.reporter.forget_media());
            for (sequence, arrival) in earlier {
                self.on_transport(sequence, arrival, false);
            }
        }
        if let Some(first) = restart
            && let Some(sequence) = self.transport_id.number(&first.packet)
        {
            self.streams
                .values_mut()
                .for_each(|stream| stream.reporter.forget_transport());
            self.on_transport(sequence, first.arrival, false);
        }
        if let Some(bundle) = &mut self.bundle {
            bundle.on_packet(arrived, transport_wide);
            due = due.min(bundle.next_deadline());
        } else if let Some(sequence) = transport_wide {
            due = due.min(self.on_transport(sequence, arrival, packet.marker));
        }
        self.publish();
        Some(due)
    }

    /// Gives a transport-wide number to the one stream that reports for them all, and tells when that is next due.
    fn on_transport(&mut self, sequence: Sequence, arrival: Timestamp, marker: bool) -> Timestamp {
        // A sender that restarts under a new SSRC would not take feedback about its old one.
        for stream in self
            .streams
            .values_mut()
            .filter(|stream| stream.is_silent(arrival))
        {
            stream.reporter.forget_transport();
        }
        let answered = self
            .streams
            .values_mut()
            .filter(|stream| stream.is_answered() && !stream.is_silent(arrival));
        let Some(stream) = answered.min_by_key(|stream| !stream.reporter.has_transport()) else {
            return Timestamp::NEVER;
        };
        stream.reporter.on_transport(sequence, arrival, marker);
        stream.next_deadline()
    }

    /// Whether `ssrc` is one of its streams, or a side stream of one.
    pub(crate) fn has_source(&self, ssrc: Ssrc) -> bool {
        self.streams.contains_key(&ssrc)
            || self
                .streams
                .values()
                .any(|stream| stream.has_side_stream(ssrc))
    }

    /// Takes note of RTCP of `size` from `source`, which is a port of its host.
    pub(crate) fn on_rtcp(&mut self, source: SocketAddr, size: DataSize) {
        self.rtcp_source = Some(source);
        self.tally.misreads = false;
        self.path.set_port(
            self.route
                .address(self.tally.address, self.rtcp_source)
                .port(),
        );
        self.path.earn(size);
    }

    /// Follows the sender to another address, as when a NAT has given it a new port.
    pub(crate) fn move_to(&mut self, address: SocketAddr) {
        let old = std::mem::replace(&mut self.tally.address, address);
        // One that has sent only RTCP so far has not moved: its RTP has a port of its own.
        if self.tally.packets > 0 {
            self.rtcp_source = (self.rtcp_source == Some(old)).then_some(address);
            self.path
                .move_to(self.route.address(address, self.rtcp_source));
        }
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
            let journal = journal.member(stream.member);
            outgoing.extend(stream.close(now, us, path, journal));
        }
        let mut due = Timestamp::NEVER;
        for stream in self.streams.values_mut() {
            if stream.next_deadline() <= now {
                let journal = journal.member(stream.member);
                outgoing
                    .extend(std::iter::from_fn(|| stream.poll(now, us, path, journal)).flatten());
            }
            due = due.min(stream.next_deadline());
        }
        if let Some(bundle) = self.bundle.as_mut().filter(|_| !closing) {
            outgoing
                .extend(std::iter::from_fn(|| bundle.poll(now, us.ssrc, path, journal)).flatten());
            due = due.min(bundle.next_deadline());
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
