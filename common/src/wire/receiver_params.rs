//! How a sender would like its receiver to behave, sent in an RTCP APP packet (RFC 3550, section 6.7).
//!
//! It stands in for SDP, so that `send --set keyframe_request=fir` works against any `recv`. Other
//! receivers ignore it. The name is `RBED`, the subtype 0, and the data is 32-bit words in the order of
//! the fields of [`ReceiverParams`], with times in microseconds and 0 for unset. Missing words are unset too.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};

use super::Ssrc;
use super::ccfb::Counting;
use crate::InputError;
use crate::settings::Settings;

pub(super) const PACKET_TYPE: u8 = 204;
const NAME: &[u8; 4] = b"RBED";
/// The words that every packet has. Later ones are left out while unset, so that they cost only the flows that use them.
const MIN_WORDS: usize = 11;
const FEEDBACK_INTERVALS: RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(5);
const KEYFRAME_INTERVALS: RangeInclusive<Duration> =
    Duration::from_millis(10)..=Duration::from_secs(600);
/// The times that a sender measures or sets for itself.
pub const SPANS: RangeInclusive<Duration> = Duration::from_micros(1)..=Duration::from_secs(10);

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

/// A field of the packet.
trait Word: Sized + Copy {
    fn to_word(self) -> u32;
    fn from_word(word: u32) -> Option<Self>;
}

impl Word for Duration {
    fn to_word(self) -> u32 {
        self.as_micros().min(u32::MAX.into()) as u32
    }

    fn from_word(word: u32) -> Option<Self> {
        Some(Self::from_micros(word.into()))
    }
}

impl Word for u32 {
    fn to_word(self) -> u32 {
        self
    }

    fn from_word(word: u32) -> Option<Self> {
        Some(word)
    }
}

impl Word for Ssrc {
    fn to_word(self) -> u32 {
        self.0
    }

    fn from_word(word: u32) -> Option<Self> {
        Some(Self(word))
    }
}

/// A choice is its place in the list, from 1.
macro_rules! choices {
    ($($type:ty: $all:expr;)*) => {$(
        impl Word for $type {
            fn to_word(self) -> u32 {
                $all.iter().position(|choice| *choice == self).map_or(0, |index| index as u32 + 1)
            }

            fn from_word(word: u32) -> Option<Self> {
                $all.get((word as usize).wrapping_sub(1)).copied()
            }
        }
    )*};
}

choices! {
    bool: [false, true];
    KeyFrameRequest: [KeyFrameRequest::Pli, KeyFrameRequest::Fir, KeyFrameRequest::None];
    Counting: [Counting::All, Counting::LessOne];
}

macro_rules! receiver_params {
    ($($(#[$meta:meta])* $field:ident: $type:ty $(= $range:expr)?,)*) => {
        /// Settings of the receiving end of one stream. What is unset is left to the receiver.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
        pub struct ReceiverParams {
            $($(#[$meta])* pub $field: Option<$type>,)*
        }

        impl ReceiverParams {
            /// These parameters, with `fallback` for what they leave unset.
            pub fn or(self, fallback: Self) -> Self {
                Self { $($field: self.$field.or(fallback.$field),)* }
            }

            fn to_words(self) -> Vec<u32> {
                vec![$(self.$field.map_or(0, Word::to_word)),*]
            }

            /// A value out of range is taken as the nearest one within it.
            fn from_words(mut words: impl Iterator<Item = u32>) -> Self {
                let mut next = || words.next().filter(|word| *word != 0);
                Self {
                    $($field: next().and_then(<$type>::from_word)$(.map(|v| v.clamp(*$range.start(), *$range.end())))?,)*
                }
            }
        }
    };
}

receiver_params! {
    /// The longest time between congestion control feedback packets.
    feedback_interval: Duration = FEEDBACK_INTERVALS,
    /// How to ask for key frames.
    keyframe_request: KeyFrameRequest,
    /// The minimum time between two requests for a key frame.
    keyframe_request_interval: Duration = KEYFRAME_INTERVALS,
    /// How long a key frame now takes to begin to arrive: the round trip and the sender's queue.
    answer_time: Duration = SPANS,
    /// Feedback is also sent as soon as this many packets wait for it.
    feedback_packets: u32,
    /// Whether it is also sent at the end of each frame.
    feedback_per_frame: bool,
    /// How to write RFC 8888's `num_reports`.
    num_reports: Counting,
    /// The stream that answers NACK with retransmissions (RFC 4588). Without one, no NACK is sent.
    repair_ssrc: Ssrc,
    /// How long a lost packet is worth asking for.
    repair_window: Duration = SPANS,
    /// The round-trip time.
    rtt: Duration = SPANS,
    /// How long a missing packet is waited for, in case it was only reordered.
    reorder_wait: Duration = SPANS,
    /// The stream of FlexFEC repair packets (RFC 8627).
    fec_ssrc: Ssrc,
    /// The stream of padding, with which the sender probes.
    padding_ssrc: Ssrc,
}

/// A stream that a receiver is told of before its first packet, as by signalling.
#[derive(Debug, Clone, Copy)]
pub struct Announcement {
    /// Its name.
    pub ssrc: Ssrc,
    /// How to receive it, until its sender says otherwise.
    pub params: ReceiverParams,
    /// Whether it is audio, and so has no frames.
    pub is_audio: bool,
}

impl ReceiverParams {
    /// Reads those that a user can set, from the keys of the same names.
    pub fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        Ok(Self {
            feedback_interval: settings.optional_within("feedback_interval", FEEDBACK_INTERVALS)?,
            feedback_packets: settings.optional_within("feedback_packets", 1..=10_000)?,
            feedback_per_frame: settings.optional("feedback_per_frame")?,
            num_reports: settings.optional("num_reports")?,
            keyframe_request: settings.optional("keyframe_request")?,
            keyframe_request_interval: settings
                .optional_within("keyframe_request_interval", KEYFRAME_INTERVALS)?,
            reorder_wait: settings.optional_within("reorder_wait", SPANS)?,
            ..Self::default()
        })
    }

    /// The streams that go with the media: retransmissions, FEC and padding.
    pub fn side_streams(&self) -> [Option<Ssrc>; 3] {
        [self.repair_ssrc, self.fec_ssrc, self.padding_ssrc]
    }

    pub(super) fn to_packet(self, ssrc: Ssrc) -> Bytes {
        let mut words = self.to_words();
        while words.len() > MIN_WORDS && words.pop_if(|word| *word == 0).is_some() {}
        let mut packet = BytesMut::from(&[0x80, PACKET_TYPE, 0, 2 + words.len() as u8][..]);
        packet.put_u32(ssrc.0);
        packet.put_slice(NAME);
        words.into_iter().for_each(|word| packet.put_u32(word));
        packet.freeze()
    }

    /// Reads an APP packet, if it is ours.
    pub(super) fn from_packet(packet: &[u8]) -> Option<(Ssrc, Self)> {
        let ([[0x80, ..], ssrc, name, words @ ..], _) = packet.as_chunks::<4>() else {
            return None;
        };
        let params = Self::from_words(words.iter().map(|word| u32::from_be_bytes(*word)));
        (name == NAME).then_some((Ssrc(u32::from_be_bytes(*ssrc)), params))
    }
}
