//! What the user has said of the senders' streams, in an SDP file or in keys.

use std::collections::BTreeMap;

use rtpbed_common::InputError;
use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::wire::rtp::{AUDIO_CLOCK_RATE, AUDIO_PAYLOAD_TYPE};
use rtpbed_common::wire::sdp::{Format, Session};
use rtpbed_common::wire::video::Codec;
use rtpbed_common::wire::{Ssrc, twcc};

/// What a payload type stands for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Payload {
    pub(crate) clock_rate: u32,
    /// `None` for a codec whose frames we cannot read, and for SRTP.
    pub(crate) codec: Option<Codec>,
    /// The payload type that it retransmits.
    pub(crate) repairs: Option<u8>,
}

/// The payload types, extension id and retransmission streams that need not be inferred.
#[derive(Debug)]
pub struct Signalling {
    /// By their number. It is looked up for every packet.
    payloads: [Option<Payload>; 256],
    pub(crate) twcc_id: Option<u8>,
    repairs: BTreeMap<Ssrc, Ssrc>,
}

/// The static payload types alone.
impl Default for Signalling {
    fn default() -> Self {
        let mut signalling = Self {
            payloads: [None; 256],
            twcc_id: None,
            repairs: BTreeMap::new(),
        };
        for format in (0..128).filter_map(Format::of_static) {
            signalling.add(&format, false);
        }
        signalling
    }
}

impl Signalling {
    /// Takes what `sdp` says, and over that the keys `rtpmap` and `twcc_id`.
    pub fn read(settings: &mut Settings<'_>, sdp: Option<&Session>) -> Result<Self, InputError> {
        let mut signalling = Self::default();
        for media in sdp.iter().flat_map(|session| &session.media) {
            for format in &media.formats {
                signalling.add(format, media.is_secure);
            }
            let mut extensions = media.extensions.iter();
            let extension = extensions.find(|(_, uri)| uri == twcc::EXTENSION_URI);
            signalling.twcc_id = extension.map(|(id, _)| *id).or(signalling.twcc_id);
            signalling.repairs.extend(media.repairs.iter().copied());
        }
        for RtpMap(format) in settings.list("rtpmap")?.unwrap_or_default() {
            signalling.add(&format, false);
        }
        let twcc_id = settings.optional_within("twcc_id", 1..=u8::MAX)?;
        signalling.twcc_id = twcc_id.or(signalling.twcc_id);
        Ok(signalling)
    }

    fn add(&mut self, format: &Format, is_secure: bool) {
        let is_named = |codec: &Codec| codec.encoding_name().eq_ignore_ascii_case(&format.name);
        let codec = [Codec::H264, Codec::Mpeg4].into_iter().find(is_named);
        let payload = Payload {
            clock_rate: format.clock_rate,
            codec: codec.filter(|_| !is_secure),
            repairs: format.repairs,
        };
        self.payloads[usize::from(format.payload_type)] = Some(payload);
    }

    /// That of a stream of our own audio.
    pub(crate) fn of_audio() -> Self {
        let audio = Payload {
            clock_rate: AUDIO_CLOCK_RATE,
            codec: None,
            repairs: None,
        };
        let mut payloads = [None; 256];
        payloads[usize::from(AUDIO_PAYLOAD_TYPE)] = Some(audio);
        Self {
            payloads,
            ..Self::default()
        }
    }

    pub(crate) fn payload(&self, payload_type: u8) -> Option<Payload> {
        self.payloads[usize::from(payload_type)]
    }

    /// The stream that retransmits `media`.
    pub(crate) fn repair_of(&self, media: Ssrc) -> Option<Ssrc> {
        self.repairs.get(&media).copied()
    }
}

/// `TYPE:NAME/CLOCK_RATE`.
struct RtpMap(Format);

impl Value for RtpMap {
    fn parse(text: &str) -> Result<Self, String> {
        let format = || {
            let mut parts = text.trim().split([':', ' ', '/']);
            Some(Format {
                payload_type: parts.next()?.parse().ok().filter(|number| *number < 128)?,
                name: parts.next()?.to_ascii_lowercase(),
                clock_rate: parts.next()?.parse().ok().filter(|rate| *rate > 0)?,
                repairs: None,
            })
        };
        let wrong = || format!("`{text}` is not TYPE:NAME/CLOCK_RATE, such as 111:opus/48000");
        format().map(Self).ok_or_else(wrong)
    }

    fn show(&self) -> String {
        let Self(format) = self;
        format!(
            "{}:{}/{}",
            format.payload_type, format.name, format.clock_rate
        )
    }
}
