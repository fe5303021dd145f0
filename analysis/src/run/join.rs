//! Joining senders and receivers into flows, by SSRC.

use std::collections::{HashMap, HashSet};
use std::mem::take;

use rtpbed_common::record::tables::{Feedback, InFlight};
use rtpbed_common::record::{FlowKind, Status};
use rtpbed_common::wire::Ssrc;
use rtpbed_common::wire::sdp::Media;

use super::calls::Captured;
use super::clock::{ClockFit, FlowClock};
use super::mending::mended;
use super::path::BaseDelay;
use super::side::{Receiver, Sender};
use super::{Fate, Flow, Frames, Listening, Packets, Repairs, StreamRole, repairs};
use crate::health::Health;
use crate::read::{Log, Stream};

/// IPv4, UDP and RTP headers, which are assumed where a log does not say.
const RTP_OVERHEAD: f64 = 40.0;
/// IPv4 and UDP headers.
const UDP_OVERHEAD: f64 = 28.0;
/// IPv4 and TCP headers, with the timestamp option.
const TCP_OVERHEAD: f64 = 52.0;
/// The payload type of our retransmissions.
const REPAIR_TYPE: u8 = 97;
/// A least delay above this is taken for a difference between clocks.
const MAX_PLAUSIBLE_DELAY_MS: f64 = 60e3;
/// A fit of the clocks that misses its samples by more than this leaves the delays in doubt.
const MAX_MISFIT_MS: f64 = 1.0;
/// On loopback a packet arrives as it leaves, and converting and rounding the two times can put them out of order.
const MIN_PLAUSIBLE_DELAY_MS: f64 = -0.01;

/// A receiver, with what had to be noted before its streams were taken.
struct Far {
    end: Receiver,
    listening: Listening,
}

/// The streams that go with a media stream.
#[derive(Default)]
struct SideStreams {
    retransmissions: Option<Stream>,
    fec: Option<Stream>,
    padding: Option<Stream>,
}

impl SideStreams {
    /// Takes from `log` the streams that `status` names. One that sent nothing is empty.
    fn take_from(log: &mut Log, status: &Status) -> Self {
        let [retransmissions, fec, padding] =
            [status.repair_ssrc, status.fec_ssrc, status.padding_ssrc]
                .map(|ssrc| Some(own(log, ssrc?)));
        Self {
            retransmissions,
            fec,
            padding,
        }
    }

    fn ssrcs(&self) -> impl Iterator<Item = Ssrc> {
        [&self.retransmissions, &self.fec, &self.padding]
            .into_iter()
            .flatten()
            .map(|stream| stream.ssrc)
    }

    /// Gives `flow` its `media` and each of these, as `pair` matches them.
    fn attach(self, flow: &mut Flow, media: Stream, mut pair: impl FnMut(Stream) -> Packets) {
        flow.packets = pair(media);
        let ssrc = self
            .retransmissions
            .as_ref()
            .or(self.fec.as_ref())
            .map(|stream| stream.ssrc);
        flow.padding = self.padding.map(&mut pair);
        flow.repairs = ssrc.map(|ssrc| Repairs {
            ssrc,
            packets: self.retransmissions.map(&mut pair).unwrap_or_default(),
            fec: self.fec.map(pair),
            mended: None,
        });
    }
}

/// Makes flows from the files of their ends, and notes what is doubtful about them.
pub(super) struct Joiner<'a> {
    pub(super) health: &'a mut Health,
    pub(super) warnings: &'a mut Vec<String>,
    /// The name of a run's flow, if these ends are its.
    pub(super) name: Option<&'a str>,
    /// Whether two hosts' clocks are taken to agree.
    pub(super) trust_clocks: bool,
    /// The packets of these ends that the network still held when the run ended.
    pub(super) in_flight: &'a [InFlight],
    /// How many more it held whose RTP header it could not read, as with QUIC.
    pub(super) opaque_in_flight: u64,
    /// What session descriptions say of the streams.
    pub(super) sdp: &'a [Media],
}

impl Joiner<'_> {
    /// One flow for each stream that was sent, the senders' own first, then one for each other that arrived.
    pub(super) fn streams(&mut self, senders: Vec<Sender>, receivers: Vec<Receiver>) -> Vec<Flow> {
        let far = |mut end: Receiver| {
            self.note(&mut end.log);
            let listening = end.listening();
            Far { end, listening }
        };
        let mut receivers: Vec<Far> = receivers.into_iter().map(far).collect();
        let (mut flows, has_senders) = (Vec::new(), !senders.is_empty());
        for mut sender in senders {
            self.note(&mut sender.log);
            let status = sender.status.clone().unwrap_or_default();
            let mut sides = SideStreams::take_from(&mut sender.log, &status);
            let mut streams = take(&mut sender.log.streams);
            let mut found = HashMap::new();
            if let Some(ssrc) = status.ssrc {
                let at = streams.iter().position(|stream| stream.ssrc == ssrc);
                let main = at.map_or_else(|| own(&mut sender.log, ssrc), |at| streams.remove(at));
                streams.insert(0, main);
            } else {
                found = repairs::take_from(&mut streams, self.sdp);
                if self.name.is_some() {
                    // Audio may have more packets than the video, but not more bytes.
                    streams.sort_by_cached_key(|stream| std::cmp::Reverse(stream.payload_bytes()));
                }
            }
            for stream in streams {
                let has = |far: &Far| far.end.log.streams.iter().any(|s| s.ssrc == stream.ssrc);
                // A stream that a log lacks did not arrive, but one that feedback leaves out may well have.
                let at = receivers.iter().position(has).or_else(|| {
                    receivers
                        .iter()
                        .position(|far| far.end.reported_lost.is_none())
                });
                let name = self.name_for(&flows, stream.ssrc, status.kind, sender.log.anonymous);
                let found = found.remove(&(stream.ssrc, stream.route()));
                if let Some(Stream { ssrc, .. }) = &found {
                    self.warnings.push(format!(
                        "{name}: SSRC {ssrc} is taken for its retransmissions; the log does not say which packets they made good, so its loss, frames and freezes are those before repair"
                    ));
                }
                sides.retransmissions = sides.retransmissions.or(found);
                let near = (&mut sender, stream, take(&mut sides));
                flows.push(self.sent_flow(name, near, at.map(|at| &mut receivers[at])));
            }
        }
        for far in &mut receivers {
            let mut sides = match &far.end.status {
                Some(status) if !has_senders => SideStreams::take_from(&mut far.end.log, status),
                _ => SideStreams::default(),
            };
            sides.retransmissions = lone_repair_stream(&mut far.end);
            let mut streams = take(&mut far.end.log.streams);
            // A receiver lacks the very packets that were repaired, so without their paths too little would tell.
            let is_capture = streams.iter().any(|stream| stream.sighting.is_some());
            let mut found = if is_capture {
                repairs::take_from(&mut streams, self.sdp)
            } else {
                HashMap::new()
            };
            for stream in streams {
                sides.retransmissions = sides
                    .retransmissions
                    .or(found.remove(&(stream.ssrc, stream.route())));
                let name = self.name_for(&flows, stream.ssrc, None, far.end.log.anonymous);
                if has_senders {
                    let warning = format!("{name} arrived, but no sender's log has it");
                    self.warnings.push(warning);
                }
                flows.push(self.received_flow(name, far, stream, take(&mut sides)));
            }
        }
        flows
    }

    fn note(&mut self, log: &mut Log) {
        self.warnings.append(&mut log.warnings);
        for damage in take(&mut log.damage) {
            self.health.add(damage.to_string());
        }
        if log.dropped > 0 {
            let (path, count) = (log.path.display(), log.dropped);
            self.health.add(format!(
                "{path}: the capturing host, not the network, dropped {count} packets"
            ));
        }
    }

    fn name_for(&self, flows: &[Flow], ssrc: Ssrc, kind: Option<FlowKind>, bare: bool) -> String {
        let kind = kind.map(|kind| rtpbed_common::settings::Value::show(&kind));
        let name = self.name.map(str::to_owned).or(kind);
        match name.or(bare.then(|| "flow".into())) {
            Some(name) if flows.iter().all(|flow| flow.name() != name) => name,
            Some(name) => format!("{name}-{ssrc}"),
            None => match flows.iter().filter(|flow| flow.ssrc == Some(ssrc)).count() {
                0 => ssrc.to_string(),
                earlier => format!("{ssrc}-{}", earlier + 1),
            },
        }
    }

    fn sent_flow(
        &mut self,
        name: String,
        (sender, stream, sides): (&mut Sender, Stream, SideStreams),
        mut far: Option<&mut Far>,
    ) -> Flow {
        let (ssrc, status) = (stream.ssrc, sender.status.clone().unwrap_or_default());
        let mut listening = far.as_ref().map_or(Listening::Unknown, |far| far.listening);
        let theirs = far
            .as_ref()
            .and_then(|far| far.end.status.as_ref()?.clock.as_ref());
        let one_clock = theirs.is_some() && theirs == status.clock.as_ref();
        let fit = (far.is_some() && !one_clock)
            .then(|| ClockFit::of(&sender.clock))
            .flatten();
        if let (Some(fit), Some(far), false) = (fit, &mut far, self.trust_clocks) {
            let ssrcs = Vec::from_iter(sides.ssrcs().chain([ssrc]));
            far.end.correct(&ssrcs, |time| fit.correct(time));
            listening = listening.map(|time| fit.correct(time));
        }
        let assumed = match sender.log.anonymous {
            true => UDP_OVERHEAD,
            false => RTP_OVERHEAD,
        };
        let recorded = status.overhead_bytes.map(|size| size.as_f64());
        let mut flow = Flow {
            kind: status.kind,
            ssrc: (!sender.log.anonymous).then_some(ssrc),
            active: stream.span().into_iter().collect(),
            has_sender: true,
            captured: Captured::of(&stream, self.sdp),
            is_from_feedback: far
                .as_ref()
                .is_some_and(|far| far.end.reported_lost.is_some()),
            overhead: recorded.or(stream.overhead).unwrap_or(assumed),
            controller: take(&mut sender.controller),
            events: take(&mut sender.events),
            transport: take(&mut sender.transport),
            clock: fit.map(|fit| FlowClock {
                flow: name.clone(),
                corrected: !self.trust_clocks,
                fit,
            }),
            ..Flow::default()
        };
        (flow.info.name, flow.info.direction) = (name, sender.direction);
        let in_flight = self.in_flight;
        let pair = |stream: Stream| {
            let arrived = far.as_mut().and_then(|far| far.end.log.take(&stream));
            let arrived = arrived.unwrap_or_default().packets;
            let mut packets = Packets::pair(Some(stream.packets), arrived, listening);
            if let Some(lost) = far.as_ref().and_then(|far| far.end.reported_lost.as_ref()) {
                packets.set_reported(|time, number| lost.contains(&(stream.ssrc, time, number)));
            }
            let held = in_flight.iter().filter(|row| row.ssrc == stream.ssrc);
            packets.set_in_flight(HashSet::from_iter(
                held.map(|row| (row.sequence, row.rtp_timestamp)),
            ));
            packets
        };
        sides.attach(&mut flow, stream, pair);
        flow.packets
            .set_next_in_flight(take(&mut self.opaque_in_flight));
        flow.base_delay = BaseDelay::constant(flow.packets.min_delay_ms);
        let far = far.as_deref();
        if let Some(repairs) = flow
            .repairs
            .as_mut()
            .filter(|_| status.repair_ssrc.or(status.fec_ssrc).is_some())
        {
            let recovered = far
                .iter()
                .flat_map(|far| &far.end.recovered)
                .filter(|row| row.ssrc == ssrc);
            repairs.mended = Some(mended(
                &flow.packets,
                &repairs.packets,
                &sender.repairs,
                &Vec::from_iter(recovered.cloned()),
            ));
        }
        let sent: Vec<_> = sender.frames.iter().filter(|f| f.ssrc == ssrc).collect();
        let arrived = far.map_or(&[][..], |far| &far.end.frames);
        let arrived: Vec<_> = arrived.iter().filter(|f| f.ssrc == ssrc).collect();
        let theirs = far.is_some_and(|far| far.end.status.is_none());
        let is_audio = flow
            .captured
            .as_ref()
            .is_some_and(|captured| captured.role == Some(StreamRole::Audio));
        flow.frames = match flow.is_media() && !sender.log.anonymous && !is_audio {
            false => Frames::default(),
            true if sent.is_empty() || theirs => Frames::of_packets(&flow.packets.sent),
            true => Frames::of_tables(&sent, &arrived, &flow.packets.sent, status.finished),
        };
        if let Some(far) = far {
            self.add_receiver(&mut flow, far);
            flow.listening = listening.window();
            let unsent = status.send_failures.saturating_add(status.transport_drops);
            flow.host_drops = flow.host_drops.saturating_add(unsent);
            self.judge_clocks(&mut flow, &status, far.end.status.as_ref());
            self.explain_ends(&flow, listening);
        }
        flow
    }

    fn received_flow(
        &mut self,
        name: String,
        far: &Far,
        stream: Stream,
        sides: SideStreams,
    ) -> Flow {
        let rows = far.end.frames.iter().filter(|f| f.ssrc == stream.ssrc);
        let mut flow = Flow {
            ssrc: (!far.end.log.anonymous).then_some(stream.ssrc),
            active: stream.span().into_iter().collect(),
            overhead: stream.overhead.unwrap_or(RTP_OVERHEAD),
            captured: Captured::of(&stream, self.sdp),
            frames: Frames::of_tables(&[], &rows.collect::<Vec<_>>(), &[], true),
            ..Flow::default()
        };
        flow.info.name = name;
        sides.attach(&mut flow, stream, |stream| {
            Packets::pair(None, stream.packets, far.listening)
        });
        self.add_receiver(&mut flow, far);
        flow
    }

    fn add_receiver(&mut self, flow: &mut Flow, far: &Far) {
        let (end, ssrc) = (&far.end, flow.ssrc);
        flow.has_receiver = true;
        flow.listening = far.listening.window();
        flow.host_drops = end.status.as_ref().map_or(0, |status| status.socket_drops);
        flow.host_drops = flow.host_drops.saturating_add(end.log.dropped);
        let feedback = end.feedback.iter().filter(|row| Some(row.ssrc) == ssrc);
        flow.feedback = end.status.is_some().then(|| feedback.cloned().collect());
        let asks = |row: &&Feedback| row.holds("fir") || row.holds("pli");
        flow.key_requests = flow
            .feedback
            .iter()
            .flatten()
            .filter(asks)
            .cloned()
            .collect();
        let ecn = end.ecn.iter().filter(|row| Some(row.ssrc) == ssrc);
        flow.ecn = ecn.cloned().collect();
        for warning in take(&mut flow.packets.warnings) {
            self.warnings.push(format!("{}: {warning}", flow.name()));
        }
    }

    /// Names delays that cannot be right, and makes the receiver's times count from the least of them.
    fn judge_clocks(&mut self, flow: &mut Flow, near: &Status, far: Option<&Status>) {
        let Some(least) = flow.packets.min_delay_ms else {
            return;
        };
        let clocks = near.clock.as_ref().zip(far.and_then(|s| s.clock.as_ref()));
        let mut delays = flow.packets.sent.iter().filter_map(|p| p.delay_ms());
        let fit = flow.clock.as_ref().map(|clock| clock.fit);
        let cause = if let Some(fit) = fit.filter(|fit| {
            self.trust_clocks && fit.offset_ms.abs() > fit.uncertainty_ms + MAX_MISFIT_MS
        }) {
            format!(
                "its clocks were to be trusted, but are about {:.3} ms apart",
                fit.offset_ms
            )
        } else if let Some(fit) =
            fit.filter(|fit| !self.trust_clocks && fit.misfit_ms > MAX_MISFIT_MS)
        {
            format!(
                "its clocks depart from a steady drift by {:.3} ms",
                fit.misfit_ms
            )
        } else if fit.is_some() && !self.trust_clocks && least > -MAX_MISFIT_MS {
            // On a path of microseconds, the fit's own error can take a delay below zero.
            return;
        } else if !self.trust_clocks
            && fit.is_none()
            && clocks.is_some_and(|(near, far)| near != far)
        {
            "its two ends read different clocks, and RTCP did not compare them".into()
        } else if least < MIN_PLAUSIBLE_DELAY_MS && delays.all(|delay| delay <= 0.0) {
            format!(
                "every delay is negative (down to {least:.3} ms): the sent and received logs are swapped, or the receiver's clock is behind"
            )
        } else if least < MIN_PLAUSIBLE_DELAY_MS {
            format!("some delays are negative (down to {least:.3} ms): the two clocks differ")
        } else if least > MAX_PLAUSIBLE_DELAY_MS && clocks.is_none_or(|(near, far)| near != far) {
            format!("no delay is under {least:.0} ms: the two clocks differ")
        } else {
            return;
        };
        flow.clock_gap_ms = least;
        self.health.add(format!(
            "{}: {cause}, so one-way delays are off by an unknown amount",
            flow.name()
        ));
    }

    fn explain_ends(&mut self, flow: &Flow, listening: Listening) {
        let (name, packets) = (flow.name(), &flow.packets);
        let unobserved = packets.sent.iter().filter(|p| p.fate == Fate::Unobserved);
        if flow.is_from_feedback {
            self.warnings.push(format!("{name}: its arrivals are from the receiver's feedback, so one-way delay is unknown, and charts of delay count from its minimum"));
        }
        let when = match listening {
            _ if flow.is_from_feedback => "are in no feedback",
            Listening::Throughout(_) | Listening::Recorded(_) => {
                "would have arrived while the receiver was not listening"
            }
            Listening::Inferred(_) => {
                "would have arrived before the receiver's log starts or after it ends"
            }
            Listening::Unknown => "have no known fate, since the receiver's log is empty",
        };
        if let count @ 1.. = unobserved.count() {
            let warning =
                format!("{name}: {count} packets {when}; they count as sent, not as lost");
            self.warnings.push(warning);
        }
        let in_flight = packets.sent.iter().filter(|p| p.fate == Fate::InFlight);
        if let count @ 1.. = in_flight.count() {
            self.warnings.push(format!(
                "{name}: {count} packets were still in the network when the run ended; they count as sent, not as lost"
            ));
        }
        let unmatched = packets.arrivals.iter().filter(|a| a.sent().is_none());
        if let count @ 1.. = unmatched.count() {
            self.warnings.push(format!(
                "{name}: {count} packets arrived that the sender's log does not have; they count as received, with no delay"
            ));
        }
    }

    /// A TCP or QUIC flow.
    pub(super) fn transport(
        &mut self,
        kind: FlowKind,
        near: Option<Sender>,
        far: Option<Receiver>,
    ) -> Flow {
        let (has_sender, has_receiver) = (near.is_some(), far.is_some());
        let (mut near, mut far) = (near.unwrap_or_default(), far.unwrap_or_default());
        self.note(&mut near.log);
        self.note(&mut far.log);
        let recorded = near.status.and_then(|status| status.overhead_bytes);
        let assumed = match kind {
            FlowKind::Quic => UDP_OVERHEAD,
            _ => TCP_OVERHEAD,
        };
        let delivered = far.delivered.iter();
        Flow {
            kind: Some(kind),
            has_sender,
            has_receiver,
            overhead: recorded.map_or(assumed, |size| size.as_f64()),
            delivered: delivered.map(|r| (r.time, r.bytes.as_f64())).collect(),
            transport: near.transport,
            completions: near.completions,
            events: near.events,
            ..Flow::default()
        }
    }
}

/// Takes the stream `ssrc` from `log`. It is empty if it has no packet there.
fn own(log: &mut Log, ssrc: Ssrc) -> Stream {
    let empty = Stream {
        ssrc,
        ..Stream::default()
    };
    log.take(&empty).unwrap_or(empty)
}

/// Takes the retransmissions from our receiver's log, if it has just those and one other stream.
fn lone_repair_stream(receiver: &mut Receiver) -> Option<Stream> {
    let streams = &mut receiver.log.streams;
    let repairs = |stream: &Stream| stream.packets.iter().all(|p| p.payload_type == REPAIR_TYPE);
    let at = streams.iter().position(repairs)?;
    (receiver.status.is_some() && streams.len() == 2).then(|| streams.remove(at))
}
