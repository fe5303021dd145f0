//! Finding the retransmission streams in a sender's log that does not say which they are.
//!
//! A retransmission has a payload type of its own, its original's RTP timestamp, and two bytes more
//! (RFC 4588, section 4). Packets that are only padding tell nothing.

use std::collections::{BTreeMap, HashMap, HashSet};

use rtpbed_common::wire::Ssrc;

use crate::read::{Packet, Stream};

/// The size of the original sequence number at the start of a retransmission.
const NUMBER_BYTES: u16 = 2;
/// The share of a stream that must repeat another. The log may have begun after some originals.
const LEAST_SHARE: f64 = 0.9;

/// A packet's RTP timestamp and payload size.
type Mark = (u32, u16);

fn mark(packet: &Packet) -> Mark {
    (packet.timestamp.0, packet.payload)
}

/// The mark of the packet that this one would repeat.
fn original(packet: &Packet) -> Option<Mark> {
    let size = packet.payload.checked_sub(NUMBER_BYTES)?;
    (size > 0).then_some((packet.timestamp.0, size))
}

/// Takes the retransmission streams out of `streams`, and gives each under the SSRC that it repairs.
pub(super) fn take_from(streams: &mut Vec<Stream>) -> HashMap<Ssrc, Stream> {
    if streams.len() < 2 {
        return HashMap::new();
    }
    // The last packet of each stream is looked for in one pass, so that not every pair is compared.
    let probe = |(at, stream): (usize, &Stream)| {
        let mut packets = stream.packets.iter().rev();
        packets.find_map(|packet| Some((original(packet)?, (at, *packet))))
    };
    let mut probes: BTreeMap<_, _> = streams.iter().enumerate().filter_map(probe).collect();
    let (mut pairs, mut paired) = (Vec::new(), HashSet::new());
    for (media, stream) in streams.iter().enumerate() {
        for packet in &stream.packets {
            let Some(&(repair, copy)) = probes.get(&mark(packet)) else {
                continue;
            };
            let free = repair != media && !paired.contains(&repair) && !paired.contains(&media);
            if free && copy.payload_type != packet.payload_type && copy.time >= packet.time {
                probes.remove(&mark(packet));
                if repeats(&streams[repair], stream) {
                    paired.extend([media, repair]);
                    pairs.push((stream.ssrc, streams[repair].ssrc));
                }
            }
        }
    }
    let take = |(media, repair): (Ssrc, Ssrc)| {
        let at = streams.iter().position(|stream| stream.ssrc == repair)?;
        Some((media, streams.remove(at)))
    };
    pairs.into_iter().filter_map(take).collect()
}

fn repeats(repair: &Stream, media: &Stream) -> bool {
    let wanted = repair.packets.iter().filter_map(original);
    let mut unseen: HashSet<Mark> = wanted.collect();
    let count = unseen.len();
    for packet in &media.packets {
        unseen.remove(&mark(packet));
    }
    (count - unseen.len()) as f64 >= LEAST_SHARE * count as f64
}
