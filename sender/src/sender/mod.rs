//! The sender's state machine, which joins its parts. What it sends is in `outgoing`, and what it hears in `incoming`.

#[cfg(test)]
mod foreign_tests;
mod incoming;
mod outgoing;
mod start;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use rtpbed_common::endpoint::{Datagram, Departure, Endpoint, udp_ip_overhead};
use rtpbed_common::record::tables::Event;
use rtpbed_common::record::{Departures, FlowKind, Journal, Status};
use rtpbed_common::wire::Ssrc;
use rtpbed_common::wire::receiver_params::ReceiverParams;
use rtpbed_common::wire::rtcp::Message;
use rtpbed_common::{Bitrate, Timestamp, earliest};

use crate::SenderConfig;
use crate::breakers::{BreakerAction, Breakers};
use crate::config::Spacing;
use crate::control::{Context, Controller};
use crate::controller_handle::ControllerHandle;
use crate::feedback::FeedbackAdapter;
use crate::media::Media;
use crate::pacer::Pacer;
use crate::pauses::Transition;
use crate::repair::Repairs;
use crate::session::Session;

/// How long after its last picture the sender goes on emptying its queue.
const DRAIN_TIME: Duration = Duration::from_millis(500);
/// The pacing rate at which packets leave as soon as they are ready.
const UNPACED: Bitrate = Bitrate::from_bps(f64::INFINITY);
/// A silence of the receiver that is worth a warning. Its reports are at most 1.5 s apart.
const SILENCE: Duration = Duration::from_secs(3);

/// One congestion-controlled video stream.
pub struct Sender {
    config: SenderConfig,
    /// What messages call it.
    label: String,
    peer: SocketAddr,
    /// Where RTCP goes, if it has a port of its own.
    rtcp_peer: Option<SocketAddr>,
    /// When a key frame is next made unasked, if any are.
    next_key_frame: Option<Timestamp>,
    session: Session,
    media: Media,
    pacer: Pacer,
    departures: Departures,
    feedback: FeedbackAdapter,
    control: ControllerHandle,
    repairs: Option<Repairs>,
    breakers: Breakers,
    /// When the stream ends, once its queue is empty.
    stop: Timestamp,
    /// How long after that it may take to empty.
    drain_time: Duration,
    /// The pauses and resumptions that are still to come.
    transitions: VecDeque<(Timestamp, Transition)>,
    finished: bool,
    failure: Option<String>,
    /// When the receiver's silence is to be told, unless it has been.
    silence_at: Option<Timestamp>,
    heard: bool,
    told_of_mismatch: bool,
    /// From when unusable feedback is worth a warning, unless it has had one. The first reports may be strays.
    unusable_from: Option<Timestamp>,
    ignored: u64,
    journal: Journal,
}

impl Sender {
    /// How the sender would like its receiver to behave, as things stand.
    pub fn params(&self) -> ReceiverParams {
        let (cadence, rtt) = (self.control.controller.cadence(), self.session.rtt());
        self.config.params.or(ReceiverParams {
            feedback_interval: Some(cadence.interval),
            feedback_packets: cadence.packets,
            feedback_per_frame: Some(cadence.per_frame),
            answer_time: rtt.map(|rtt| rtt.saturating_add(self.pacer.backlog())),
            repair_ssrc: self.repairs.as_ref().map(|repairs| repairs.ssrc),
            repair_window: self.repairs.as_ref().map(|repairs| repairs.window),
            rtt,
            ..ReceiverParams::default()
        })
    }

    /// Its media stream.
    pub fn ssrc(&self) -> Ssrc {
        self.session.ssrc
    }

    /// Keeps media in the pacer's queue, where the controller sees it, while the transport can take none.
    pub fn set_blocked(&mut self, now: Timestamp, blocked: bool) {
        self.pacer.set_blocked(now, blocked);
    }

    /// Whether any RTCP has come from the receiver.
    pub fn has_heard_receiver(&self) -> bool {
        self.heard
    }

    fn context(&self, now: Timestamp) -> Context {
        Context {
            now,
            queued: self.pacer.queued(),
            queue_age: self.pacer.age(now),
            in_flight: self.feedback.history.in_flight(),
            rtt: self.session.rtt(),
        }
    }

    /// Tells the controller of an event, and applies its decision if that has changed or `always`.
    fn consult(
        &mut self,
        now: Timestamp,
        always: bool,
        tell: impl FnOnce(&mut dyn Controller, &Context),
    ) {
        let context = self.context(now);
        tell(&mut *self.control.controller, &context);
        if self.control.refresh() || always {
            let decision = self.control.decision();
            // Retransmissions come out of the source's share, though never more than half of it.
            let repairs = self
                .repairs
                .as_mut()
                .map_or(Bitrate::ZERO, |repairs| repairs.rate(now));
            let target = (decision.target - repairs).max(decision.target * 0.5);
            self.media.set_target(now, target, context.queued);
            let is_paced = self.config.spacing == Spacing::Paced;
            self.pacer
                .set_rate(now, if is_paced { decision.pacing } else { UNPACED });
            self.pacer.set_target(decision.target);
            self.control.log(&context, &mut self.journal);
        }
        let full = self
            .control
            .decision()
            .window
            .is_some_and(|window| context.in_flight >= window);
        self.pacer.set_held(now, full);
        if let Some(failure) = self.control.controller.failure().map(str::to_owned) {
            self.fail(now, failure);
        }
    }

    /// Ends the stream at once.
    fn fail(&mut self, now: Timestamp, failure: String) {
        self.failure.get_or_insert(failure);
        self.pacer.clear();
        self.media.clear();
        self.close(now);
    }

    fn on_trip(&mut self, now: Timestamp, cause: String) {
        let told = format!(
            "a circuit breaker (RFC 8083) tripped for {}; {cause}",
            self.label
        );
        self.journal.row(&Event::new(now, "circuit_breaker", cause));
        match self.breakers.action() {
            BreakerAction::Stop => self.fail(now, told + "; circuit_breaker=report would go on"),
            _ => tracing::warn!("{told}"),
        }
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
            tracing::warn!("{}: {detail}", self.label);
            self.journal.row(&Event::new(now, "no_feedback", detail));
        }
    }

    /// The controller's timeout, while the stream has not failed.
    fn next_timeout(&self) -> Option<Timestamp> {
        self.control
            .controller
            .next_timeout()
            .filter(|_| self.failure.is_none())
    }

    fn time_out(&mut self, now: Timestamp) {
        let Some(due) = self.next_timeout().filter(|time| *time <= now) else {
            return;
        };
        self.consult(now, false, |controller, context| {
            controller.on_timeout(context)
        });
        // Virtual time would stand still for ever, and real time would spin.
        if self.next_timeout().is_some_and(|next| next <= due) {
            let name = &self.config.controller.name;
            self.fail(
                now,
                format!("the controller `{name}` neither moved its timeout on nor cleared it"),
            );
        }
    }

    fn capture(&mut self, now: Timestamp) {
        let is_due = |time: Option<Timestamp>| time.is_some_and(|time| time <= now);
        while is_due(self.media.next_deadline()) {
            if is_due(self.media.next_delivery()) {
                let context = self.context(now);
                match self.media.deliver(now, &mut self.pacer, &mut self.journal) {
                    Ok(Some(frame)) => {
                        self.schedule_key_frame(now, frame.key);
                        self.consult(now, false, |controller, _| {
                            controller.on_frame(&frame, &context)
                        });
                    }
                    Ok(None) => {}
                    Err(failure) => self.fail(now, failure),
                }
            } else {
                if !self.media.is_resting() {
                    self.consult(now, false, |controller, context| {
                        controller.before_frame(context)
                    });
                }
                self.media.capture(&self.pacer);
            }
        }
    }

    fn next_transition(&self) -> Option<Timestamp> {
        let next = self.transitions.front().map(|(time, _)| *time);
        next.filter(|time| *time < self.stop)
    }

    fn tell_transitions(&mut self, now: Timestamp) {
        while self.next_transition().is_some_and(|time| time <= now)
            && let Some((_, transition)) = self.transitions.pop_front()
        {
            self.consult(now, false, |controller, context| match transition {
                Transition::Pause => controller.on_pause(context),
                Transition::Resume => controller.on_resume(context),
            });
        }
    }

    /// When the sender says goodbye, as things stand.
    fn end(&self) -> Timestamp {
        match self.pacer.next_deadline().or(self.media.next_delivery()) {
            Some(_) => self.stop + self.drain_time,
            None => self.stop,
        }
    }
}

impl Endpoint for Sender {
    fn handle_datagram(&mut self, now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        let from_peer = datagram.peer == self.peer;
        // The channel is taken out so that it can be lent the controller.
        match self
            .control
            .side_channel
            .take_if(|channel| from_peer && channel.claims(&datagram.payload))
        {
            Some(mut channel) => {
                self.consult(now, false, |controller, context| {
                    channel.deliver(&datagram.payload, controller, context)
                });
                self.control.side_channel = Some(channel);
            }
            None => self.on_datagram(now, arrival, datagram),
        }
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        self.departures.settle(&mut self.journal);
        if self.finished {
            return None;
        }
        self.tell_silence(now);
        if self.session.next_report() <= now && now < self.stop {
            return Some(self.compound(
                now,
                Message::ReceiverParams(self.session.ssrc, self.params()),
            ));
        }
        if let Some(datagram) = self.poll_side_channel(now).or_else(|| self.poll_media(now)) {
            return Some(datagram);
        }
        // What follows takes time, so a packet that it makes due waits for the next call and a fresh `now`.
        self.time_out(now);
        self.tell_transitions(now);
        self.capture(now);
        self.finished = self.end() <= now;
        if self.finished {
            self.consult(now, false, |controller, context| {
                controller.on_stop(context)
            });
        }
        // One who has sent nothing must not send BYE (RFC 3550, section 6.3.7).
        (self.finished && self.session.has_sent())
            .then(|| self.compound(now, Message::Bye(self.session.ssrc)))
    }

    fn on_departure(&mut self, departure: Departure) {
        self.departures.correct(departure);
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        let report = Some(self.session.next_report()).filter(|time| *time < self.stop);
        let (capture, packet) = (self.media.next_deadline(), self.pacer.next_deadline());
        earliest([
            capture,
            packet,
            report,
            self.next_side_packet(),
            self.next_transition(),
            self.next_timeout(),
            self.silence_at,
            Some(self.end()),
        ])
        .filter(|_| !self.finished)
    }

    fn close(&mut self, now: Timestamp) {
        self.stop = self.stop.min(now);
        self.drain_time = DRAIN_TIME;
        self.media.stop();
    }

    fn is_finished(&self) -> bool {
        self.finished
    }

    fn journal(&mut self) -> &mut Journal {
        self.departures.settle(&mut self.journal);
        self.control.collect_recording(&mut self.journal);
        &mut self.journal
    }

    fn report(&self, status: &mut Status) {
        status.kind = Some(FlowKind::Video);
        status.ssrc = Some(self.session.ssrc);
        status.repair_ssrc = self.repairs.as_ref().map(|repairs| repairs.ssrc);
        status.overhead_bytes = Some(self.config.header_size() + udp_ip_overhead(self.peer));
        status.lateness = self.departures.lateness();
        status.ignored_datagrams = self.ignored;
        status.problems.extend(self.media.problem());
        status.problems.extend(self.feedback.usability.problem());
        status.failure = status.failure.take().or(self.failure.clone());
    }
}
