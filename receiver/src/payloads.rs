//! What a stream's payload types are: as signalled, or else as its packets show.

use std::collections::BTreeMap;
use std::sync::Arc;

use rtpbed_common::Timestamp;
use rtpbed_common::wire::Ssrc;
use rtpbed_common::wire::rtp::{RtpPacket, VIDEO_CLOCK_RATE};
use rtpbed_common::wire::video::Codec;

use crate::clock_rate::ClockRateEstimator;
use crate::codec::CodecDetector;
use crate::signalling::Signalling;

#[derive(Debug)]
pub(crate) struct Payloads {
    signalling: Arc<Signalling>,
    /// Whether the sender is rtpbed.
    pub(crate) is_ours: bool,
    detectors: BTreeMap<u8, CodecDetector>,
    estimator: ClockRateEstimator,
}

impl Payloads {
    pub(crate) fn new(signalling: Arc<Signalling>) -> Self {
        Self {
            signalling,
            is_ours: false,
            detectors: BTreeMap::new(),
            estimator: ClockRateEstimator::default(),
        }
    }

    /// Forgets what the packets have shown, since a sender that restarts may send something else.
    pub(crate) fn restart(&mut self) {
        self.detectors.clear();
        self.estimator = ClockRateEstimator::default();
    }

    /// The packet's codec, if it is known to be part of a frame that we can read.
    pub(crate) fn codec(&mut self, packet: &RtpPacket) -> Option<Codec> {
        match self.signalling.payload(packet.payload_type) {
            _ if packet.payload.is_empty() => None,
            Some(payload) => payload.codec,
            None => {
                let detector = self.detectors.entry(packet.payload_type).or_default();
                detector.on_packet(packet, self.is_ours)
            }
        }
    }

    /// The rate of the packet's timestamp, if that is known.
    pub(crate) fn clock_rate(
        &mut self,
        arrival: Timestamp,
        packet: &RtpPacket,
        codec: Option<Codec>,
    ) -> Option<u32> {
        match self.signalling.payload(packet.payload_type) {
            _ if packet.payload.is_empty() => None,
            Some(payload) => Some(payload.clock_rate),
            None if codec.is_some() => Some(VIDEO_CLOCK_RATE),
            None => self.estimator.on_packet(arrival, packet.timestamp),
        }
    }

    /// The packet of the stream `ssrc` that `repair` stands for, unless it is only padding.
    pub(crate) fn original(&self, repair: &RtpPacket, ssrc: Ssrc) -> Option<RtpPacket> {
        let mut original = repair.to_original(ssrc)?;
        let signalled = self.signalling.payload(repair.payload_type);
        if let Some(payload_type) = signalled.and_then(|payload| payload.repairs) {
            original.payload_type = payload_type;
        }
        Some(original)
    }
}
