//! Packets at a set rate that heed no feedback: audio, and background UDP (RFC 8868, section 5.3).
//!
//! Both have RTP headers, so that they are logged and analysed as video is. Neither has RTCP.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use rtpbed_common::endpoint::{Datagram, Departure, Endpoint, udp_ip_overhead};
use rtpbed_common::record::{
    Departures, FlowInfo, FlowKind, Journal, LogLine, RECEIVED_LOG, SENT_LOG, Status,
};
use rtpbed_common::settings::Settings;
use rtpbed_common::wire::rtp::{AUDIO_CLOCK_RATE, AUDIO_PAYLOAD_TYPE, HEADER_SIZE, RtpPacket};
use rtpbed_common::wire::{Packet, RtpTime, Sequence, Ssrc};
use rtpbed_common::{Bitrate, DataSize, InputError, Schedule, Seed, Timeline, Timestamp};
use rtpbed_sender::{AudioConfig, StreamConfig};

use super::{Ends, FlowSetup, Starter, Traffic};
use crate::Result;

const FILLER_PAYLOAD_TYPE: u8 = 127;
/// The IPv4, UDP and RTP headers.
const HEADERS: DataSize = DataSize::from_bytes(40);
const MAX_PACKET: DataSize = DataSize::from_bytes(1_500);
const MAX_RATE: Bitrate = Bitrate::from_mbps(10_000.0);

#[derive(Debug, Clone)]
pub(crate) struct Steady {
    pub(crate) kind: FlowKind,
    payload: DataSize,
    /// The size of a packet as the rate counts it.
    counted: DataSize,
    rate: Schedule<Bitrate>,
}

impl Steady {
    /// Audio's rate counts payload, as a video source's does.
    pub(crate) fn read_audio(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        let (kbps, ms) = (Bitrate::from_kbps, Duration::from_millis);
        let rate = settings.within("rate", kbps(20.0), kbps(1.0)..=kbps(2_000.0))?;
        let payload = rate * settings.within("packet_time", ms(20), ms(1)..=ms(1_000))?;
        if payload == DataSize::ZERO || payload + HEADERS > MAX_PACKET {
            return Err(settings.error(
                "rate",
                "with this packet_time, a packet would not have 1 to 1,460 bytes",
            ));
        }
        Ok(Self {
            kind: FlowKind::Audio,
            payload,
            counted: payload,
            rate: Schedule::constant(rate),
        })
    }

    /// Background UDP's rate counts IP bytes, as a link's does, so that it takes away just that much capacity.
    pub(crate) fn read_udp(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        let counted = settings.within("packet_size", MAX_PACKET, HEADERS..=MAX_PACKET)?;
        let rate = settings.get("rate", Schedule::constant(Bitrate::from_mbps(1.0)))?;
        if rate.steps().iter().any(|(_, rate)| *rate > MAX_RATE) {
            return Err(settings.error("rate", "it is at most 10gbit"));
        }
        Ok(Self {
            kind: FlowKind::Udp,
            payload: counted - HEADERS,
            counted,
            rate,
        })
    }

    /// When a packet that would leave at `time` does, given the flow's pauses and phase.
    fn next_due(&self, timeline: &Timeline, time: Duration) -> Option<Duration> {
        let from = timeline.next_active(time)?;
        // A rate of zero has no period to take a share of.
        let period =
            Some(self.counted / self.rate.at(from)).filter(|period| *period < Duration::MAX);
        timeline.next_tick(time, period.unwrap_or_default())
    }

    /// When the packet after one at `time` is due, across any steps of the rate.
    fn after(&self, mut time: Duration) -> Duration {
        let mut left = self.counted;
        loop {
            let rate = self.rate.at(time);
            let due = time.saturating_add(left / rate);
            match self.rate.next_change(time).filter(|change| *change < due) {
                Some(change) => (left, time) = (left - rate * (change - time), change),
                None => return due,
            }
        }
    }
}

impl Traffic for Steady {
    fn describe(&self, info: &mut FlowInfo) {
        info.kind = self.kind;
    }

    fn descriptors(&self, _real_time: bool) -> u64 {
        2
    }

    fn prepare(&self, setup: FlowSetup, peer: SocketAddr) -> Result<Starter<'_>> {
        Ok(Box::new(move |start| {
            let source = Source::new(self, peer, start, setup.timeline, setup.seed);
            let sink = Sink::new(&source);
            Ok(Ends::new(source, sink))
        }))
    }

    fn stream(&self) -> Option<StreamConfig> {
        let audio = AudioConfig {
            payload: self.payload,
            rate: self.rate.at(Duration::ZERO),
        };
        (self.kind == FlowKind::Audio).then_some(StreamConfig::Audio(audio))
    }

    fn changes(&self) -> Vec<Duration> {
        self.rate
            .steps()
            .iter()
            .skip(1)
            .map(|(time, _)| *time)
            .collect()
    }
}

pub(crate) struct Source {
    config: Steady,
    peer: SocketAddr,
    start: Timestamp,
    timeline: Timeline,
    first_timestamp: RtpTime,
    /// The next packet, and when it is due.
    packet: RtpPacket,
    due: Option<Duration>,
    /// The flow's stop, until then. One that ended with its last packet would seem cut short.
    until: Option<Duration>,
    departures: Departures,
    journal: Journal,
}

impl Source {
    pub(crate) fn new(
        config: &Steady,
        peer: SocketAddr,
        start: Timestamp,
        timeline: Timeline,
        seed: Seed,
    ) -> Self {
        let mut rng = seed.rng("session");
        let packet = RtpPacket {
            payload_type: if config.kind == FlowKind::Audio {
                AUDIO_PAYLOAD_TYPE
            } else {
                FILLER_PAYLOAD_TYPE
            },
            ssrc: Ssrc(rng.random()),
            sequence: Sequence(rng.random()),
            payload: Bytes::from(vec![0; config.payload.bytes() as usize]),
            ..RtpPacket::default()
        };
        let first = |begins| {
            if config.rate.at(begins) > Bitrate::ZERO {
                begins
            } else {
                config.after(begins)
            }
        };
        Self {
            config: config.clone(),
            peer,
            start,
            first_timestamp: RtpTime(rng.random()),
            packet,
            due: timeline
                .start()
                .and_then(|begins| config.next_due(&timeline, first(begins))),
            until: Some(timeline.stop()),
            timeline,
            departures: Departures::default(),
            journal: Journal::with_file(SENT_LOG),
        }
    }
}

impl Endpoint for Source {
    fn handle_datagram(&mut self, _now: Timestamp, _arrival: Timestamp, _datagram: Datagram) {}

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        self.departures.settle(&mut self.journal);
        self.until.take_if(|time| self.start + *time <= now);
        let due = self.due.filter(|due| self.start + *due <= now)?;
        self.due = self.config.next_due(&self.timeline, self.config.after(due));

        self.packet.timestamp = self.first_timestamp.after(due, AUDIO_CLOCK_RATE);
        self.packet.sequence.0 = self.packet.sequence.0.wrapping_add(1);
        self.departures
            .hold(self.start + due, LogLine::new(now, &self.packet));
        Some(Datagram::plain(self.peer, self.packet.to_bytes()))
    }

    fn on_departure(&mut self, departure: Departure) {
        self.departures.correct(departure);
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        self.due.or(self.until).map(|due| self.start + due)
    }

    fn close(&mut self, _now: Timestamp) {
        (self.due, self.until) = (None, None);
    }

    fn is_finished(&self) -> bool {
        self.due.is_none() && self.until.is_none()
    }

    fn journal(&mut self) -> &mut Journal {
        self.departures.settle(&mut self.journal);
        &mut self.journal
    }

    fn report(&self, status: &mut Status) {
        status.kind = Some(self.config.kind);
        status.ssrc = Some(self.packet.ssrc);
        status.overhead_bytes = Some(HEADER_SIZE + udp_ip_overhead(self.peer));
        status.lateness = self.departures.lateness();
    }
}

/// Logs one stream, and answers nothing.
pub(crate) struct Sink {
    ssrc: Ssrc,
    ignored: u64,
    closed: bool,
    journal: Journal,
}

impl Sink {
    pub(crate) fn new(source: &Source) -> Self {
        Self {
            ssrc: source.packet.ssrc,
            ignored: 0,
            closed: false,
            journal: Journal::with_file(RECEIVED_LOG),
        }
    }
}

impl Endpoint for Sink {
    fn handle_datagram(&mut self, _now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        match Packet::parse(datagram.payload) {
            Ok(Packet::Rtp(packet)) if packet.ssrc == self.ssrc => self
                .journal
                .log(RECEIVED_LOG, &LogLine::new(arrival, &packet)),
            _ => self.ignored += 1,
        }
    }

    fn poll_transmit(&mut self, _now: Timestamp) -> Option<Datagram> {
        None
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        None
    }

    fn close(&mut self, _now: Timestamp) {
        self.closed = true;
    }

    fn is_finished(&self) -> bool {
        self.closed
    }

    fn journal(&mut self) -> &mut Journal {
        &mut self.journal
    }

    fn report(&self, status: &mut Status) {
        status.ignored_datagrams = self.ignored;
    }
}
