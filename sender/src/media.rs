//! From the source's frames to RTP packets in the pacer's queue.

use std::time::Duration;

use rtpbed_common::record::Journal;
use rtpbed_common::record::tables::SentFrame;
use rtpbed_common::wire::rtp::{self, RtpPacket};
use rtpbed_common::wire::{RtpTime, Ssrc, h264};
use rtpbed_common::{Bitrate, DataSize, Timeline, Timestamp};

use crate::SenderConfig;
use crate::control::EncodedFrame;
use crate::pacer::Pacer;
use crate::source::{Frame, Source};

/// The most that the pacer's queue holds, whatever `send_queue` allows, before the last frame put in it.
const MAX_QUEUED: DataSize = DataSize::from_bytes(256_000_000);

/// A stream's RTP clock.
#[derive(Debug, Clone, Copy)]
pub(crate) struct MediaClock {
    /// The start of the run.
    pub(crate) start: Timestamp,
    /// The random timestamp that stands for it.
    pub(crate) first: RtpTime,
}

impl MediaClock {
    pub(crate) fn at(&self, time: Timestamp) -> RtpTime {
        self.first.after(time - self.start, rtp::VIDEO_CLOCK_RATE)
    }
}

/// The camera, the encoder and the packetizer.
pub(crate) struct Media {
    source: Box<dyn Source>,
    ssrc: Ssrc,
    clock: MediaClock,
    timeline: Timeline,
    max_payload: usize,
    target: Bitrate,
    send_queue: Duration,
    next_capture: Option<Timestamp>,
}

impl Media {
    pub(crate) fn new(
        config: &SenderConfig,
        source: Box<dyn Source>,
        ssrc: Ssrc,
        clock: MediaClock,
        timeline: Timeline,
    ) -> Self {
        Self {
            source,
            ssrc,
            clock,
            next_capture: timeline.start().map(|start| clock.start + start),
            timeline,
            max_payload: config.max_payload().bytes() as usize,
            target: Bitrate::ZERO,
            send_queue: config.send_queue,
        }
    }

    pub(crate) fn set_target(&mut self, now: Timestamp, rate: Bitrate) {
        self.target = rate;
        self.source.set_target(now - self.clock.start, rate);
    }

    pub(crate) fn request_key_frame(&mut self) {
        self.source.request_key_frame();
    }

    /// When the next picture is captured. After the last, `None`.
    pub(crate) fn next_deadline(&self) -> Option<Timestamp> {
        self.next_capture
    }

    pub(crate) fn stop(&mut self) {
        self.next_capture = None;
    }

    /// Captures the next picture. While the queue is over its limit, pictures are skipped before they are
    /// encoded, so that the stream stays whole and nothing looks like loss in the network.
    pub(crate) fn capture(
        &mut self,
        pacer: &mut Pacer,
        journal: &mut Journal,
    ) -> Option<EncodedFrame> {
        let time = self.next_capture?;
        let mut row = SentFrame {
            time,
            ssrc: self.ssrc,
            rtp_timestamp: self.clock.at(time),
            bytes: DataSize::ZERO,
            packets: 0,
            key: false,
        };
        let has_room = pacer.backlog() <= self.send_queue && pacer.queued() <= MAX_QUEUED;
        let frame = has_room.then(|| self.source.next_frame());
        let interval = match &frame {
            Some(frame) => {
                self.packetize(frame, pacer, &mut row);
                frame.interval
            }
            None => self.source.skip_frame(),
        };
        journal.row(&row);
        let next = self
            .timeline
            .next_active(time + interval - self.clock.start);
        self.next_capture = next.map(|next| self.clock.start + next);
        frame.map(|frame| EncodedFrame {
            size: row.bytes,
            key: frame.key,
            target: self.target,
            mad: frame.mad,
        })
    }

    /// Queues the packets of a frame, and counts them in `row`.
    fn packetize(&self, frame: &Frame, pacer: &mut Pacer, row: &mut SentFrame) {
        let payloads =
            h264::filler_payloads(frame.size.bytes() as usize, frame.key, self.max_payload);
        (row.key, row.packets) = (frame.key, payloads.len() as u32);
        for (payload, place) in payloads.into_iter().zip(1..) {
            row.bytes += DataSize::of(&payload);
            let packet = RtpPacket {
                payload_type: rtp::VIDEO_PAYLOAD_TYPE,
                marker: place == row.packets,
                timestamp: row.rtp_timestamp,
                ssrc: self.ssrc,
                payload,
                // The sequence number is given as the packet leaves.
                ..Default::default()
            };
            pacer.push(row.time, packet);
        }
    }
}
