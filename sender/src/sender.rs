//! The sender's state machine, which joins its parts.

#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::time::Duration;

use rtpbed_common::endpoint::{Datagram, Ecn, Endpoint, udp_ip_overhead};
use rtpbed_common::record::tables::Event;
use rtpbed_common::record::{CONTROLLER_CSV, FlowKind, Journal, LogLine, SENT_LOG, Status};
use rtpbed_common::wire::rtcp::{self, Message};
use rtpbed_common::wire::wishes::Wishes;
use rtpbed_common::wire::{Packet, rtp};
use rtpbed_common::{DataSize, Millis, Seed, Timeline, Timestamp, earliest};

use crate::SenderConfig;
use crate::control::{Context, Controller, Feedback};
use crate::feedback::History;
use crate::media::Media;
use crate::pacer::Pacer;
use crate::session::Session;

/// How long after its last picture the sender goes on emptying its queue.
const DRAIN_TIME: Duration = Duration::from_millis(500);
/// A silence of the receiver that is worth a warning. Its reports are at most 1.5 s apart.
const SILENCE: Duration = Duration::from_secs(3);

/// One congestion-controlled video stream.
pub struct Sender {
    peer: SocketAddr,
    ecn: Ecn,
    session: Session,
    media: Media,
    pacer: Pacer,
    history: History,
    controller: Box<dyn Controller>,
    wishes: Wishes,
    /// When the stream ends, once its queue is empty.
    stop: Timestamp,
    finished: bool,
    /// When the receiver's silence is to be told, unless it has been.
    silence_at: Option<Timestamp>,
    heard: bool,
    ignored: u64,
    journal: Journal,
}

impl Sender {
    /// A sender to `peer`, active during `timeline` in a run that begins at `start`.
    pub fn new(
        config: &SenderConfig,
        peer: SocketAddr,
        start: Timestamp,
        timeline: Timeline,
        seed: Seed,
    ) -> Self {
        let begins = start + timeline.start().unwrap_or_default();
        let session = Session::new(start, begins, seed.rng("session"));
        let controller = (config.controller.factory)(&config.setup(begins));
        let decision = controller.decision();
        let source = config.source.build(decision.target, seed.derive("source"));
        let preferred = Wishes {
            feedback_interval: Some(controller.feedback_interval()),
            ..Wishes::default()
        };
        let mut sender = Self {
            peer,
            ecn: config.ecn.codepoint(),
            stop: start + timeline.stop(),
            finished: timeline.start().is_none(),
            media: Media::new(config, source, session.ssrc, session.clock, timeline),
            pacer: Pacer::new(decision.pacing),
            history: History::new(session.ssrc, session.first_sequence),
            session,
            controller,
            wishes: config.wishes.or(preferred),
            silence_at: Some(begins + SILENCE),
            heard: false,
            ignored: 0,
            journal: Journal::with_file(SENT_LOG),
        };
        sender.apply_decision(begins);
        sender
    }

    /// How the sender would like its receiver to behave.
    pub fn wishes(&self) -> Wishes {
        self.wishes
    }

    /// Whether any RTCP has come from the receiver.
    pub fn has_heard_receiver(&self) -> bool {
        self.heard
    }

    fn on_message(&mut self, now: Timestamp, arrival: Timestamp, message: Message) {
        let ours = self.session.ssrc;
        match message {
            Message::Ccfb(report) => {
                if let Some(feedback) = self.history.on_ccfb(arrival, &report) {
                    self.on_feedback(now, &feedback);
                }
            }
            Message::ReceiverReport(_, blocks) => {
                for block in blocks.iter().filter(|block| block.ssrc == ours) {
                    self.session.on_reception(arrival, block, &mut self.journal);
                }
            }
            Message::Pli(_, media) if media == ours => self.on_key_frame_request(now, "pli"),
            Message::Fir(from, media, number)
                if media == ours && self.session.is_new_fir(from, number) =>
            {
                self.on_key_frame_request(now, "fir");
            }
            Message::Bye(_) => self.journal.row(&Event::new(now, "receiver_left", "")),
            _ => {}
        }
    }

    fn on_key_frame_request(&mut self, now: Timestamp, kind: &str) {
        self.media.request_key_frame();
        self.journal
            .row(&Event::new(now, "key_frame_requested", kind));
    }

    fn on_feedback(&mut self, now: Timestamp, feedback: &Feedback) {
        if let Some(sample) = feedback.rtt {
            self.session.on_rtt(sample);
        }
        let context = Context {
            now,
            queued: self.pacer.queued(),
            rtt: self.session.rtt(),
        };
        self.controller.on_feedback(feedback, &context);
        self.apply_decision(now);
    }

    fn apply_decision(&mut self, now: Timestamp) {
        let decision = self.controller.decision();
        self.media.set_target(now, decision.target);
        self.pacer.set_rate(now, decision.pacing);
        let mut columns = vec![
            ("target_bps", decision.target.bps()),
            ("pacing_bps", decision.pacing.bps()),
            ("queue_bytes", self.pacer.queued().as_f64()),
            (
                "rtt_ms",
                self.session.rtt().map_or(f64::NAN, Millis::millis),
            ),
        ];
        columns.extend(self.controller.state());
        self.journal.columns(CONTROLLER_CSV, now, &columns);
    }

    fn tell_silence(&mut self, now: Timestamp) {
        if self.silence_at.take_if(|at| *at <= now).is_some() {
            let detail = match self.heard {
                true => format!(
                    "the receiver at {} has been silent for {SILENCE:?}",
                    self.peer
                ),
                false => format!("no receiver has answered from {} in {SILENCE:?}", self.peer),
            };
            tracing::warn!("{detail}");
            self.journal.row(&Event::new(now, "no_feedback", detail));
        }
    }

    fn poll_media(&mut self, now: Timestamp) -> Option<Datagram> {
        let mut packet = self.pacer.poll(now)?;
        self.session.number(&mut packet);
        self.history.on_sent(now, DataSize::of(&packet.payload));
        self.journal.log(SENT_LOG, &LogLine::new(now, &packet));
        Some(Datagram {
            peer: self.peer,
            ecn: self.ecn,
            payload: packet.to_bytes(),
        })
    }

    fn compound(&mut self, now: Timestamp, last: Message) -> Datagram {
        Datagram::plain(self.peer, rtcp::to_bytes(&self.session.report(now, last)))
    }

    /// When the sender says goodbye, as things stand.
    fn end(&self) -> Timestamp {
        match self.pacer.next_deadline() {
            Some(_) => self.stop + DRAIN_TIME,
            None => self.stop,
        }
    }
}

impl Endpoint for Sender {
    fn handle_datagram(&mut self, now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        let from_peer = datagram.peer.port() == self.peer.port()
            && datagram.peer.ip().to_canonical() == self.peer.ip().to_canonical();
        match Packet::parse(datagram.payload) {
            Ok(Packet::Rtcp(messages)) if from_peer => {
                self.heard = true;
                self.silence_at = Some(now + SILENCE);
                for message in messages {
                    self.on_message(now, arrival, message);
                }
            }
            _ => self.ignored += 1,
        }
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        if self.finished {
            return None;
        }
        self.tell_silence(now);
        if self.session.next_report() <= now && now < self.stop {
            let answer_time = self
                .session
                .rtt()
                .map(|rtt| rtt.saturating_add(self.pacer.backlog()));
            let wishes = Wishes {
                answer_time,
                ..self.wishes
            };
            return Some(self.compound(now, Message::Wishes(self.session.ssrc, wishes)));
        }
        if let Some(datagram) = self.poll_media(now) {
            return Some(datagram);
        }
        // Making packets takes time, so the first of them waits for the next call and a fresh `now`.
        self.media.capture(now, &mut self.pacer, &mut self.journal);
        self.finished = self.end() <= now;
        // One who has sent nothing must not send BYE (RFC 3550, section 6.3.7).
        (self.finished && self.session.has_sent())
            .then(|| self.compound(now, Message::Bye(self.session.ssrc)))
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        let report = Some(self.session.next_report()).filter(|time| *time < self.stop);
        let (capture, packet) = (self.media.next_deadline(), self.pacer.next_deadline());
        earliest([capture, packet, report, self.silence_at, Some(self.end())])
            .filter(|_| !self.finished)
    }

    fn close(&mut self, now: Timestamp) {
        self.stop = self.stop.min(now);
        self.media.stop();
    }

    fn is_finished(&self) -> bool {
        self.finished
    }

    fn journal(&mut self) -> &mut Journal {
        &mut self.journal
    }

    fn report(&self, status: &mut Status) {
        status.kind = Some(FlowKind::Video);
        status.ssrc = Some(self.session.ssrc);
        status.overhead_bytes = Some(rtp::HEADER_SIZE + udp_ip_overhead(self.peer));
        status.lateness = self.pacer.lateness();
        status.ignored_datagrams = self.ignored;
    }
}
