//! How a sender would like its receiver to behave, sent in an RTCP APP packet (RFC 3550, section 6.7).
//!
//! It stands in for SDP, so that `send --set keyframe_request=fir` works against any `recv`. Other
//! receivers ignore it. The name is `RBED`, the subtype 0, and the data is 32-bit words in the order of
//! the fields of [`Wishes`], with times in microseconds and 0 for no wish. Missing words mean no wish.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};

use super::Ssrc;
use crate::InputError;
use crate::settings::Settings;

pub(super) const PACKET_TYPE: u8 = 204;
const NAME: &[u8; 4] = b"RBED";
const FEEDBACK_INTERVALS: RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(5);
const KEYFRAME_INTERVALS: RangeInclusive<Duration> =
    Duration::from_millis(10)..=Duration::from_secs(600);
const MAX_ANSWER_TIME: Duration = Duration::from_secs(10);

crate::keywords! {
    /// How a receiver asks for a key frame.
    pub enum KeyFrameRequest {
        /// FIR until the first key frame, and PLI after a loss, as RFC 5104 has it.
        Pli = "pli",
        /// FIR for both.
        Fir = "fir",
        /// Not at all.
        None = "none",
    }
}

const REQUESTS: [KeyFrameRequest; 3] = [
    KeyFrameRequest::Pli,
    KeyFrameRequest::Fir,
    KeyFrameRequest::None,
];

/// Settings of the receiving end of one stream. What is unset is left to the receiver.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Wishes {
    /// The time between congestion control feedback packets.
    pub feedback_interval: Option<Duration>,
    /// How to ask for key frames.
    pub keyframe_request: Option<KeyFrameRequest>,
    /// The least time between two requests for a key frame.
    pub keyframe_request_interval: Option<Duration>,
    /// How long a key frame now takes to begin to arrive: the round trip and the sender's queue.
    pub answer_time: Option<Duration>,
}

impl Wishes {
    /// Reads the keys of the same names.
    pub fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        Ok(Self {
            feedback_interval: settings.optional_within("feedback_interval", FEEDBACK_INTERVALS)?,
            keyframe_request: settings.optional("keyframe_request")?,
            keyframe_request_interval: settings
                .optional_within("keyframe_request_interval", KEYFRAME_INTERVALS)?,
            answer_time: None,
        })
    }

    /// These wishes, with `fallback` for what they leave unset.
    pub fn or(self, fallback: Self) -> Self {
        Self {
            feedback_interval: self.feedback_interval.or(fallback.feedback_interval),
            keyframe_request: self.keyframe_request.or(fallback.keyframe_request),
            keyframe_request_interval: self
                .keyframe_request_interval
                .or(fallback.keyframe_request_interval),
            answer_time: self.answer_time,
        }
    }

    pub(super) fn to_packet(self, ssrc: Ssrc) -> Bytes {
        let micros = |time: Option<Duration>| time.map_or(0, |time| time.as_micros() as u32);
        let request = REQUESTS
            .iter()
            .position(|r| Some(*r) == self.keyframe_request);
        let words = [
            micros(self.feedback_interval),
            request.map_or(0, |index| index as u32 + 1),
            micros(self.keyframe_request_interval),
            micros(self.answer_time.map(|time| time.min(MAX_ANSWER_TIME))),
        ];
        let mut packet = BytesMut::from(&[0x80, PACKET_TYPE, 0, 2 + words.len() as u8][..]);
        packet.put_u32(ssrc.0);
        packet.put_slice(NAME);
        words.into_iter().for_each(|word| packet.put_u32(word));
        packet.freeze()
    }

    /// Reads an APP packet, if it is ours. A value out of range is no wish.
    pub(super) fn from_packet(packet: &[u8]) -> Option<(Ssrc, Self)> {
        let ([[0x80, ..], ssrc, name, words @ ..], _) = packet.as_chunks::<4>() else {
            return None;
        };
        let word = |index: usize| words.get(index).map_or(0, |word| u32::from_be_bytes(*word));
        let time = |index, range: RangeInclusive<Duration>| {
            Some(Duration::from_micros(word(index).into())).filter(|time| range.contains(time))
        };
        let wishes = Self {
            feedback_interval: time(0, FEEDBACK_INTERVALS),
            keyframe_request: REQUESTS.get((word(1) as usize).wrapping_sub(1)).copied(),
            keyframe_request_interval: time(2, KEYFRAME_INTERVALS),
            answer_time: time(3, Duration::from_micros(1)..=MAX_ANSWER_TIME),
        };
        (name == NAME).then_some((Ssrc(u32::from_be_bytes(*ssrc)), wishes))
    }
}
