//! One datagram, as RTP, RTCP or a probe; and the same bytes as a payload and a bitstream of each codec.
#![no_main]

use bytes::Bytes;
use rtpbed_common::DataSize;
use rtpbed_common::wire::Packet;
use rtpbed_common::wire::ecf::Probe;
use rtpbed_common::wire::video::{Codec, Packing};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let bytes = Bytes::copy_from_slice(data);
    if let Ok(Packet::Rtp(packet)) = Packet::parse(bytes.clone()) {
        assert_eq!(
            packet
                .to_repair(packet.ssrc)
                .to_original(packet.ssrc)
                .unwrap()
                .payload,
            packet.payload
        );
        packet.to_original(packet.ssrc);
    }
    rtpbed_common::wire::h264::evidence(data);
    let _ = Probe::parse(data).map(|probe| (probe.rate(), probe.change()));
    for (codec, stuffing) in [
        (Codec::H264, false),
        (Codec::H264, true),
        (Codec::Mpeg4, true),
    ] {
        codec.inspect(data);
        let Some((length, _)) = codec.first_frame(data, true) else {
            continue;
        };
        let max_payload = DataSize::from_bytes(100);
        let packing = Packing {
            max_payload,
            stuffing,
        };
        for unit in codec.units(&bytes.slice(..length)) {
            assert!(
                packing
                    .payloads(codec, &unit)
                    .iter()
                    .all(|payload| payload.len() <= 100)
            );
        }
    }
});
