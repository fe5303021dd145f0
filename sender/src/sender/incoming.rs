//! What the sender makes of the receiver's RTCP.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::Datagram;
use rtpbed_common::record::tables::Event;
use rtpbed_common::settings::Value;
use rtpbed_common::wire::ccfb::Counting;
use rtpbed_common::wire::rtcp::Message;
use rtpbed_common::wire::{Packet, Sequence};

use super::{SILENCE, Sender};
use crate::config::FeedbackFormat;
use crate::control::Feedback;
use crate::feedback::Unusable;
use crate::session::Totals;

impl Sender {
    /// Asks for the receiver's clock from `from` on, which may be before the media begins, and records the answers.
    pub fn compare_clocks(&mut self, from: Timestamp) {
        self.session.compare_clocks(from);
    }

    /// Has the receiver wait this long for a gap to fill, since the transport sends lost packets again.
    pub fn expect_late_packets(&mut self, patience: Duration) {
        self.config.params.repair_window = Some(patience);
    }

    /// Its counts, which another thread may read while it runs.
    pub fn watch(&mut self) -> Arc<Mutex<Totals>> {
        self.session.watch()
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

    /// Whether a message names our stream, which a stranger could not.
    fn is_about_us(&self, message: &Message) -> bool {
        let ours = self.session.ssrc;
        match message {
            Message::Ccfb(report) => report.blocks.iter().any(|block| block.ssrc == ours),
            Message::Twcc(report) => report.media == ours,
            Message::ReceiverReport(_, blocks) => blocks.iter().any(|block| block.ssrc == ours),
            _ => false,
        }
    }

    fn on_message(&mut self, now: Timestamp, arrival: Timestamp, message: Message) {
        let ours = self.session.ssrc;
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
            Message::ReceiverReport(_, blocks) => {
                for block in blocks.iter().filter(|block| block.ssrc == ours) {
                    if !self.config.controller.is_fixed() {
                        self.feedback.usability.on_report(block);
                    }
                    self.session
                        .on_report_block(arrival, block, &mut self.journal);
                    for cause in self.breakers.on_report(arrival, block) {
                        self.on_trip(now, cause);
                    }
                }
            }
            Message::Nack(_, media, lost) if media == ours => self.on_nack(now, &lost),
            Message::Pli(_, media) if media == ours => self.on_key_frame_request(now, "pli"),
            Message::Fir(from, media, number)
                if media == ours && self.session.is_new_fir(from, number) =>
            {
                self.on_key_frame_request(now, "fir");
            }
            Message::Clock(reading) => {
                let sample = self.session.on_clock(arrival, &reading, &mut self.journal);
                if let Some(sample) =
                    sample.filter(|_| self.config.feedback == FeedbackFormat::Twcc)
                {
                    self.feedback.on_clock(sample.remote_answer, arrival);
                }
            }
            Message::Bye(_) => self.journal.row(&Event::new(now, "receiver_left", "")),
            _ => {}
        }
    }

    fn on_feedback(&mut self, now: Timestamp, feedback: &Feedback) {
        if let Some(sample) = feedback.rtt {
            self.session.on_rtt(sample);
        }
        self.breakers.on_feedback();
        self.consult(now, true, |controller, context| {
            controller.on_feedback(feedback, context)
        });
        let target = self.control.decision().target;
        self.session.count_feedback(feedback, target);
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

    fn on_nack(&mut self, now: Timestamp, lost: &[Sequence]) {
        if let Some(repairs) = self.repairs.as_mut().filter(|_| self.failure.is_none()) {
            for packet in lost
                .iter()
                .filter_map(|sequence| repairs.on_request(now, *sequence))
            {
                self.pacer.push_urgent(now, packet);
            }
        }
    }

    fn on_key_frame_request(&mut self, now: Timestamp, kind: &str) {
        self.media.request_key_frame();
        self.journal
            .row(&Event::new(now, "key_frame_requested", kind));
    }
}
