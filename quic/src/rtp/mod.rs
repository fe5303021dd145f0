//! RTP over QUIC, after draft-ietf-avtcore-rtp-over-quic-14. Each end wraps the core that it has over UDP.
//!
//! RTCP goes in datagrams, under the flow identifier of its RTP. QUIC's acknowledgements do not replace it.

mod client;
mod congestion;
mod framing;
mod partial;
mod server;
#[cfg(test)]
mod tests;

use std::time::Duration;

use quinn_proto::{EndpointConfig, TransportConfig, VarInt};
use rtpbed_common::endpoint::Ecn;
use rtpbed_common::settings::Settings;
use rtpbed_common::wire::receiver_params;
use rtpbed_common::{DataSize, InputError};
use rtpbed_sender::SenderConfig;

pub use client::{Client, Target};
use congestion::Congestion;
pub use server::Server;

/// Section 4.1: the draft's number is part of the name.
const ALPN: &[u8] = b"roq-14";

/// The error codes of section 7.
mod code {
    pub(super) const PACKET_ERROR: u8 = 3;
    pub(super) const STREAM_CREATION_ERROR: u8 = 4;
    pub(super) const FRAME_CANCELLED: u8 = 5;
    pub(super) const UNKNOWN_FLOW_ID: u8 = 6;
    pub(super) const EXPECTATION_UNMET: u8 = 7;
}

/// QUIC needs 1,200 bytes, and jumbo frames have 9,000.
const MTUS: std::ops::RangeInclusive<u16> = 1_200..=8_952;
/// The room that QUIC may need beside an RTP packet and its flow identifier: a short header with the longest
/// connection ID and packet number, a tag, and a frame's header.
const MAX_OVERHEAD: u64 = (1 + 20 + 4) + 16 + 12;
/// Longer than an outage that a flow is expected to outlive.
const IDLE_TIMEOUT_MS: u32 = 120_000;
/// The maximum amount of stream data that one connection may make the other end hold.
const WINDOW: u32 = 4 << 20;
const MAX_STREAMS: u32 = 1_024;
/// Only RTCP and one RTP packet wait here, since the pacer is held while QUIC is.
const DATAGRAM_BUFFER: usize = 32 << 10;

rtpbed_common::keywords! {
    /// What carries a video flow's RTP.
    pub enum Transport {
        /// Plain RTP.
        Udp = "udp",
        /// RTP over QUIC.
        Quic = "quic",
    }
}

rtpbed_common::keywords! {
    /// How RTP packets go into QUIC.
    enum Mode {
        Datagram = "datagram",
        Stream = "stream",
    }
}

/// The keys of a flow over QUIC.
#[derive(Debug, Clone, Copy)]
pub struct Config {
    mode: Mode,
    congestion: Congestion,
    /// How long after a frame's latest packet its stream is reset.
    deadline: Duration,
    flow_id: VarInt,
    mtu: u16,
    ecn: Ecn,
}

impl Config {
    /// Reads `transport`, and for QUIC the table `quic`. QUIC's headers then come out of the sender's `mtu`.
    pub fn read(
        settings: &mut Settings<'_>,
        sender: &mut SenderConfig,
    ) -> Result<Option<Self>, InputError> {
        if settings.get("transport", Transport::Udp)? == Transport::Udp {
            settings.ignore("quic", "the transport is udp");
            return Ok(None);
        }
        let mtu = u16::try_from(sender.mtu.bytes()).ok();
        let Some(mtu) = mtu.filter(|mtu| MTUS.contains(mtu)) else {
            let cause = format!("over QUIC it is from {} to {}", MTUS.start(), MTUS.end());
            return Err(settings.error("mtu", cause));
        };
        let config = settings.table("quic", |settings| {
            let mode = settings.get("mode", Mode::Datagram)?;
            if mode == Mode::Datagram {
                settings.warn_unused(&["deadline"], "the mode is `datagram`");
            }
            Ok(Self {
                mode,
                congestion: settings.get("congestion", Congestion::Open)?,
                deadline: settings.within(
                    "deadline",
                    Duration::from_millis(400),
                    receiver_params::SPANS,
                )?,
                flow_id: VarInt::from_u64(settings.get("flow_id", 0)?)
                    .map_err(|_| settings.error("flow_id", "it has at most 62 bits"))?,
                mtu,
                ecn: sender.ecn.codepoint(),
            })
        })?;
        sender.mtu -= DataSize::from_bytes(MAX_OVERHEAD) + config.flow_id_size();
        Ok(Some(config))
    }

    fn flow_id_size(&self) -> DataSize {
        DataSize::of(&framing::datagram(self.flow_id, &[]))
    }

    /// What QUIC usually adds to each packet between two ends of ours.
    fn overhead(&self) -> DataSize {
        const PACKET: u64 = (1 + 8 + 1) + 16;
        let framing = match self.mode {
            Mode::Datagram => DataSize::from_bytes(3) + self.flow_id_size(),
            Mode::Stream => DataSize::from_bytes(9),
        };
        DataSize::from_bytes(PACKET) + framing
    }
}

fn endpoint_config() -> crate::Result<EndpointConfig> {
    let mut config = EndpointConfig::default();
    // That bit tells QUIC from RTP on one port (RFC 9443).
    config
        .grease_quic_bit(false)
        .max_udp_payload_size(*MTUS.end())?;
    Ok(config)
}

fn transport_config(mtu: u16) -> TransportConfig {
    let mut config = TransportConfig::default();
    config
        .initial_mtu(mtu)
        .min_mtu(mtu)
        .mtu_discovery_config(None)
        .enable_segmentation_offload(false)
        .datagram_send_buffer_size(DATAGRAM_BUFFER)
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .max_concurrent_uni_streams(MAX_STREAMS.into())
        // One, so that it can be refused with the draft's own error.
        .max_concurrent_bidi_streams(1u8.into())
        .receive_window(WINDOW.into())
        .stream_receive_window(WINDOW.into())
        .send_window(WINDOW.into())
        // The oldest frame goes first.
        .send_fairness(false);
    config
}
