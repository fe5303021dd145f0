//! A stream of RTP over QUIC, which must give the same packets however it is cut into chunks.
#![no_main]

#[path = "../../../src/quic/rtp/partial.rs"]
mod partial;

use bytes::Bytes;
use quinn_proto::VarInt;

fn packets(stream: &[u8], chunk: usize) -> Result<Vec<(VarInt, Bytes)>, partial::TooLong> {
    let (mut partial, mut packets) = (partial::Partial::default(), Vec::new());
    for chunk in stream.chunks(chunk) {
        partial.extend(chunk);
        while let Some(packet) = partial.next_packet()? {
            packets.push(packet);
        }
    }
    Ok(packets)
}

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    assert_eq!(packets(stream, 3), packets(stream, usize::MAX));
});
