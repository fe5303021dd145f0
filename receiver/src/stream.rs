//! All that the receiver keeps about one sender's stream, and the RTCP that it owes that sender.

use std::time::Duration;

use rtpbed_common::endpoint::{Datagram, Ecn};
use rtpbed_common::record::tables::{EcnCounts, Feedback};
use rtpbed_common::record::{Journal, LogLine, RECEIVED_LOG};
use rtpbed_common::wire::receiver_params::ReceiverParams;
use rtpbed_common::wire::rtcp::{self, Message};
use rtpbed_common::wire::rtp::{self, RtpPacket};
use rtpbed_common::wire::video::Codec;
use rtpbed_common::wire::{CompactNtp, Sequence, Ssrc};
use rtpbed_common::{Rng, Timestamp, earliest};

use crate::feedback::Reporter;
use crate::frames::Assembler;
use crate::key_requests::KeyRequests;
use crate::nack::Nacks;
use crate::return_path::ReturnPath;
use crate::statistics::Statistics;

/// How long a stream that has said goodbye is kept for its stragglers.
const LINGER: Duration = Duration::from_secs(2);

/// The receiver as its RTCP names it.
#[derive(Debug)]
pub(crate) struct Identity {
    pub(crate) ssrc: Ssrc,
    pub(crate) cname: String,
    pub(crate) rng: Rng,
}

#[derive(Debug)]
pub(crate) struct Stream {
    /// The silence after which it is forgotten.
    timeout: Duration,
    ssrc: Ssrc,
    params: ReceiverParams,
    /// `None` until the first RTP packet.
    statistics: Option<Statistics>,
    reporter: Reporter,
    nacks: Nacks,
    frames: Assembler,
    key_requests: KeyRequests,
    /// The packets by their ECN bits since the last report.
    ecn_counts: [u64; 4],
    /// The time in the last sender report, and when it arrived.
    sender_report: Option<(CompactNtp, Timestamp)>,
    last_heard: Timestamp,

    next_report: Timestamp,
    left: bool,
}

impl Stream {
    pub(crate) fn new(
        ssrc: Ssrc,
        params: ReceiverParams,
        reporter: Reporter,
        timeout: Duration,
        now: Timestamp,
    ) -> Self {
        Self {
            timeout,
            ssrc,
            params,
            statistics: None,
            reporter,
            nacks: Nacks::default(),
            frames: Assembler::new(ssrc),
            key_requests: KeyRequests::default(),
            ecn_counts: [0; 4],
            sender_report: None,
            last_heard: now,

            // The first packet is a compound one, as RFC 5506 asks.
            next_report: now,
            left: false,
        }
    }

    /// Whether `ssrc` is this stream's retransmissions.
    pub(crate) fn is_repaired_by(&self, ssrc: Ssrc) -> bool {
        self.params.repair_ssrc == Some(ssrc)
    }

    /// Whether a packet from another address would carry this stream on from where it was last heard.
    pub(crate) fn is_continued_by(&self, packet: &RtpPacket) -> bool {
        let follows = |statistics: &Statistics| statistics.is_continued_by(packet.sequence);
        !self.left && self.statistics.as_ref().is_some_and(follows)
    }

    pub(crate) fn lost(&self) -> i64 {
        self.statistics.as_ref().map_or(0, Statistics::lost)
    }

    pub(crate) fn jitter(&self) -> Duration {
        self.statistics
            .as_ref()
            .map_or(Duration::ZERO, Statistics::jitter)
    }

    /// Takes a packet of the stream or of its retransmissions. Gives its transport-wide number, if it has one.
    pub(crate) fn on_packet(
        &mut self,
        arrival: Timestamp,
        ecn: Ecn,
        packet: &RtpPacket,
        journal: &mut Journal,
    ) -> Option<Sequence> {
        journal.log(RECEIVED_LOG, &LogLine::new(arrival, packet));
        self.last_heard = arrival;
        self.ecn_counts[ecn as usize] += 1;
        let by_transport = self.reporter.recognizes(packet.transport);
        if packet.ssrc == self.ssrc {
            let statistics = self
                .statistics
                .get_or_insert_with(|| Statistics::new(packet, rtp::VIDEO_CLOCK_RATE));
            let index = statistics.on_packet(arrival, packet);
            if !by_transport {
                self.reporter.on_media(index, arrival, ecn, packet.marker);
            }
            self.assemble(index, arrival, packet, journal);
        } else {
            if !by_transport {
                self.reporter.on_repair(packet.sequence, arrival, ecn);
            }
            if let (Some(statistics), Some(original)) =
                (&self.statistics, packet.to_original(self.ssrc))
            {
                self.assemble(
                    statistics.unwrap_past(original.sequence),
                    arrival,
                    &original,
                    journal,
                );
            }
        }
        packet
            .transport
            .filter(|_| by_transport)
            .map(|number| number.sequence)
    }

    /// Takes a packet of any stream from this one's address, to report on it transport-wide.
    pub(crate) fn on_transport(&mut self, sequence: Sequence, arrival: Timestamp, marker: bool) {
        self.reporter.on_transport(sequence, arrival, marker);
    }

    fn assemble(
        &mut self,
        index: i64,
        arrival: Timestamp,
        packet: &RtpPacket,
        journal: &mut Journal,
    ) {
        if self.params.repair_ssrc.is_some() {
            self.nacks.on_packet(index, arrival);
        }
        if Codec::of(packet.payload_type).is_some() {
            self.frames.set_patience(&self.params);
            self.frames.on_packet(index, arrival, packet, journal);
        }
    }

    pub(crate) fn on_message(
        &mut self,
        arrival: Timestamp,
        message: &Message,
        defaults: ReceiverParams,
    ) {
        self.last_heard = arrival;
        match message {
            Message::SenderReport(report) => {
                self.sender_report = Some((report.time(), arrival));
                self.left = false;
            }
            Message::ReceiverParams(_, params) => self.params = params.or(defaults),
            Message::Bye(_) => self.left = true,
            _ => {}
        }
    }

    /// When the stream is to be forgotten, unless it is heard from again.
    pub(crate) fn expiry(&self) -> Timestamp {
        match self.left {
            true => self.last_heard + LINGER.max(self.params.repair_window.unwrap_or_default()),
            false => self.last_heard + self.timeout,
        }
    }

    pub(crate) fn next_deadline(&self) -> Timestamp {
        let request = self.key_requests.next_deadline(&self.frames, &self.params);
        let rtcp = earliest([
            Some(self.next_report),
            self.reporter.next_deadline(&self.params),
            self.nacks.next_deadline(),
            request,
        ])
        .filter(|_| self.is_answered());
        earliest([rtcp, self.frames.next_deadline()])
            .map_or(self.expiry(), |due| due.min(self.expiry()))
    }

    /// Whether its sender is there to be sent RTCP.
    pub(crate) fn is_answered(&self) -> bool {
        self.statistics.is_some() && !self.left
    }

    /// The RTCP that is due at `now`: a compound packet if a regular report is, and else a reduced-size one.
    ///
    /// It is `Some(None)` if `path` has no room for it.
    pub(crate) fn poll(
        &mut self,
        now: Timestamp,
        us: &mut Identity,
        path: &mut ReturnPath,
        journal: &mut Journal,
    ) -> Option<Option<Datagram>> {
        self.frames.advance(now, journal);
        if !self.is_answered() {
            return None;
        }
        let mut messages = Vec::new();
        if self.next_report <= now {
            messages = self.report(now, us, journal);
        }
        let ssrcs = (us.ssrc, self.ssrc);
        messages.extend(
            self.key_requests
                .poll(now, &self.frames, &self.params, ssrcs),
        );
        messages.extend(
            self.nacks
                .poll(now, &self.params)
                .map(|lost| Message::Nack(us.ssrc, self.ssrc, lost)),
        );
        messages.extend(self.reporter.poll(now, &self.params, ssrcs));
        (!messages.is_empty()).then(|| self.datagram(now, &messages, path, journal))
    }

    /// Completes the stream's records, and gives a BYE if its sender is still there.
    pub(crate) fn close(
        mut self,
        now: Timestamp,
        us: &mut Identity,
        path: &mut ReturnPath,
        journal: &mut Journal,
    ) -> Option<Datagram> {
        self.frames.finish(journal);
        let mut messages = self.report(now, us, journal);
        messages.push(Message::Bye(us.ssrc));
        (self.is_answered() && now < self.expiry())
            .then(|| self.datagram(now, &messages, path, journal))?
    }

    fn report(&mut self, now: Timestamp, us: &mut Identity, journal: &mut Journal) -> Vec<Message> {
        self.next_report = rtcp::next_report_time(now, &mut us.rng);
        let [not_ect, ect1, ect0, ce] = std::mem::take(&mut self.ecn_counts);
        if ect0 + ect1 + ce > 0 {
            journal.row(&EcnCounts {
                time: now,
                ssrc: self.ssrc,
                not_ect,
                ect0,
                ect1,
                ce,
            });
        }
        let echo = self
            .sender_report
            .map(|(time, arrival)| (time, now - arrival));
        let blocks = self
            .statistics
            .iter_mut()
            .map(|statistics| statistics.report(self.ssrc, echo));
        vec![
            Message::ReceiverReport(us.ssrc, blocks.collect()),
            Message::Cname(us.ssrc, us.cname.clone()),
        ]
    }

    fn datagram(
        &self,
        now: Timestamp,
        messages: &[Message],
        path: &mut ReturnPath,
        journal: &mut Journal,
    ) -> Option<Datagram> {
        let Some(datagram) = path.spend(rtcp::to_bytes(messages)) else {
            let is_feedback =
                |message: &Message| matches!(message, Message::Ccfb(_) | Message::Twcc(_));
            if messages.iter().any(is_feedback) {
                path.withhold();
            }
            return None;
        };
        let names: Vec<_> = messages.iter().map(Message::name).collect();
        journal.row(&Feedback {
            time: now,
            ssrc: self.ssrc,
            ip_bytes: datagram.ip_size(),
            contents: names.join(" "),
        });
        Some(datagram)
    }
}
