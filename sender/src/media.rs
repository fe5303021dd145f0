//! From the source's frames to RTP packets in the pacer's queue.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use rtpbed_common::record::Journal;
use rtpbed_common::record::tables::{SentFrame, SentPicture, SentVideo};
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::video::{Codec, Packing};
use rtpbed_common::wire::{RtpTime, Ssrc};
use rtpbed_common::{Bitrate, DataSize, Timeline, Timestamp, earliest};

use crate::SenderConfig;
use crate::config::{SendQueue, Spacing};
use crate::control::{EncodedFrame, PacketKind};
use crate::pacer::{Outgoing, Pacer};
use crate::source::{Frame, Readiness, Source, Steering};

/// The time between looks at an encoder whose frame is overdue.
const ENCODER_POLL: Duration = Duration::from_millis(1);
/// While a frame is overdue by more than this, the encoder is given no more pictures.
const MAX_ENCODER_LAG: Duration = Duration::from_millis(100);
/// The maximum size of the pacer's queue, whatever `send_queue` allows, before the last frame put in it.
const MAX_QUEUED: DataSize = DataSize::from_bytes(256_000_000);

/// A stream's RTP clock.
#[derive(Debug, Clone, Copy)]
pub(crate) struct MediaClock {
    /// The start of the run.
    pub(crate) start: Timestamp,
    /// The random timestamp that stands for it.
    pub(crate) first: RtpTime,
    /// Its ticks a second.
    pub(crate) rate: u32,
}

impl MediaClock {
    pub(crate) fn at(&self, time: Timestamp) -> RtpTime {
        self.first.after(time - self.start, self.rate)
    }
}

/// What has become of a picture.
enum State {
    Encoded(Frame),
    /// The encoder has it, and is next asked for it at this time.
    Encoding(Timestamp),
    Skipped,
    /// The frame rate leaves it out.
    LeftOut,
}

/// A picture between the camera and the pacer.
struct Captured {
    time: Timestamp,
    /// When its frame should be ready.
    due: Timestamp,
    picture: u32,
    target: Bitrate,
    state: State,
}

/// The camera, the encoder and the packetizer.
pub(crate) struct Media {
    source: Box<dyn Source>,
    steering: Steering,
    /// The place of its stream in the transport.
    stream: usize,
    ssrc: Ssrc,
    clock: MediaClock,
    timeline: Timeline,
    codec: Codec,
    payload_type: u8,
    packing: Packing,
    spacing: Spacing,
    target: Bitrate,
    /// How long a new target takes to reach the encoder.
    rate_lag: Duration,
    /// The targets that are on their way to it, each with the time at which it gets there.
    requests: VecDeque<(Timestamp, Bitrate)>,
    send_queue: SendQueue,
    next_capture: Option<Timestamp>,
    captured: VecDeque<Captured>,
    /// Whether time stands still while the encoder works.
    virtual_time: bool,
    stores_pictures: bool,
    /// Pictures that were skipped because the encoder could not keep pace.
    overruns: u64,
}

impl Media {
    pub(crate) fn new(
        config: &SenderConfig,
        source: Box<dyn Source>,
        (stream, ssrc): (usize, Ssrc),
        clock: MediaClock,
        timeline: Timeline,
        virtual_time: bool,
        journal: &mut Journal,
    ) -> Self {
        let footage = config.source.footage().filter(|_| config.keep_video);
        if let Some(footage) = footage.cloned() {
            let packing = config.packing();
            let json = serde_json::json!(SentVideo { footage, packing });
            journal.bytes(SentVideo::FILE, format!("{json:#}\n").as_bytes());
        }
        let first = timeline.next_tick(Duration::ZERO, config.source.encoder.interval());
        Self {
            source,
            steering: config.source.steering(),
            stream,
            ssrc,
            clock,
            next_capture: first.map(|first| clock.start + first),
            timeline,
            codec: config.source.codec(),
            payload_type: config.identifiers.payload_type,
            packing: config.packing(),
            spacing: config.spacing,
            target: Bitrate::ZERO,
            rate_lag: config.rate_lag,
            requests: VecDeque::new(),
            send_queue: config.send_queue,
            captured: VecDeque::new(),
            virtual_time,
            stores_pictures: footage.is_some(),
            overruns: 0,
        }
    }

    /// Gives the source a target, while `queued` waits in the pacer.
    pub(crate) fn set_target(&mut self, now: Timestamp, rate: Bitrate, queued: DataSize) {
        self.source
            .set_backlog(queued.as_f64() / self.packing.max_payload.as_f64());
        // The encoder starts at the first target.
        let is_first = self.target == Bitrate::ZERO;
        let lag = if is_first {
            Duration::ZERO
        } else {
            self.rate_lag
        };
        self.requests.push_back((now + lag, rate));
        self.apply_requests(now);
    }

    fn apply_requests(&mut self, now: Timestamp) {
        while let Some((due, rate)) = self.requests.pop_front_if(|(due, _)| *due <= now) {
            self.target = rate;
            self.source.set_target(due - self.clock.start, rate);
        }
    }

    pub(crate) fn request_key_frame(&mut self) {
        self.source.request_key_frame();
    }

    /// When the next picture is captured. After the last, `None`.
    pub(crate) fn next_capture(&self) -> Option<Timestamp> {
        self.next_capture
    }

    /// When the oldest picture that has not reached the pacer is to be seen to.
    pub(crate) fn next_delivery(&self) -> Option<Timestamp> {
        self.captured.front().map(|first| match first.state {
            State::Encoding(ask_at) => ask_at,
            _ => first.due,
        })
    }

    pub(crate) fn next_deadline(&self) -> Option<Timestamp> {
        earliest([self.next_capture, self.next_delivery()])
    }

    /// The rate that the next frame can use, if its content sets a limit.
    pub(crate) fn demand(&self) -> Option<Bitrate> {
        self.source.demand()
    }

    /// Whether the frame rate leaves the next picture out.
    pub(crate) fn is_resting(&self) -> bool {
        self.source.readiness() == Readiness::Resting
    }

    pub(crate) fn stop(&mut self) {
        self.next_capture = None;
    }

    /// Forgets the pictures that have not reached the pacer.
    pub(crate) fn clear(&mut self) {
        self.captured.clear();
    }

    /// What makes the run's results doubtful, if anything does.
    pub(crate) fn problem(&self) -> Option<String> {
        let count = self.overruns;
        (count > 0).then(|| format!("the encoder was too slow, and {count} pictures were skipped"))
    }

    /// Captures the next picture. While the queue is over its limit, pictures are skipped before they are
    /// encoded, so that the stream stays whole and nothing looks like loss in the network.
    pub(crate) fn capture(&mut self, pacer: &Pacer) {
        let Some(time) = self.next_capture else {
            return;
        };
        self.apply_requests(time);
        let source = &mut *self.source;
        self.steering
            .steer(source, time - self.clock.start, self.target);
        let has_room = self
            .send_queue
            .0
            .is_none_or(|limit| pacer.backlog(self.stream) <= limit)
            && pacer.queued() <= MAX_QUEUED;
        let is_behind = self
            .captured
            .front()
            .is_some_and(|first| time - first.due > MAX_ENCODER_LAG);
        let (picture, mut due) = (source.picture(), time);
        let (state, interval) = match source.readiness() {
            Readiness::Resting => (State::LeftOut, source.skip_frame()),
            Readiness::Ready if has_room && !is_behind => match source.background() {
                Some(encoder) => {
                    due = time + encoder.encode_time();
                    (State::Encoding(due), encoder.begin())
                }
                None => {
                    let frame = source.next_frame();
                    let interval = frame.interval;
                    (State::Encoded(frame), interval)
                }
            },
            _ => {
                self.overruns += u64::from(is_behind);
                (State::Skipped, source.skip_frame())
            }
        };
        self.captured.push_back(Captured {
            time,
            due,
            picture,
            target: self.target,
            state,
        });
        let next = self
            .timeline
            .next_tick(time + interval - self.clock.start, interval);
        self.next_capture = next.map(|next| self.clock.start + next);
    }

    /// Sees to the oldest picture, at its [`Media::next_delivery`]. Gives its frame if that was queued.
    pub(crate) fn deliver(
        &mut self,
        now: Timestamp,
        pacer: &mut Pacer,
        journal: &mut Journal,
    ) -> Result<Option<EncodedFrame>, String> {
        let Some(mut first) = self.captured.pop_front() else {
            return Ok(None);
        };
        if let (State::Encoding(_), Some(encoder)) = (&first.state, self.source.background()) {
            let Some(frame) = encoder.collect(self.virtual_time)? else {
                first.state = State::Encoding(now + ENCODER_POLL);
                self.captured.push_front(first);
                return Ok(None);
            };
            (first.state, first.due) = (State::Encoded(frame), now);
        }
        let mut row = SentFrame {
            time: first.time,
            ssrc: self.ssrc,
            rtp_timestamp: self.clock.at(first.time),
            bytes: DataSize::ZERO,
            packets: 0,
            key: false,
        };
        let frame = match &first.state {
            State::Encoded(frame) => Some(frame),
            _ => None,
        };
        if let Some(frame) = frame {
            self.packetize(frame, first.due, pacer, &mut row);
            self.source.on_overhead(row.bytes - frame.size);
        }
        if self.stores_pictures {
            self.store(first.picture, frame, &row, journal);
        }
        if !matches!(first.state, State::LeftOut) {
            journal.row(&row);
        }
        Ok(frame.map(|frame| EncodedFrame {
            size: row.bytes,
            key: frame.key,
            target: first.target,
            mad: frame.mad,
        }))
    }

    fn store(&self, picture: u32, frame: Option<&Frame>, row: &SentFrame, journal: &mut Journal) {
        let data = frame.and_then(|frame| frame.data.as_deref());
        journal.bytes(self.codec.sent_file(), data.unwrap_or_default());
        journal.row(&SentPicture {
            time: row.time,
            rtp_timestamp: row.rtp_timestamp,
            picture,
            bytes: data.map_or(DataSize::ZERO, DataSize::of),
            key: row.key,
            quantizer: frame.and_then(|frame| frame.quantizer),
            mad: frame.and_then(|frame| frame.mad),
        });
    }

    /// Queues the packets of a frame that was `ready` then, and counts them in `row`.
    fn packetize(&self, frame: &Frame, ready: Timestamp, pacer: &mut Pacer, row: &mut SentFrame) {
        let payloads: Vec<Bytes> = match &frame.data {
            Some(data) => {
                let units = self.codec.units(data).into_iter();
                units
                    .flat_map(|unit| self.packing.payloads(self.codec, &unit))
                    .collect()
            }
            None => self.packing.filler(frame.size, frame.key),
        };
        (row.key, row.packets) = (frame.key, payloads.len() as u32);
        let gap = match self.spacing {
            Spacing::Spread => frame.interval / row.packets.max(1),
            _ => Duration::ZERO,
        };
        for (payload, place) in payloads.into_iter().zip(0..) {
            row.bytes += DataSize::of(&payload);
            let packet = RtpPacket {
                payload_type: self.payload_type,
                marker: place + 1 == row.packets,
                timestamp: row.rtp_timestamp,
                ssrc: self.ssrc,
                payload,
                // The sequence number is given as the packet leaves.
                ..Default::default()
            };
            let (stream, kind) = (self.stream, PacketKind::Video);
            pacer.push(
                ready + gap * place,
                Outgoing {
                    stream,
                    kind,
                    packet,
                },
            );
        }
    }
}
