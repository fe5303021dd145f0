//! The transport: one socket's pacer, history and controller, and the streams that share them.
//!
//! What it sends is in `outgoing`, what it hears in `incoming`, and how the target reaches the sources in `sharing`.

#[cfg(test)]
mod foreign_tests;
mod incoming;
mod outgoing;
mod sharing;
mod start;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use rtpbed_common::endpoint::{Datagram, Departure, Endpoint, udp_ip_overhead};
use rtpbed_common::record::tables::Event;
use rtpbed_common::record::{Journal, Status};
use rtpbed_common::wire::Ssrc;
use rtpbed_common::wire::receiver_params::{Announcement, ReceiverParams};
use rtpbed_common::wire::rtcp::Message;
use rtpbed_common::{Bitrate, Timestamp, earliest};

use crate::SenderConfig;
use crate::breakers::BreakerAction;
use crate::config::Spacing;
use crate::control::{Context, Controller, Decision};
use crate::controller_handle::ControllerHandle;
use crate::feedback::{FeedbackAdapter, Space};
use crate::group_setup::GroupSetup;
use crate::media::Media;
use crate::pacer::Pacer;
use crate::pauses::Transition;
use crate::stream::Stream;
pub use start::Member;

/// How long after its last picture the sender goes on emptying its queue.
const DRAIN_TIME: Duration = Duration::from_millis(500);
/// The pacing rate at which packets leave as soon as they are ready.
const UNPACED: Bitrate = Bitrate::from_bps(f64::INFINITY);
/// A silence of the receiver that is worth a warning. Its reports are at most 1.5 s apart.
const SILENCE: Duration = Duration::from_secs(3);

/// A controller that never runs out of probe clusters must not stop time.
const MAX_PROBES_AT_ONCE: usize = 64;

/// The RTP stream of a transport's padding. It counts as a side stream of the first flow.
struct Padding {
    ssrc: Ssrc,
    space: Space,
    /// Whether the controller has asked for any probe or padding. Only then is the receiver told of the stream.
    is_used: bool,
}

/// One congestion-controlled transport, with a video stream or a group's streams.
pub struct Sender {
    /// The settings of its first stream, which is video. They hold for all that the streams share.
    config: SenderConfig,
    /// What messages call it.
    label: String,
    peer: SocketAddr,
    /// Where RTCP goes, if it has a port of its own.
    rtcp_peer: Option<SocketAddr>,
    /// When a key frame is next made unasked, if any are.
    next_key_frame: Option<Timestamp>,
    streams: Vec<Stream>,
    /// What [`Sender::demands`] gave when the target was last divided.
    divided_for: sharing::Demands,
    /// Absent for a lone stream.
    group: Option<GroupSetup>,
    /// The streams that the controller knows to be active: a bit for each.
    told_active: u32,
    padding: Padding,
    pacer: Pacer,
    /// The stream whose packet left last.
    last_stream: usize,
    feedback: FeedbackAdapter,
    control: ControllerHandle,
    /// The smoothed round-trip time.
    rtt: Option<Duration>,
    /// How long a gap may take to fill, if the transport below sends lost packets again.
    late_packet_wait: Option<Duration>,
    is_paused: bool,
    /// When the last stream ends, once its queue is empty.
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
    /// How the sender would like the stream at `place` to be received, as things stand.
    fn params(&self, place: usize) -> ReceiverParams {
        let (cadence, stream) = (self.control.controller.cadence(), &self.streams[place]);
        let config = stream.video_config().unwrap_or(&self.config);
        let is_repaired = stream.repairs.is_some() || stream.fec.is_some();
        config.params.or(ReceiverParams {
            feedback_interval: Some(cadence.interval),
            feedback_packets: cadence.packets,
            feedback_per_frame: Some(cadence.per_frame),
            answer_time: self
                .rtt
                .map(|rtt| rtt.saturating_add(self.pacer.backlog(place))),
            repair_ssrc: stream.repairs.as_ref().map(|repairs| repairs.ssrc),
            repair_window: self
                .late_packet_wait
                .or(is_repaired.then_some(config.repair_window)),
            rtt: self.rtt,
            fec_ssrc: stream.fec.as_ref().map(|(ssrc, _)| *ssrc),
            padding_ssrc: (place == 0 && self.padding.is_used).then_some(self.padding.ssrc),
            ..ReceiverParams::default()
        })
    }

    /// Its streams, for a receiver that can be told of them before they begin.
    pub fn announce(&self) -> Vec<Announcement> {
        let announce = |(place, stream): (usize, &Stream)| Announcement {
            ssrc: stream.session.ssrc,
            params: ReceiverParams {
                padding_ssrc: (place == 0).then_some(self.padding.ssrc),
                ..self.params(place)
            },
            is_audio: stream.video().is_none(),
        };
        self.streams.iter().enumerate().map(announce).collect()
    }

    /// Whether `ssrc` is one of its streams of video frames.
    pub fn is_video(&self, ssrc: Ssrc) -> bool {
        self.place_of(ssrc)
            .is_some_and(|place| self.streams[place].video().is_some())
    }

    fn place_of(&self, ssrc: Ssrc) -> Option<usize> {
        self.streams
            .iter()
            .position(|stream| stream.session.ssrc == ssrc)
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
            rtt: self.rtt,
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
        let probes = std::iter::from_fn(|| self.control.controller.poll_probe());
        let mut wants_padding = false;
        for cluster in probes.take(MAX_PROBES_AT_ONCE) {
            self.pacer.add_probe(now, cluster);
            wants_padding = true;
        }
        if self.control.refresh() || always {
            let decision = self.control.decision();
            self.divide_target(now);
            let pacing = if self.config.spacing == Spacing::Paced {
                decision.pacing
            } else {
                UNPACED
            };
            self.pacer.configure(now, &Decision { pacing, ..decision });
            self.control.log(&context, &mut self.journal);
            wants_padding |= decision.padding > Bitrate::ZERO;
        }
        if wants_padding && !std::mem::replace(&mut self.padding.is_used, true) {
            // The report that names the padding stream goes ahead of its first packet.
            self.streams[0].session.report_by(now);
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

    /// Ends every stream at once.
    fn fail(&mut self, now: Timestamp, failure: String) {
        self.failure.get_or_insert(failure);
        self.pacer.clear();
        self.streams
            .iter_mut()
            .filter_map(Stream::video_mut)
            .for_each(Media::clear);
        self.close(now);
    }

    fn on_trip(&mut self, now: Timestamp, place: usize, cause: String) {
        let told = format!(
            "a circuit breaker (RFC 8083) tripped for {}; {cause}",
            self.label
        );
        self.journal
            .member(place)
            .row(&Event::new(now, "circuit_breaker", cause));
        match self.streams[place].breakers.action() {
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

    fn next_transition(&self) -> Option<Timestamp> {
        let next = self.transitions.front().map(|(time, _)| *time);
        next.filter(|time| *time < self.stop)
    }

    fn tell_transitions(&mut self, now: Timestamp) {
        while self.next_transition().is_some_and(|time| time <= now)
            && let Some((_, transition)) = self.transitions.pop_front()
        {
            self.is_paused = matches!(transition, Transition::Pause);
            self.consult(now, false, |controller, context| match transition {
                Transition::Pause => controller.on_pause(context),
                Transition::Resume => controller.on_resume(context),
            });
        }
    }

    /// When the sender says goodbye, as things stand.
    fn end(&self) -> Timestamp {
        let is_encoding = || {
            self.streams
                .iter()
                .filter_map(Stream::video)
                .any(|media| media.next_delivery().is_some())
        };
        match self.pacer.has_packets() || is_encoding() {
            true => self.stop + self.drain_time,
            false => self.stop,
        }
    }

    /// The stream whose RTCP report is due first, and when.
    fn next_report(&self) -> Option<(Timestamp, usize)> {
        let times = self
            .streams
            .iter()
            .map(|stream| stream.session.next_report());
        times.zip(0..).min().filter(|(time, _)| *time < self.stop)
    }

    /// Records the packet that left last.
    fn settle(&mut self) {
        let journal = self.journal.member(self.last_stream);
        self.streams[self.last_stream].departures.settle(journal);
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
        self.settle();
        if self.finished {
            return None;
        }
        self.tell_silence(now);
        if let Some((_, place)) = self
            .next_report()
            .filter(|(time, _)| *time <= now && now < self.stop)
        {
            let params =
                Message::ReceiverParams(self.streams[place].session.ssrc, self.params(place));
            let messages = self.streams[place].session.report(now, params);
            return Some(self.rtcp(&messages));
        }
        self.allow_filling(now);
        if let Some(datagram) = self.poll_side_channel(now).or_else(|| self.poll_media(now)) {
            return Some(datagram);
        }
        // What follows takes time, so a packet that it makes due waits for the next call and a fresh `now`.
        self.time_out(now);
        self.tell_transitions(now);
        self.capture(now);
        self.allow_filling(now);
        self.finished = self.stop <= now && self.end() <= now;
        if self.finished {
            self.consult(now, false, |controller, context| {
                controller.on_stop(context)
            });
        }
        self.finished.then(|| self.goodbye(now))?
    }

    fn on_departure(&mut self, departure: Departure) {
        self.streams[self.last_stream].departures.correct(departure);
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        earliest([
            earliest(self.streams.iter().map(Stream::next_deadline)),
            self.pacer.next_deadline(),
            self.next_report().map(|(time, _)| time),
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
        self.streams.iter_mut().for_each(Stream::stop);
        self.allow_filling(now);
    }

    fn is_finished(&self) -> bool {
        self.finished
    }

    fn journal(&mut self) -> &mut Journal {
        self.settle();
        self.control.collect_recording(&mut self.journal);
        &mut self.journal
    }

    fn report(&self, status: &mut Status) {
        self.streams[0].report(status);
        status.members = vec![Status::default(); self.streams.len() - 1];
        for (stream, status) in self.streams[1..].iter().zip(&mut status.members) {
            stream.report(status);
        }
        status.padding_ssrc = self.padding.is_used.then_some(self.padding.ssrc);
        status.overhead_bytes = Some(self.config.header_size() + udp_ip_overhead(self.peer));
        status.ignored_datagrams = self.ignored;
        status.problems.extend(self.feedback.usability.problem());
        status.failure = status.failure.take().or(self.failure.clone());
    }
}
