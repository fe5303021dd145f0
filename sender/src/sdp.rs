//! A session description (RFC 8866), from which another program can receive and decode the stream.

use std::net::SocketAddr;

use rtpbed_common::wire::rtp::VIDEO_CLOCK_RATE;
use rtpbed_common::wire::video::Codec;

use crate::SenderConfig;

impl SenderConfig {
    /// The SDP for a receiver at `peer`. Each key frame brings the decoder's configuration with it.
    pub fn sdp(&self, peer: SocketAddr) -> String {
        if self.source.footage().is_none() {
            tracing::warn!(
                "the source `{}` sends filler here, which no player can show",
                self.source.name
            );
        }
        let codec = self.source.codec();
        let (name, parameters) = match codec {
            // The High profile at level 5.2 takes in all that we send.
            Codec::H264 => ("H264", "packetization-mode=1;profile-level-id=640034"),
            Codec::Mpeg4 => ("MP4V-ES", "profile-level-id=1"),
        };
        let (ip, payload_type) = (peer.ip().to_canonical(), codec.payload_type());
        let (family, origin) = match ip.is_ipv4() {
            true => ("IP4", "127.0.0.1"),
            false => ("IP6", "::1"),
        };
        let lines = [
            "v=0".to_owned(),
            format!("o=- 0 0 IN {family} {origin}"),
            "s=rtpbed".to_owned(),
            format!("c=IN {family} {ip}"),
            "t=0 0".to_owned(),
            format!("m=video {} RTP/AVP {payload_type}", peer.port()),
            format!("a=rtpmap:{payload_type} {name}/{VIDEO_CLOCK_RATE}"),
            format!("a=fmtp:{payload_type} {parameters}"),
            format!("a=framerate:{}", self.source.encoder.fps),
            "a=rtcp-mux".to_owned(),
        ];
        lines.map(|line| line + "\r\n").concat()
    }
}
