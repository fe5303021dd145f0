//! All that the receiver keeps about one sender's stream, and the RTCP that it owes that sender.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::endpoint::Datagram;
use rtpbed_common::record::tables::{EcnCounts, Recovered};
use rtpbed_common::record::{Journal, LogLine, RECEIVED_LOG};
use rtpbed_common::wire::ccfb::Counting;
use rtpbed_common::wire::receiver_params::ReceiverParams;
use rtpbed_common::wire::rtcp::{self, Message};
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::video::Codec;
use rtpbed_common::wire::{CompactNtp, Ssrc};
use rtpbed_common::{DataSize, Rng, Timestamp, earliest};

use crate::feedback::Reporter;
use crate::frames::Assembler;
use crate::key_requests::KeyRequests;
use crate::nack::Nacks;
use crate::payloads::Payloads;
use crate::recovery::Recovery;
use crate::remote::Arrived;
use crate::return_path::ReturnPath;
use crate::statistics::{MAX_MISORDER, Statistics};

/// How long a stream that has said goodbye is kept for its stragglers.
const LINGER: Duration = Duration::from_secs(2);
/// How many packets are kept for the assembler while their codec is unknown.
const MAX_UNIDENTIFIED: usize = 32;
/// The SSRC of every stream of Ericsson's `scream_bw_test_tx`, which sends no RTCP.
const SCREAM_TOOL: Ssrc = Ssrc(100);
/// After this many packets, a sender of RTCP would have sent some.
const MIN_PACKETS_WITHOUT_RTCP: u64 = 50;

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
    /// Its place in its group, which chooses its journal.
    pub(crate) member: usize,
    /// What holds wherever its sender sets no parameter.
    defaults: ReceiverParams,
    pub(crate) params: ReceiverParams,
    /// `None` until the first RTP packet.
    statistics: Option<Statistics>,
    /// The loss up to the sender's last restart.
    lost_earlier: i64,
    /// Whether its sender is known never to restart, so that any jump in its numbers is loss.
    is_continuous: bool,
    /// A packet whose number jumped. If the next one follows it, the sender has restarted (RFC 3550, appendix A.1).
    jumped: Option<Arrived>,
    payloads: Payloads,
    /// The latest packets, until one has a codec that we can read.
    unidentified: Option<VecDeque<(i64, Timestamp, RtpPacket)>>,
    /// The packets that were reported on by RFC 8888.
    ccfb_packets: u64,
    pub(crate) reporter: Reporter,
    nacks: Nacks,
    /// Present once FEC has been announced.
    recovery: Option<Box<Recovery>>,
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
        payloads: Payloads,
        timeout: Duration,
        now: Timestamp,
    ) -> Self {
        Self {
            timeout,
            ssrc,
            member: 0,
            defaults: params,
            params,
            statistics: None,
            lost_earlier: 0,
            is_continuous: false,
            jumped: None,
            payloads,
            unidentified: Some(VecDeque::new()),
            ccfb_packets: 0,
            reporter,
            nacks: Nacks::default(),
            recovery: None,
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

    /// Notes that the stream comes from the one sender of a run, at the place `member` among its streams.
    pub(crate) fn expect(&mut self, member: usize) {
        (self.payloads.is_ours, self.is_continuous, self.member) = (true, true, member);
    }

    /// Whether its sender is rtpbed.
    pub(crate) fn is_ours(&self) -> bool {
        self.payloads.is_ours
    }

    pub(crate) fn is_silent(&self, now: Timestamp) -> bool {
        self.last_heard + Duration::from_secs(1) < now
    }

    /// Whether its sender looks like one that reads `num_reports` as `n-1`, while we write `n`.
    pub(crate) fn misreads_feedback(&self) -> bool {
        self.ssrc == SCREAM_TOOL
            && self.sender_report.is_none()
            && !self.is_ours()
            && self.ccfb_packets >= MIN_PACKETS_WITHOUT_RTCP
            && self.params.num_reports != Some(Counting::LessOne)
    }

    /// Whether `ssrc` is this stream's retransmissions, FEC or padding.
    pub(crate) fn has_side_stream(&self, ssrc: Ssrc) -> bool {
        self.params.side_streams().contains(&Some(ssrc))
    }

    /// Whether a packet from another address would carry this stream on from where it was last heard.
    pub(crate) fn is_continued_by(&self, packet: &RtpPacket) -> bool {
        let follows = |statistics: &Statistics| statistics.is_continued_by(packet.sequence);
        !self.left && self.statistics.as_ref().is_some_and(follows)
    }

    pub(crate) fn lost(&self) -> i64 {
        self.lost_earlier + self.statistics.as_ref().map_or(0, Statistics::lost)
    }

    pub(crate) fn jitter(&self) -> Duration {
        self.statistics
            .as_ref()
            .map_or(Duration::ZERO, Statistics::jitter)
    }

    /// Takes a packet of the stream or of a side stream, which may be reported on `by_transport`.
    ///
    /// If it shows that the sender has restarted, gives the first packet after the restart.
    pub(crate) fn on_packet(
        &mut self,
        arrived: &Arrived,
        by_transport: bool,
        journal: &mut Journal,
    ) -> Option<Arrived> {
        let (packet, arrival) = (&arrived.packet, arrived.arrival);
        journal.log(RECEIVED_LOG, &LogLine::new(arrival, packet));
        self.last_heard = arrival;
        self.ecn_counts[arrived.ecn as usize] += 1;
        if packet.ssrc != self.ssrc {
            self.on_side_packet(arrived, by_transport, journal);
            return None;
        }
        let is_jump = |statistics: &Statistics| statistics.is_jump(arrival, packet);
        if self.is_continuous || !self.statistics.as_ref().is_some_and(is_jump) {
            self.jumped = None;
            self.on_media(arrived, by_transport, journal);
            return None;
        }
        let follows = |first: &mut Arrived| {
            let step = packet.sequence.0.wrapping_sub(first.packet.sequence.0);
            (1..=MAX_MISORDER).contains(&step.into())
        };
        let Some(first) = self.jumped.take_if(follows) else {
            self.jumped = Some(arrived.clone());
            return None;
        };
        self.restart(journal);
        self.on_media(&first, by_transport, journal);
        self.on_media(arrived, by_transport, journal);
        Some(first)
    }

    /// Starts afresh with all that goes by sequence numbers.
    fn restart(&mut self, journal: &mut Journal) {
        (self.lost_earlier, self.statistics, self.left) = (self.lost(), None, false);
        std::mem::replace(&mut self.frames, Assembler::new(self.ssrc)).finish(journal);
        (self.nacks, self.unidentified) = (Nacks::default(), Some(VecDeque::new()));
        self.recovery = None;
        self.reporter.forget_media();
        self.payloads.restart();
    }

    fn on_media(&mut self, arrived: &Arrived, by_transport: bool, journal: &mut Journal) {
        let (packet, arrival) = (&arrived.packet, arrived.arrival);
        let statistics = self
            .statistics
            .get_or_insert_with(|| Statistics::new(packet));
        let codec = self.payloads.codec(packet);
        if let Some(clock_rate) = self.payloads.clock_rate(arrival, packet, codec) {
            statistics.set_clock_rate(clock_rate);
        }
        let index = statistics.on_packet(arrival, packet);
        if !by_transport {
            self.ccfb_packets += 1;
            self.reporter
                .on_media(index, arrival, arrived.ecn, packet.marker);
        }
        self.assemble(index, arrival, packet, codec, journal);
        if self.params.fec_ssrc.is_some() {
            let recovery = self
                .recovery
                .get_or_insert_with(|| Box::new(Recovery::new(self.ssrc)));
            // The datagram may be a slice of a much larger buffer, which holding it would keep alive.
            let recovered = recovery.on_source(packet, arrived.datagram.to_vec().into());
            self.on_recovered(arrival, recovered, journal);
        }
    }

    fn on_side_packet(&mut self, arrived: &Arrived, by_transport: bool, journal: &mut Journal) {
        let (packet, arrival) = (&arrived.packet, arrived.arrival);
        if !by_transport {
            self.reporter.on_other(arrived);
        }
        if self.params.repair_ssrc == Some(packet.ssrc) {
            if let Some(original) = self.payloads.original(packet, self.ssrc) {
                self.on_repaired(arrival, &original, journal);
            }
        } else if let Some(recovery) = self
            .recovery
            .as_mut()
            .filter(|_| self.params.fec_ssrc == Some(packet.ssrc))
        {
            let recovered = recovery.on_repair(packet);
            self.on_recovered(arrival, recovered, journal);
        }
    }

    fn on_recovered(&mut self, time: Timestamp, packets: Vec<RtpPacket>, journal: &mut Journal) {
        for packet in packets {
            let RtpPacket {
                ssrc,
                sequence,
                timestamp: rtp_timestamp,
                ..
            } = packet;
            journal.row(&Recovered {
                time,
                ssrc,
                sequence,
                rtp_timestamp,
                bytes: DataSize::of(&packet.payload),
            });
            self.on_repaired(time, &packet, journal);
        }
    }

    /// Takes a packet of the stream that a retransmission or FEC has brought. Reception statistics leave it out.
    fn on_repaired(&mut self, arrival: Timestamp, packet: &RtpPacket, journal: &mut Journal) {
        if let Some(statistics) = &self.statistics {
            let (index, codec) = (
                statistics.unwrap_past(packet.sequence),
                self.payloads.codec(packet),
            );
            self.assemble(index, arrival, packet, codec, journal);
        }
    }

    fn assemble(
        &mut self,
        index: i64,
        arrival: Timestamp,
        packet: &RtpPacket,
        codec: Option<Codec>,
        journal: &mut Journal,
    ) {
        if self.params.repair_ssrc.is_some() {
            self.nacks.on_packet(index, arrival);
        }
        if let (None, Some(held)) = (codec, &mut self.unidentified) {
            if held.len() == MAX_UNIDENTIFIED {
                held.pop_front();
            }
            return held.push_back((index, arrival, packet.clone()));
        }
        self.frames.set_patience(&self.params);
        for (index, arrival, held) in self.unidentified.take().into_iter().flatten() {
            let codec = codec
                .filter(|_| held.payload_type == packet.payload_type && !held.payload.is_empty());
            self.frames.on_packet(index, arrival, &held, codec, journal);
        }
        self.frames
            .on_packet(index, arrival, packet, codec, journal);
    }

    pub(crate) fn on_message(&mut self, arrival: Timestamp, message: &Message) {
        self.last_heard = arrival;
        match message {
            Message::SenderReport(report) => {
                self.sender_report = Some((report.time(), arrival));
                self.left = false;
            }
            Message::ReceiverParams(_, params) => {
                (self.params, self.payloads.is_ours) = (params.or(self.defaults), true)
            }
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
        (!messages.is_empty()).then(|| path.send(now, self.ssrc, &messages, journal))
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
            .then(|| path.send(now, self.ssrc, &messages, journal))?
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
}
