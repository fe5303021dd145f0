//! The numbers that name a sender's streams and packets, for a peer that has its own idea of them.

use rand::RngExt;
use rtpbed_common::settings::Settings;
use rtpbed_common::wire::rtp::AUDIO_PAYLOAD_TYPE;
use rtpbed_common::wire::video::Codec;
use rtpbed_common::wire::{Sequence, Ssrc, twcc};
use rtpbed_common::{InputError, Seed};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Identifiers {
    /// `None`: a random one.
    pub(crate) ssrc: Option<Ssrc>,
    first_sequence: Option<Sequence>,
    pub(crate) payload_type: u8,
    pub(crate) twcc_id: u8,
}

impl Identifiers {
    pub(crate) fn read(settings: &mut Settings<'_>, codec: Codec) -> Result<Self, InputError> {
        let payload_type = settings
            .optional("payload_type")?
            .unwrap_or(codec.payload_type());
        // The others are static, or clash with RTCP (RFC 5761, section 4). Retransmissions take the next one.
        if !matches!(payload_type, 35..=62 | 96..=126) {
            let cause = format!("{payload_type} is outside 96 to 126, and 35 to 62");
            return Err(settings.error("payload_type", cause));
        }
        let twcc_id = settings.optional_within("twcc_id", 1..=u8::MAX)?;
        Ok(Self {
            ssrc: settings.optional("ssrc")?,
            first_sequence: settings.optional("first_sequence")?.map(Sequence),
            payload_type,
            twcc_id: twcc_id.unwrap_or(twcc::EXTENSION_ID),
        })
    }

    /// Those of a stream that sets none of the keys.
    pub(crate) fn of_audio() -> Self {
        Self {
            ssrc: None,
            first_sequence: None,
            payload_type: AUDIO_PAYLOAD_TYPE,
            twcc_id: twcc::EXTENSION_ID,
        }
    }

    pub(crate) fn draw(&self, seed: Seed) -> Numbers {
        let mut rng = seed.rng("numbers");
        let repair_ssrc = Ssrc(rng.random_range(1..u32::MAX));
        let first = |random| self.first_sequence.unwrap_or(Sequence(random));
        let [media, repair, transport] = rng.random::<[u16; 3]>().map(first);
        let [fec, padding] =
            [(); 2].map(|()| (Ssrc(rng.random_range(1..u32::MAX)), first(rng.random())));
        Numbers {
            media,
            transport,
            repair: (repair_ssrc, repair),
            fec,
            padding,
        }
    }
}

/// The first sequence numbers of a flow's media and transport, and the SSRC and first number of each side stream.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Numbers {
    pub(crate) media: Sequence,
    pub(crate) transport: Sequence,
    pub(crate) repair: (Ssrc, Sequence),
    pub(crate) fec: (Ssrc, Sequence),
    pub(crate) padding: (Ssrc, Sequence),
}
