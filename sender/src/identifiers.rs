//! The numbers that name a sender's streams and packets, for a peer that has its own idea of them.

use rand::RngExt;
use rtpbed_common::settings::Settings;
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

    /// The SSRC of retransmissions, and the first media, retransmission and transport-wide sequence numbers.
    pub(crate) fn draw(&self, seed: Seed) -> (Ssrc, [Sequence; 3]) {
        let mut rng = seed.rng("numbers");
        let repair_ssrc = Ssrc(rng.random_range(1..u32::MAX));
        let first = rng.random::<[u16; 3]>().map(Sequence);
        (
            repair_ssrc,
            self.first_sequence.map_or(first, |first| [first; 3]),
        )
    }
}
