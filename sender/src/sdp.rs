//! A session description (RFC 8866), from which another program can receive and decode the stream.

use std::net::SocketAddr;

use rtpbed_common::wire::rtp::{self, VIDEO_CLOCK_RATE};
use rtpbed_common::wire::twcc;
use rtpbed_common::wire::video::Codec;
use rtpbed_common::{Seed, Timestamp};

use crate::SenderConfig;
use crate::config::FeedbackFormat;
use crate::session::Session;

impl SenderConfig {
    /// The SDP of a sender started with `seed`, for a receiver at `peer` that may have an `rtcp_port` of its own.
    ///
    /// Each key frame brings the decoder's configuration with it.
    pub fn sdp(&self, peer: SocketAddr, rtcp_port: Option<u16>, seed: Seed) -> String {
        if self.source.footage().is_none() {
            tracing::warn!(
                "the source `{}` sends filler here, which no player can show",
                self.source.name
            );
        }
        let codec = self.source.codec();
        let parameters = match codec {
            // The High profile at level 5.2 takes in all that we send.
            Codec::H264 => "packetization-mode=1;profile-level-id=640034",
            Codec::Mpeg4 => "profile-level-id=1",
        };
        let (ip, payload_type) = (peer.ip().to_canonical(), self.identifiers.payload_type);
        let (family, origin) = match ip.is_ipv4() {
            true => ("IP4", "127.0.0.1"),
            false => ("IP6", "::1"),
        };
        let repair_type = rtp::repair_payload_type(payload_type);
        let [fec_type, _] = rtp::side_payload_types(payload_type);
        let types = [
            Some(payload_type),
            self.nack.then_some(repair_type),
            self.fec.map(|_| fec_type),
        ];
        let types = Vec::from_iter(types.iter().flatten().map(u8::to_string)).join(" ");
        let mut lines = vec![
            "v=0".to_owned(),
            format!("o=- 0 0 IN {family} {origin}"),
            "s=rtpbed".to_owned(),
            format!("c=IN {family} {ip}"),
            "t=0 0".to_owned(),
            format!("m=video {} RTP/AVPF {types}", peer.port()),
        ];
        // ffmpeg takes the last `a=rtpmap` for the codec, whatever its payload type.
        if self.fec.is_some() {
            lines.extend([
                format!("a=rtpmap:{fec_type} flexfec/{VIDEO_CLOCK_RATE}"),
                format!(
                    "a=fmtp:{fec_type} repair-window={}",
                    self.repair_window.as_micros()
                ),
            ]);
        }
        if self.nack {
            let millis = self.repair_window.as_millis();
            lines.extend([
                format!("a=rtpmap:{repair_type} rtx/{VIDEO_CLOCK_RATE}"),
                format!("a=fmtp:{repair_type} apt={payload_type};rtx-time={millis}"),
                format!("a=rtcp-fb:{payload_type} nack"),
            ]);
        }
        lines.extend([
            format!(
                "a=rtpmap:{payload_type} {}/{VIDEO_CLOCK_RATE}",
                codec.encoding_name()
            ),
            format!("a=fmtp:{payload_type} {parameters}"),
            format!("a=framerate:{}", self.source.encoder.fps),
            format!("a=rtcp-fb:{payload_type} nack pli"),
            format!("a=rtcp-fb:{payload_type} ccm fir"),
        ]);
        match self.feedback {
            // RFC 8888, section 6, requires the wildcard.
            FeedbackFormat::Ccfb => lines.push("a=rtcp-fb:* ack ccfb".into()),
            FeedbackFormat::Twcc => lines.extend([
                format!("a=rtcp-fb:{payload_type} transport-cc"),
                format!(
                    "a=extmap:{} {}",
                    self.identifiers.twcc_id,
                    twcc::EXTENSION_URI
                ),
            ]),
        }
        lines.push(rtcp_port.map_or("a=rtcp-mux".into(), |port| format!("a=rtcp:{port}")));
        lines.push("a=rtcp-rsize".into());
        lines.extend(self.source_lines(seed));
        lines.into_iter().map(|line| line + "\r\n").collect()
    }

    /// The streams' SSRCs and CNAME (RFC 5576).
    fn source_lines(&self, seed: Seed) -> Vec<String> {
        let any_time = Timestamp::default();
        let session = Session::new(
            any_time,
            any_time,
            VIDEO_CLOCK_RATE,
            self.identifiers.ssrc,
            seed.rng("session"),
        );
        let (media, numbers) = (session.ssrc.0, self.identifiers.draw(seed));
        let sides = [
            self.nack.then_some(("FID", numbers.repair.0.0)),
            self.fec.map(|_| ("FEC-FR", numbers.fec.0.0)),
        ];
        let sides = sides.into_iter().flatten();
        let groups = sides
            .clone()
            .map(|(semantics, ssrc)| format!("a=ssrc-group:{semantics} {media} {ssrc}"));
        let ssrcs = [media].into_iter().chain(sides.map(|(_, ssrc)| ssrc));
        groups
            .chain(ssrcs.map(|ssrc| format!("a=ssrc:{ssrc} cname:{}", session.cname)))
            .collect()
    }
}
