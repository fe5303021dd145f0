//! Puts a video stream's packets in order, and finds which of its frames are whole and can be decoded.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

use rtpbed_common::record::Journal;
use rtpbed_common::record::tables::ReceivedFrame;
use rtpbed_common::wire::h264::PayloadInfo;
use rtpbed_common::wire::receiver_params::ReceiverParams;
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::video::Codec;
use rtpbed_common::wire::{RtpTime, Ssrc};
use rtpbed_common::{DataSize, Timestamp};

use crate::late_frames::LateFrames;

/// How long a gap may still be filled by default: the maximum jitter that RFC 8867 allows.
const REORDER_WAIT: Duration = Duration::from_millis(30);
/// The maximum number of packets that wait behind a gap.
const MAX_WAITING: usize = 16_384;

#[derive(Debug, Clone, Copy)]
struct Piece {
    arrival: Timestamp,
    timestamp: RtpTime,
    size: DataSize,
    marker: bool,
    info: PayloadInfo,
    /// It has a sequence number but is no part of a frame: padding, or another payload type.
    is_blank: bool,
}

impl Piece {
    /// A frame of the stream `ssrc` that has only this packet so far.
    fn frame(self, ssrc: Ssrc) -> ReceivedFrame {
        ReceivedFrame {
            time: self.arrival,
            ssrc,
            rtp_timestamp: self.timestamp,
            bytes: self.size,
            packets: 1,
            key: self.info.key,
            complete: false,
            decodable: false,
        }
    }
}

/// What the viewer has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Picture {
    /// Nothing is amiss.
    Good,
    /// Frames have come, but never a whole key frame.
    NeverHad,
    /// A loss has broken the chain from the last key frame.
    Broken,
}

#[derive(Debug)]
pub(crate) struct Assembler {
    ssrc: Ssrc,
    /// How long a gap is waited for.
    patience: Duration,
    /// The packet that is next in order, once there has been one.
    next: Option<i64>,
    waiting: BTreeMap<i64, Piece>,
    /// How many of those are of key frames.
    waiting_keys: usize,
    /// The frame being assembled. `complete` says that nothing is missing so far.
    current: Option<ReceivedFrame>,
    /// The RTP timestamp of the last packet that was taken.
    last_timestamp: Option<RtpTime>,
    late: LateFrames,
    had_key_frame: bool,
    chain_is_whole: bool,
    picture: Picture,
    key_frames_begun: u64,
}

impl Assembler {
    pub(crate) fn new(ssrc: Ssrc) -> Self {
        Self {
            ssrc,
            patience: REORDER_WAIT,
            next: None,
            waiting: BTreeMap::new(),
            waiting_keys: 0,
            current: None,
            last_timestamp: None,
            late: LateFrames::default(),
            had_key_frame: false,
            chain_is_whole: false,
            picture: Picture::Good,
            key_frames_begun: 0,
        }
    }

    /// Sets how long a gap may still be filled, by a reordered packet or a retransmission.
    pub(crate) fn set_patience(&mut self, params: &ReceiverParams) {
        let reordering = params.reorder_wait.unwrap_or(REORDER_WAIT);
        self.patience = params.repair_window.unwrap_or_default().max(reordering);
    }

    /// Takes a packet of `codec`, or with `None` one that only uses up a sequence number.
    pub(crate) fn on_packet(
        &mut self,
        index: i64,
        arrival: Timestamp,
        packet: &RtpPacket,
        codec: Option<Codec>,
        journal: &mut Journal,
    ) {
        let piece = Piece {
            arrival,
            timestamp: packet.timestamp,
            size: DataSize::of(&packet.payload),
            marker: packet.marker,
            info: codec
                .map(|codec| codec.inspect(&packet.payload))
                .unwrap_or_default(),
            is_blank: codec.is_none(),
        };
        match self.next {
            next if piece.is_blank && next.is_none_or(|next| index < next) => {}
            None if piece.info.starts_frame && self.waiting.is_empty() => {
                self.take(index, piece, journal)
            }
            Some(next) if index == next => self.take(index, piece, journal),
            Some(next) if index < next => self.late.on_packet(index, piece.frame(self.ssrc)),
            _ => {
                if let Entry::Vacant(slot) = self.waiting.entry(index) {
                    self.waiting_keys += usize::from(slot.insert(piece).info.key);
                }
            }
        }
        self.advance(arrival, journal);
    }

    /// When the first gap is given up.
    pub(crate) fn next_deadline(&self) -> Option<Timestamp> {
        self.waiting
            .first_key_value()
            .map(|(_, piece)| piece.arrival + self.patience)
    }

    /// Takes every packet that is next in order, or whose gap has been waited for long enough.
    pub(crate) fn advance(&mut self, now: Timestamp, journal: &mut Journal) {
        while let Some((&index, &piece)) = self.waiting.first_key_value() {
            let overdue = piece.arrival + self.patience <= now || self.waiting.len() > MAX_WAITING;
            if self.next != Some(index) && !overdue {
                break;
            }
            self.waiting.pop_first();
            self.waiting_keys -= usize::from(piece.info.key);
            self.take(index, piece, journal);
        }
    }

    /// Records what is left, at the end of the stream.
    pub(crate) fn finish(&mut self, journal: &mut Journal) {
        self.advance(Timestamp::NEVER, journal);
        self.end_frame(false, journal);
        self.late.expire(Timestamp::NEVER, journal);
    }

    pub(crate) fn picture(&self) -> Picture {
        self.picture
    }

    /// Whether a key frame has begun to arrive and may yet be whole.
    pub(crate) fn key_frame_is_coming(&self) -> bool {
        let current = self.current.as_ref();
        current.is_some_and(|frame| frame.key && frame.complete) || self.waiting_keys > 0
    }

    /// The number of key frames of which anything has arrived.
    pub(crate) fn key_frames_begun(&self) -> u64 {
        self.key_frames_begun
    }

    fn take(&mut self, index: i64, piece: Piece, journal: &mut Journal) {
        if piece.is_blank {
            // Behind a gap it joins the gap, which the next packet of a frame then accounts for.
            if self.next == Some(index) {
                self.next = Some(index + 1);
            }
            return;
        }
        let expected = self.next.replace(index + 1);
        let gap = expected != Some(index);
        let neighbours = [
            self.last_timestamp.replace(piece.timestamp),
            Some(piece.timestamp),
        ];
        if gap {
            let missing = expected.unwrap_or(i64::MIN)..index;
            self.late.on_gap(piece.arrival, missing, neighbours);
        }
        self.late.expire(piece.arrival, journal);
        if self
            .current
            .as_ref()
            .is_some_and(|frame| frame.rtp_timestamp != piece.timestamp)
        {
            self.end_frame(!gap, journal);
        }
        if gap && expected.is_some() {
            self.break_chain();
        }
        let spoilt = gap && (self.current.is_some() || !piece.info.starts_frame);
        let frame = self.current.get_or_insert(ReceivedFrame {
            bytes: DataSize::ZERO,
            packets: 0,
            key: false,
            complete: true,
            ..piece.frame(self.ssrc)
        });
        self.key_frames_begun += u64::from(piece.info.key && !frame.key);
        frame.time = frame.time.max(piece.arrival);
        frame.bytes += piece.size;
        frame.packets = frame.packets.saturating_add(1);
        frame.key |= piece.info.key;
        frame.complete &= !spoilt;
        if piece.marker {
            self.end_frame(true, journal);
        }
    }

    fn end_frame(&mut self, has_its_end: bool, journal: &mut Journal) {
        let Some(mut frame) = self.current.take() else {
            return;
        };
        frame.complete &= has_its_end;
        frame.decodable = frame.complete && (frame.key || self.chain_is_whole);
        if frame.decodable {
            (self.had_key_frame, self.chain_is_whole, self.picture) = (true, true, Picture::Good);
        } else {
            self.break_chain();
        }
        journal.row(&frame);
    }

    fn break_chain(&mut self) {
        self.chain_is_whole = false;
        self.picture = if self.had_key_frame {
            Picture::Broken
        } else {
            Picture::NeverHad
        };
    }
}
