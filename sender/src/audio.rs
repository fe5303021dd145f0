//! The audio of a group: packets of one size at even intervals, whatever the target.

use std::time::Duration;

use bytes::Bytes;
use rtpbed_common::wire::Ssrc;
use rtpbed_common::wire::rtp::{AUDIO_PAYLOAD_TYPE, RtpPacket};
use rtpbed_common::{Bitrate, DataSize, Timeline, Timestamp};

use crate::media::MediaClock;

/// What an audio stream sends.
#[derive(Debug, Clone, Copy)]
pub struct AudioConfig {
    /// The payload of each packet.
    pub payload: DataSize,
    /// The payload rate.
    pub rate: Bitrate,
}

impl AudioConfig {
    pub(crate) fn interval(&self) -> Duration {
        self.payload / self.rate
    }
}

#[derive(Debug)]
pub(crate) struct Audio {
    pub(crate) config: AudioConfig,
    packet: RtpPacket,
    clock: MediaClock,
    timeline: Timeline,
    /// When the next packet is due, from the start of the run.
    due: Option<Duration>,
}

impl Audio {
    pub(crate) fn new(
        config: AudioConfig,
        ssrc: Ssrc,
        clock: MediaClock,
        timeline: Timeline,
    ) -> Self {
        let payload = Bytes::from(vec![0; config.payload.bytes() as usize]);
        Self {
            packet: RtpPacket {
                payload_type: AUDIO_PAYLOAD_TYPE,
                ssrc,
                payload,
                ..RtpPacket::default()
            },
            due: timeline.next_tick(Duration::ZERO, config.interval()),
            config,
            clock,
            timeline,
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Timestamp> {
        self.due.map(|due| self.clock.start + due)
    }

    /// The next packet, if it is due, with the time of its capture.
    pub(crate) fn poll(&mut self, now: Timestamp) -> Option<(Timestamp, RtpPacket)> {
        let (time, interval) = (
            self.next_deadline().filter(|due| *due <= now)?,
            self.config.interval(),
        );
        self.due = self
            .timeline
            .next_tick(time + interval - self.clock.start, interval);
        Some((
            time,
            RtpPacket {
                timestamp: self.clock.at(time),
                ..self.packet.clone()
            },
        ))
    }

    pub(crate) fn stop(&mut self) {
        self.due = None;
    }
}
