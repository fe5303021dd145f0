//! The sender's state machine, which joins its parts. What it sends is here, and what it hears in `incoming`.

mod incoming;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;
use rtpbed_common::endpoint::{Datagram, Departure, Endpoint, udp_ip_overhead};
use rtpbed_common::record::tables::{Event, Repair};
use rtpbed_common::record::{Departures, FlowKind, Journal, LogLine, SENT_LOG, Status};
use rtpbed_common::wire::ecf::Probe;
use rtpbed_common::wire::rtcp::{self, Message};
use rtpbed_common::wire::rtp::{RtpPacket, TransportNumber};
use rtpbed_common::wire::wishes::Wishes;
use rtpbed_common::wire::{Sequence, Ssrc, twcc};
use rtpbed_common::{Bitrate, DataSize, Seed, Timeline, Timestamp, earliest};

use crate::SenderConfig;
use crate::breakers::{BreakerAction, Breakers};
use crate::config::{FeedbackFormat, Spacing};
use crate::control::{Context, Controller, paqm};
use crate::feedback::{Interpreter, Space};
use crate::media::Media;
use crate::pacer::Pacer;
use crate::regulator::Regulator;
use crate::repair::Repairs;
use crate::session::Session;

/// How long after its last picture the sender goes on emptying its queue.
const DRAIN_TIME: Duration = Duration::from_millis(500);
/// The same for a queue that is to lose nothing.
const UNLIMITED_DRAIN_TIME: Duration = Duration::from_secs(10);
/// The pacing rate at which packets leave as soon as they are ready.
const UNPACED: Bitrate = Bitrate::from_bps(f64::INFINITY);
/// A silence of the receiver that is worth a warning. Its reports are at most 1.5 s apart.
const SILENCE: Duration = Duration::from_secs(3);

/// A sender whose controller is running, and which waits for its start time.
pub struct Prepared {
    config: SenderConfig,
    controller: Box<dyn Controller>,
    virtual_time: bool,
}

impl SenderConfig {
    /// Does all that may take time or fail, so that a run's start can be set afterwards.
    pub fn prepare(&self, virtual_time: bool) -> Result<Prepared, String> {
        let controller = self.controller.factory.build(&self.setup(virtual_time))?;
        Ok(Prepared {
            config: self.clone(),
            controller,
            virtual_time,
        })
    }
}

/// One congestion-controlled video stream.
pub struct Sender {
    config: SenderConfig,
    peer: SocketAddr,
    session: Session,
    media: Media,
    pacer: Pacer,
    departures: Departures,
    feedback: Interpreter,
    regulator: Regulator,
    repairs: Option<Repairs>,
    breakers: Breakers,
    /// When the stream ends, once its queue is empty.
    stop: Timestamp,
    /// How long after that it may take to empty.
    drain_time: Duration,
    /// When the routers are next asked for advice, if the controller wants that.
    next_probe: Option<Timestamp>,
    finished: bool,
    failure: Option<String>,
    /// When the receiver's silence is to be told, unless it has been.
    silence_at: Option<Timestamp>,
    heard: bool,
    told_of_mismatch: bool,
    ignored: u64,
    journal: Journal,
}

impl Prepared {
    /// A sender to `peer`, active during `timeline` in a run that begins at `start`.
    pub fn start(
        self,
        peer: SocketAddr,
        start: Timestamp,
        timeline: Timeline,
        seed: Seed,
    ) -> Sender {
        let (config, regulator) = (self.config, Regulator::new(self.controller));
        let begins = start + timeline.start().unwrap_or_default();
        let session = Session::new(start, begins, seed.rng("session"));
        let mut rng = seed.rng("numbers");
        let repair_ssrc = Ssrc(rng.random_range(1..u32::MAX));
        let decision = regulator.decision();
        let source = config.source.build(decision.target, seed.derive("source"));
        let mut journal = Journal::with_file(SENT_LOG);
        let mut sender = Sender {
            peer,
            stop: start + timeline.stop(),
            drain_time: config
                .send_queue
                .0
                .map_or(UNLIMITED_DRAIN_TIME, |_| DRAIN_TIME),
            next_probe: config.controller.probes_routers().then_some(begins),
            finished: timeline.start().is_none(),
            failure: None,
            media: Media::new(
                &config,
                source,
                (session.ssrc, session.clock),
                timeline,
                self.virtual_time,
                &mut journal,
            ),
            pacer: Pacer::new(decision.pacing),
            departures: Departures::default(),
            feedback: Interpreter::new(
                (session.ssrc, repair_ssrc),
                rng.random::<[u16; 3]>().map(Sequence),
            ),
            session,
            regulator,
            repairs: config
                .repair_window
                .map(|window| Repairs::new(repair_ssrc, window)),
            breakers: Breakers::new(config.breakers, config.source.slowest().interval()),
            silence_at: Some(begins + SILENCE),
            heard: false,
            told_of_mismatch: false,
            ignored: 0,
            journal,
            config,
        };
        sender.consult(begins, true, |controller, context| {
            controller.on_start(context)
        });
        sender
    }
}

impl Sender {
    /// How the sender would like its receiver to behave, as things stand.
    pub fn wishes(&self) -> Wishes {
        let (cadence, rtt) = (self.regulator.controller.cadence(), self.session.rtt());
        self.config.wishes.or(Wishes {
            feedback_interval: Some(cadence.interval),
            feedback_packets: cadence.packets,
            feedback_per_frame: Some(cadence.per_frame),
            answer_time: rtt.map(|rtt| rtt.saturating_add(self.pacer.backlog())),
            repair_ssrc: self.repairs.as_ref().map(|repairs| repairs.ssrc),
            repair_window: self.repairs.as_ref().map(|repairs| repairs.window),
            rtt,
            ..Wishes::default()
        })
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
        tell(&mut *self.regulator.controller, &context);
        if self.regulator.refresh() || always {
            let decision = self.regulator.decision();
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
            self.regulator.log(&context, &mut self.journal);
        }
        let full = self
            .regulator
            .decision()
            .window
            .is_some_and(|window| context.in_flight >= window);
        self.pacer.set_held(now, full);
        if let Some(failure) = self.regulator.controller.failure().map(str::to_owned) {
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
            "a circuit breaker (RFC 8083) tripped for stream {}; {cause}",
            self.session.ssrc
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
            tracing::warn!("{detail}");
            self.journal.row(&Event::new(now, "no_feedback", detail));
        }
    }

    /// The controller's timeout, while the stream has not failed.
    fn next_timeout(&self) -> Option<Timestamp> {
        self.regulator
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
                    Ok(Some(frame)) => self.consult(now, false, |controller, _| {
                        controller.on_frame(&frame, &context)
                    }),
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

    /// Probes go out only while pictures do, so that a flow that pauses gives up its share.
    fn next_probe(&self) -> Option<Timestamp> {
        Some(
            self.next_probe?
                .max(self.media.next_capture()? - self.config.source.slowest().interval()),
        )
    }

    fn poll_probe(&mut self, now: Timestamp) -> Option<Datagram> {
        self.next_probe().filter(|time| *time <= now)?;
        self.next_probe = Some(now + paqm::PROBE_INTERVAL);
        let probe = Probe::new(self.session.ssrc, self.regulator.decision().target);
        Some(Datagram::plain(self.peer, probe.to_bytes()))
    }

    fn on_probe(&mut self, now: Timestamp, probe: Probe) {
        if let Some(change) = probe.change() {
            self.consult(now, false, |controller, context| {
                controller.on_router_advice(change, context)
            });
        }
    }

    fn poll_media(&mut self, now: Timestamp) -> Option<Datagram> {
        let (due, mut packet) = self.pacer.poll(now)?;
        let size = DataSize::of(&packet.payload);
        let stream = if packet.ssrc == self.session.ssrc {
            Space::Media
        } else {
            Space::Repair
        };
        let sequence;
        (packet.sequence, sequence) = self.feedback.history.on_sent(now, size, stream);
        packet.transport =
            (self.config.feedback == FeedbackFormat::Twcc).then_some(TransportNumber {
                id: twcc::EXTENSION_ID,
                sequence,
            });
        let datagram = Datagram {
            peer: self.peer,
            ecn: self.config.ecn.codepoint(),
            payload: packet.to_bytes(),
        };
        self.departures.hold(due, LogLine::new(now, &packet));
        self.account(now, packet, stream);
        self.consult(now, false, |controller, context| {
            controller.on_sent(size, context)
        });
        Some(datagram)
    }

    /// Tells the session, the store of retransmissions and the breakers of a packet that leaves.
    fn account(&mut self, now: Timestamp, packet: RtpPacket, stream: Space) {
        let (size, rtt) = (
            DataSize::of(&packet.payload),
            self.session.rtt().unwrap_or_default(),
        );
        if stream == Space::Media {
            self.session.count(size);
        }
        match &mut self.repairs {
            Some(repairs) if stream == Space::Media => repairs.keep(now, packet, rtt),
            Some(repairs) => {
                if let Some(original) = packet.to_original(self.session.ssrc) {
                    repairs.on_resent(now, original.sequence, size, rtt);
                    let (ssrc, sequence) = (packet.ssrc, packet.sequence);
                    self.journal.row(&Repair {
                        time: now,
                        ssrc,
                        sequence,
                        original_ssrc: original.ssrc,
                        original_sequence: original.sequence,
                    });
                }
            }
            None => {}
        }
        if let Some(cause) = self.breakers.on_sent(now) {
            self.on_trip(now, cause);
        }
    }

    fn compound(&mut self, now: Timestamp, last: Message) -> Datagram {
        Datagram::plain(self.peer, rtcp::to_bytes(&self.session.report(now, last)))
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
        let ours = |probe: &Probe| probe.returning && probe.ssrc == self.session.ssrc;
        match Probe::parse(&datagram.payload).filter(ours) {
            Some(probe) if datagram.peer == self.peer => self.on_probe(now, probe),
            _ => self.on_datagram(now, arrival, datagram),
        }
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        self.departures.settle(&mut self.journal);
        if self.finished {
            return None;
        }
        self.tell_silence(now);
        if self.session.next_report() <= now && now < self.stop {
            return Some(self.compound(now, Message::Wishes(self.session.ssrc, self.wishes())));
        }
        if let Some(datagram) = self.poll_probe(now).or_else(|| self.poll_media(now)) {
            return Some(datagram);
        }
        // What follows takes time, so a packet that it makes due waits for the next call and a fresh `now`.
        self.time_out(now);
        self.capture(now);
        self.finished = self.end() <= now;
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
            self.next_probe(),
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
        status.failure = status.failure.take().or(self.failure.clone());
    }
}
