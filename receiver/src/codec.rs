//! Which codec a dynamic payload type carries, when nobody has said. Its number means nothing.

use rtpbed_common::wire::h264::{self, Evidence};
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::video::Codec;
use rtpbed_common::wire::{RtpTime, Sequence};

#[derive(Debug, Clone, Copy, Default)]
pub(crate) enum CodecDetector {
    #[default]
    Unknown,
    /// The last packet that looked like a fragment of H.264, with its unit's header.
    Fragment(RtpTime, Sequence, u8),
    NotH264,
    Known(Codec),
}

impl CodecDetector {
    /// Takes a packet with a payload, and gives the codec once that is certain.
    ///
    /// Our own sender has only two codecs, so less evidence will do if it `is_ours`.
    pub(crate) fn on_packet(&mut self, packet: &RtpPacket, is_ours: bool) -> Option<Codec> {
        self.weigh(packet);
        match *self {
            Self::Known(codec) => Some(codec),
            _ if !is_ours => None,
            Self::NotH264 => Some(Codec::Mpeg4),
            _ => Some(Codec::H264).filter(|_| packet.payload_type != Codec::Mpeg4.payload_type()),
        }
    }

    fn weigh(&mut self, packet: &RtpPacket) {
        *self = match (*self, &packet.payload[..]) {
            (Self::Known(_), _) => return,
            // The start codes of a visual object sequence and of a VOP.
            (_, [0, 0, 1, 0xb0 | 0xb6, ..]) => Self::Known(Codec::Mpeg4),
            (Self::NotH264, _) => return,
            (before, payload) => match (h264::evidence(payload), before) {
                (Evidence::Against, _) => Self::NotH264,
                (Evidence::Neutral, _) => return,
                (Evidence::ParameterSet, _) => Self::Known(Codec::H264),
                // Audio never has two packets with one timestamp.
                (Evidence::Fragment(header), Self::Fragment(timestamp, sequence, earlier))
                    if (timestamp, earlier) == (packet.timestamp, header)
                        && sequence != packet.sequence =>
                {
                    Self::Known(Codec::H264)
                }
                (Evidence::Fragment(header), _) => {
                    Self::Fragment(packet.timestamp, packet.sequence, header)
                }
            },
        };
    }
}
