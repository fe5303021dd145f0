//! The packets that wait in the pacer, and their order: audio, then repairs, then each stream's video in turn.

use std::collections::VecDeque;

use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::{DataSize, Timestamp, earliest};

use crate::control::PacketKind;

/// A packet on its way out. Its sequence numbers are given as it leaves.
#[derive(Debug)]
pub(crate) struct Outgoing {
    /// The place of its stream in the transport.
    pub(crate) stream: usize,
    pub(crate) kind: PacketKind,
    pub(crate) packet: RtpPacket,
}

/// Packets, each with the time at which it was ready.
#[derive(Debug, Default)]
struct Queue {
    packets: VecDeque<(Timestamp, Outgoing)>,
    size: DataSize,
}

impl Queue {
    fn ready(&self) -> Option<Timestamp> {
        self.packets.front().map(|(ready, _)| *ready)
    }

    /// Its first packet, which is also taken off `total`.
    fn pop(&mut self, total: &mut DataSize) -> Option<Outgoing> {
        let (_, outgoing) = self.packets.pop_front()?;
        self.size -= DataSize::of(&outgoing.packet.payload);
        *total -= DataSize::of(&outgoing.packet.payload);
        Some(outgoing)
    }
}

#[derive(Debug, Default)]
pub(super) struct Queues {
    audio: Queue,
    repairs: Queue,
    video: Vec<Queue>,
    /// The stream whose video left last.
    turn: usize,
    /// When the oldest video was ready, and the payload of all that waits. Both are asked far more often than they change.
    video_ready: Option<Timestamp>,
    size: DataSize,
}

impl Queues {
    pub(super) fn push(&mut self, ready: Timestamp, outgoing: Outgoing) {
        let (kind, size) = (outgoing.kind, DataSize::of(&outgoing.packet.payload));
        let queue = match kind {
            PacketKind::Audio => &mut self.audio,
            PacketKind::Video => {
                self.video
                    .resize_with(self.video.len().max(outgoing.stream + 1), Queue::default);
                &mut self.video[outgoing.stream]
            }
            _ => &mut self.repairs,
        };
        if kind == PacketKind::Video && queue.packets.is_empty() {
            self.video_ready = earliest([self.video_ready, Some(ready)]);
        }
        queue.size += size;
        self.size += size;
        queue.packets.push_back((ready, outgoing));
    }

    pub(super) fn audio_ready(&self) -> Option<Timestamp> {
        self.audio.ready()
    }

    pub(super) fn video_ready(&self) -> Option<Timestamp> {
        self.video_ready
    }

    /// When the next packet that is paced was ready.
    pub(super) fn paced_ready(&self) -> Option<Timestamp> {
        self.repairs.ready().or(self.video_ready)
    }

    pub(super) fn pop_audio(&mut self) -> Option<Outgoing> {
        self.audio.pop(&mut self.size)
    }

    /// The next paced packet that is ready at `now`. Streams take turns, so that a large frame holds up no other.
    pub(super) fn pop_paced(&mut self, now: Timestamp) -> Option<Outgoing> {
        self.repairs.pop(&mut self.size).or_else(|| {
            let mut turns = (self.turn + 1..self.video.len()).chain(0..self.video.len());
            self.turn = turns.find(|stream| {
                self.video[*stream]
                    .ready()
                    .is_some_and(|ready| ready <= now)
            })?;
            let outgoing = self.video[self.turn].pop(&mut self.size);
            self.video_ready = earliest(self.video.iter().map(Queue::ready));
            outgoing
        })
    }

    /// The payload that is waiting.
    pub(super) fn size(&self) -> DataSize {
        self.size
    }

    /// About how much of that leaves until the last packet of `stream` has.
    pub(super) fn size_until(&self, stream: usize) -> DataSize {
        let own = self
            .video
            .get(stream)
            .map_or(DataSize::ZERO, |queue| queue.size);
        self.repairs.size + self.video.iter().map(|queue| queue.size.min(own)).sum()
    }
}
