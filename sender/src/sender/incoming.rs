//! What the sender makes of the receiver's RTCP.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::Datagram;
use rtpbed_common::record::tables::Event;
use rtpbed_common::settings::Value;
use rtpbed_common::wire::ccfb::Counting;
use rtpbed_common::wire::rtcp::{Message, Reading, ReportBlock};
use rtpbed_common::wire::{Packet, Ssrc};

use super::{SILENCE, Sender};
use crate::config::FeedbackFormat;
use crate::control::Feedback;
use crate::feedback::Unusable;
use crate::session::Totals;

impl Sender {
    /// Asks for the receiver's clock from `from` on, which may be before the media begins, and records the answers.
    pub fn compare_clocks(&mut self, from: Timestamp) {
        let sessions = self.streams.iter_mut().map(|stream| &mut stream.session);
        if let Some(first) = sessions.min_by_key(|session| session.next_report()) {
            first.compare_clocks(from);
        }
    }

    /// Has the receiver wait this long for a gap to fill, since the transport sends lost packets again.
    pub fn expect_late_packets(&mut self, patience: Duration) {
        self.late_packet_wait = Some(patience);
    }

    /// Its counts, which another thread may read while it runs.
    pub fn watch(&mut self) -> Arc<Mutex<Totals>> {
        self.streams[0].session.watch()
    }

    pub(super) fn on_datagram(&mut self, now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        let Datagram { peer, payload, .. } = datagram;
        let from_host = peer.ip().to_canonical() == self.peer.ip().to_canonical();
        let from_peer = from_host && (peer.port() == self.peer.port() || self.rtcp_peer.is_some());
        let looks_like_rtcp = Packet::is_rtcp(&payload);
        match Packet::parse(payload) {
            Ok(Packet::Rtcp(messages)) if from_peer => {
                self.heard = true;
                self.silence_at = Some(now + SILENCE);
                for message in messages {
                    self.on_message(now, arrival, message);
                }
            }
            other => {
                self.ignored += 1;
                let cause = match other {
                    Ok(Packet::Rtcp(messages))
                        if from_host || messages.iter().any(|m| self.is_about_us(m)) =>
                    {
                        Unusable::OtherAddress(peer)
                    }
                    Err(_) if from_peer && looks_like_rtcp => Unusable::Malformed,
                    _ => return,
                };
                self.feedback.usability.on_unusable(cause);
            }
        }
        if self.unusable_from.is_some_and(|from| from <= now)
            && let Some(problem) = self.feedback.usability.problem()
        {
            tracing::warn!("{}: {problem}", self.label);
            self.journal
                .row(&Event::new(now, "unusable_feedback", problem));
            self.unusable_from = None;
        }
    }

    /// Whether a message names one of our streams, which a stranger could not.
    fn is_about_us(&self, message: &Message) -> bool {
        let is_ours = |ssrc| self.place_of(ssrc).is_some();
        match message {
            Message::Ccfb(report) => report.blocks.iter().any(|block| is_ours(block.ssrc)),
            Message::Twcc(report) => is_ours(report.media),
            Message::ReceiverReport(_, blocks) => blocks.iter().any(|block| is_ours(block.ssrc)),
            _ => false,
        }
    }

    fn on_message(&mut self, now: Timestamp, arrival: Timestamp, message: Message) {
        match message {
            Message::Ccfb(report) => {
                if let Some(feedback) = self.feedback.on_ccfb(arrival, &report) {
                    self.check_counting(now, report.counting);
                    self.on_feedback(now, &feedback);
                }
            }
            Message::Twcc(report) if self.config.feedback == FeedbackFormat::Twcc => {
                if let Some(feedback) = self.feedback.on_twcc(arrival, &report) {
                    self.on_feedback(now, &feedback);
                }
            }
            Message::Twcc(_) => self.feedback.usability.on_unusable(Unusable::TransportWide),
            Message::ReceiverReport(_, blocks) => blocks
                .iter()
                .for_each(|block| self.on_report_block(now, arrival, block)),
            Message::Nack(_, media, lost) if self.failure.is_none() => {
                if let Some(place) = self.place_of(media) {
                    self.streams[place].on_nack(now, &lost, &mut self.pacer);
                }
            }
            Message::Pli(_, media) => self.on_key_frame_request(now, media, "pli"),
            Message::Fir(from, media, number) => {
                let session = self
                    .place_of(media)
                    .map(|place| &mut self.streams[place].session);
                let is_new = session.is_some_and(|session| session.is_new_fir(from, number));
                if is_new {
                    self.on_key_frame_request(now, media, "fir");
                }
            }
            Message::Clock(reading) => self.on_clock(arrival, &reading),
            Message::Bye(_) => self.journal.row(&Event::new(now, "receiver_left", "")),
            _ => {}
        }
    }

    fn on_report_block(&mut self, now: Timestamp, arrival: Timestamp, block: &ReportBlock) {
        let Some(place) = self.place_of(block.ssrc) else {
            return;
        };
        if !self.config.controller.is_fixed() {
            self.feedback.usability.on_report(block);
        }
        let stream = &mut self.streams[place];
        let rtt = stream
            .session
            .on_report_block(arrival, block, self.journal.member(place));
        // Feedback gives far more samples, so a report's only serves until there is one.
        self.rtt = self.rtt.or(rtt);
        for cause in stream.breakers.on_report(arrival, block) {
            self.on_trip(now, place, cause);
        }
    }

    fn on_clock(&mut self, arrival: Timestamp, reading: &Reading) {
        let Some(sample) = self
            .streams
            .iter_mut()
            .find_map(|stream| stream.session.on_clock(arrival, reading))
        else {
            return;
        };
        // Each flow's folder can be analysed by itself.
        (0..self.streams.len()).for_each(|place| self.journal.member(place).row(&sample));
        if self.config.feedback == FeedbackFormat::Twcc {
            self.feedback.on_clock(sample.remote_answer, arrival);
        }
    }

    fn on_feedback(&mut self, now: Timestamp, feedback: &Feedback) {
        if let Some(sample) = feedback.rtt {
            // A gain of 1/8, as TCP has (RFC 6298).
            self.rtt = Some(self.rtt.map_or(sample, |rtt| (rtt * 7 + sample) / 8));
        }
        for stream in &mut self.streams {
            stream.breakers.on_feedback();
            stream
                .fec
                .iter_mut()
                .for_each(|(_, fec)| fec.on_feedback(now, feedback));
        }
        self.consult(now, true, |controller, context| {
            controller.on_feedback(feedback, context)
        });
        let target = self.control.decision().target;
        self.streams[0].session.count_feedback(feedback, target);
    }

    /// Says, once, that the receiver counts its metric blocks otherwise than the flow's `num_reports`.
    fn check_counting(&mut self, now: Timestamp, found: Option<Counting>) {
        let expected = self.config.params.num_reports.unwrap_or(Counting::All);
        if let Some(found) = found.filter(|found| *found != expected && !self.told_of_mismatch) {
            let (found, expected) = (found.show(), expected.show());
            let detail = format!(
                "the receiver writes RFC 8888's num_reports as {found}, not {expected}, and is read as {found}"
            );
            tracing::warn!("{detail}");
            self.journal
                .row(&Event::new(now, "num_reports_mismatch", detail));
            self.told_of_mismatch = true;
        }
    }

    fn on_key_frame_request(&mut self, now: Timestamp, ssrc: Ssrc, kind: &str) {
        if let Some(place) = self.place_of(ssrc)
            && let Some(media) = self.streams[place].video_mut()
        {
            media.request_key_frame();
            self.journal
                .member(place)
                .row(&Event::new(now, "key_frame_requested", kind));
        }
    }
}
