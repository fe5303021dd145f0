//! One flow on a transport: its video or audio, its RTP session, and the repair of its losses.

use std::time::Duration;

use bytes::Bytes;
use rtpbed_common::record::tables::Repair;
use rtpbed_common::record::{Departures, FlowKind, Journal, SENT_LOG, Status};
use rtpbed_common::wire::rtp::{self, AUDIO_CLOCK_RATE, RtpPacket, VIDEO_CLOCK_RATE};
use rtpbed_common::wire::{Sequence, Ssrc};
use rtpbed_common::{Bitrate, DataSize, Timeline, Timestamp, earliest};

use crate::allocation::Claim;
use crate::audio::{Audio, AudioConfig};
use crate::breakers::Breakers;
use crate::control::PacketKind;
use crate::control::rate_window::RateWindow;
use crate::fec::FecEncoder;
use crate::feedback::{FeedbackAdapter, Space};
use crate::identifiers::Identifiers;
use crate::media::Media;
use crate::pacer::{Outgoing, Pacer};
use crate::repair::Repairs;
use crate::session::Session;
use crate::{Member, SenderConfig};

/// The span over which repair packets are taken out of the source's target.
const REPAIR_RATE_SPAN: Duration = Duration::from_secs(1);

/// What one flow of a group sends.
#[derive(Debug, Clone)]
pub enum StreamConfig {
    /// Video. Of the keys that concern the transport, the group's first flow's count.
    Video(Box<SenderConfig>),
    /// Audio.
    Audio(AudioConfig),
}

impl StreamConfig {
    pub(crate) fn identifiers(&self) -> Identifiers {
        match self {
            Self::Video(config) => config.identifiers,
            Self::Audio(_) => Identifiers::of_audio(),
        }
    }
}

pub(crate) enum Producer {
    Video(Box<Media>),
    Audio(Audio),
}

/// What the streams of a transport start from.
pub(crate) struct Origin<'a> {
    pub(crate) transport: &'a SenderConfig,
    /// The start of the run.
    pub(crate) start: Timestamp,
    pub(crate) virtual_time: bool,
    pub(crate) feedback: &'a mut FeedbackAdapter,
    pub(crate) journal: &'a mut Journal,
}

pub(crate) struct Stream {
    /// Its place in the transport, which is also that of its journal.
    place: usize,
    pub(crate) config: StreamConfig,
    pub(crate) session: Session,
    pub(crate) producer: Producer,
    pub(crate) breakers: Breakers,
    pub(crate) departures: Departures,
    timeline: Timeline,
    /// The spaces of its media, its retransmissions and its FEC.
    spaces: [Space; 3],
    pub(crate) repairs: Option<Repairs>,
    pub(crate) fec: Option<(Ssrc, FecEncoder)>,
    /// The recent retransmissions and FEC.
    repair_traffic: RateWindow,
}

impl Stream {
    /// The stream at `place`, whose source starts at `rate`.
    pub(crate) fn new(
        place: usize,
        config: StreamConfig,
        member: Member,
        rate: Bitrate,
        origin: &mut Origin<'_>,
    ) -> Self {
        let (Member { timeline, seed }, identifiers) = (member, config.identifiers());
        let (clock_rate, kind, interval, video) = match &config {
            StreamConfig::Video(video) => (
                VIDEO_CLOCK_RATE,
                PacketKind::Video,
                video.source.slowest().interval(),
                Some(video),
            ),
            StreamConfig::Audio(audio) => {
                (AUDIO_CLOCK_RATE, PacketKind::Audio, audio.interval(), None)
            }
        };
        let begins = timeline
            .start()
            .map_or(Timestamp::NEVER, |begins| origin.start + begins);
        let session = Session::new(
            origin.start,
            begins,
            clock_rate,
            identifiers.ssrc,
            seed.rng("session"),
        );
        let (numbers, journal) = (identifiers.draw(seed), origin.journal.member(place));
        if place > 0 {
            *journal = Journal::with_file(SENT_LOG);
        }
        let producer = match &config {
            StreamConfig::Video(video) => {
                let source = video.source.build(rate, seed.derive("source"));
                let media = Media::new(
                    video,
                    source,
                    (place, session.ssrc),
                    session.clock,
                    timeline.clone(),
                    origin.virtual_time,
                    journal,
                );
                Producer::Video(Box::new(media))
            }
            StreamConfig::Audio(audio) => Producer::Audio(Audio::new(
                *audio,
                session.ssrc,
                session.clock,
                timeline.clone(),
            )),
        };
        let streams = [
            ((session.ssrc, numbers.media), kind),
            (numbers.repair, PacketKind::Retransmission),
            (numbers.fec, PacketKind::Fec),
        ];
        Self {
            place,
            session,
            producer,
            breakers: Breakers::new(origin.transport.breakers, interval),
            departures: Departures::default(),
            timeline,
            spaces: streams
                .map(|((ssrc, first), kind)| origin.feedback.add_stream(ssrc, kind, first)),
            repairs: video
                .filter(|video| video.nack)
                .map(|video| Repairs::new(numbers.repair.0, video.repair_window)),
            fec: video
                .and_then(|video| video.fec)
                .map(|fec| (numbers.fec.0, FecEncoder::new(fec))),
            repair_traffic: RateWindow::default(),
            config,
        }
    }

    pub(crate) fn video_config(&self) -> Option<&SenderConfig> {
        match &self.config {
            StreamConfig::Video(config) => Some(config),
            StreamConfig::Audio(_) => None,
        }
    }

    pub(crate) fn video(&self) -> Option<&Media> {
        match &self.producer {
            Producer::Video(media) => Some(media),
            Producer::Audio(_) => None,
        }
    }

    pub(crate) fn video_mut(&mut self) -> Option<&mut Media> {
        match &mut self.producer {
            Producer::Video(media) => Some(media),
            Producer::Audio(_) => None,
        }
    }

    pub(crate) fn is_active(&self, now: Timestamp) -> bool {
        self.timeline.is_active(now - self.session.clock.start)
    }

    /// What its video asks of the group's target.
    pub(crate) fn claim(&self) -> Option<Claim> {
        self.video_config().map(|config| Claim {
            priority: config.priority,
            range: config.source.range(),
        })
    }

    /// Gives its video `share` of the target. Repair packets come out of that, though never more than half of it.
    pub(crate) fn set_target(&mut self, now: Timestamp, share: Bitrate, pacer: &Pacer) {
        let (repairs, queued) = (
            self.repair_traffic.rate(now, REPAIR_RATE_SPAN),
            pacer.queued_until(self.place),
        );
        if let Some(media) = self.video_mut() {
            media.set_target(now, (share - repairs).max(share * 0.5), queued);
        }
    }

    /// The space of its packets of one `kind`.
    pub(crate) fn space(&self, kind: PacketKind) -> Space {
        match kind {
            PacketKind::Retransmission => self.spaces[1],
            PacketKind::Fec => self.spaces[2],
            _ => self.spaces[0],
        }
    }

    /// When it next has something for the pacer.
    pub(crate) fn next_deadline(&self) -> Option<Timestamp> {
        match &self.producer {
            Producer::Video(media) => earliest([
                media.next_deadline(),
                self.fec.as_ref().and_then(|(_, fec)| fec.next_deadline()),
            ]),
            Producer::Audio(audio) => audio.next_deadline(),
        }
    }

    /// Queues the audio and the FEC that are due. Video concerns the controller, so the transport sees to that.
    pub(crate) fn produce(&mut self, now: Timestamp, pacer: &mut Pacer) {
        while let Producer::Audio(audio) = &mut self.producer
            && let Some((captured, packet)) = audio.poll(now)
        {
            pacer.push(
                captured,
                Outgoing {
                    stream: self.place,
                    kind: PacketKind::Audio,
                    packet,
                },
            );
        }
        if let Some((_, fec)) = &mut self.fec
            && fec.next_deadline().is_some_and(|due| due <= now)
        {
            let payloads = fec.flush();
            self.queue_fec(now, payloads, pacer);
        }
    }

    /// Stops capturing.
    pub(crate) fn stop(&mut self) {
        match &mut self.producer {
            Producer::Video(media) => media.stop(),
            Producer::Audio(audio) => audio.stop(),
        }
    }

    pub(crate) fn on_nack(&mut self, now: Timestamp, lost: &[Sequence], pacer: &mut Pacer) {
        let Some(repairs) = &mut self.repairs else {
            return;
        };
        for packet in lost
            .iter()
            .filter_map(|sequence| repairs.on_request(now, *sequence))
        {
            pacer.push(
                now,
                Outgoing {
                    stream: self.place,
                    kind: PacketKind::Retransmission,
                    packet,
                },
            );
        }
    }

    /// Protects a video packet that leaves as `datagram`.
    pub(crate) fn protect(
        &mut self,
        now: Timestamp,
        sequence: Sequence,
        datagram: &[u8],
        pacer: &mut Pacer,
    ) {
        if let Some((_, fec)) = &mut self.fec {
            let payloads = fec.on_sent(now, sequence, datagram);
            self.queue_fec(now, payloads, pacer);
        }
    }

    fn queue_fec(&self, now: Timestamp, payloads: Vec<Bytes>, pacer: &mut Pacer) {
        let Some((ssrc, _)) = self.fec else { return };
        let [payload_type, _] = rtp::side_payload_types(self.config.identifiers().payload_type);
        let (timestamp, csrc) = (self.session.clock.at(now), Some(self.session.ssrc));
        for payload in payloads {
            let packet = RtpPacket {
                payload_type,
                timestamp,
                ssrc,
                csrc,
                payload,
                ..RtpPacket::default()
            };
            pacer.push(
                now,
                Outgoing {
                    stream: self.place,
                    kind: PacketKind::Fec,
                    packet,
                },
            );
        }
    }

    /// Counts a packet that leaves, and keeps what repair needs of it.
    pub(crate) fn on_sent(
        &mut self,
        now: Timestamp,
        kind: PacketKind,
        packet: RtpPacket,
        rtt: Duration,
        journal: &mut Journal,
    ) {
        let size = DataSize::of(&packet.payload);
        match kind {
            PacketKind::Video | PacketKind::Audio => self.session.count(size),
            _ => self.session.count_side(packet.ssrc, size),
        }
        if matches!(kind, PacketKind::Retransmission | PacketKind::Fec) {
            self.repair_traffic.add(now, size);
        }
        match (kind, &mut self.repairs) {
            (PacketKind::Video, Some(repairs)) => repairs.keep(now, packet, rtt),
            (PacketKind::Retransmission, Some(repairs)) => {
                if let Some(original) = packet.to_original(self.session.ssrc) {
                    repairs.on_resent(now, original.sequence, rtt);
                    let (ssrc, sequence) = (packet.ssrc, packet.sequence);
                    journal.row(&Repair {
                        time: now,
                        ssrc,
                        sequence,
                        original_ssrc: original.ssrc,
                        original_sequence: original.sequence,
                    });
                }
            }
            _ => {}
        }
    }

    /// Fills in what is its own, and not the transport's.
    pub(crate) fn report(&self, status: &mut Status) {
        status.kind = Some(self.video().map_or(FlowKind::Audio, |_| FlowKind::Video));
        status.ssrc = Some(self.session.ssrc);
        status.repair_ssrc = self.repairs.as_ref().map(|repairs| repairs.ssrc);
        status.fec_ssrc = self.fec.as_ref().map(|(ssrc, _)| *ssrc);
        status.lateness = self.departures.lateness();
        status
            .problems
            .extend(self.video().and_then(Media::problem));
    }
}
