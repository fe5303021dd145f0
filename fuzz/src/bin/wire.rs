//! One datagram, as RTP or RTCP.
#![no_main]

use bytes::Bytes;
use rtpbed_common::wire::{Packet, h264};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    h264::inspect(data);
    if let Ok(Packet::Rtp(packet)) = Packet::parse(Bytes::copy_from_slice(data)) {
        packet.to_original(packet.ssrc);
    }
});
