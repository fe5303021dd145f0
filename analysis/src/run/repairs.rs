//! Finding the retransmission streams in a log or a capture that does not say which they are.
//!
//! A retransmission has a payload type of its own, its original's RTP timestamp, and two bytes more
//! (RFC 4588, section 4). Packets that are only padding tell nothing.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use rtpbed_common::wire::Ssrc;
use rtpbed_common::wire::sdp::Media;

use super::roles;
use crate::read::capture::Route;
use crate::read::{Packet, Stream};
use crate::window::Window;

/// The size of the original sequence number at the start of a retransmission.
const NUMBER_BYTES: u16 = 2;
/// The share of a stream that must repeat another. The log may have begun after some originals.
const MIN_SHARE: f64 = 0.9;

/// RFC 3551 assigns the payload types below this.
const FIRST_DYNAMIC_TYPE: u8 = 35;
/// How long after its original a retransmission may come, and how long before the packet that shows the gap.
const MAX_AGE: Duration = Duration::from_secs(10);
const REORDERING: Duration = Duration::from_secs(1);
/// These bound the time that a file can take: the streams of a route that are compared, and the packets of each.
const MAX_ON_ROUTE: usize = 128;
const SAMPLES: usize = 32;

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

/// Takes the retransmission streams out of `streams`, and gives each under the SSRC and route of the stream that it repairs.
pub(super) fn take_from(
    streams: &mut Vec<Stream>,
    sdp: &[Media],
) -> HashMap<(Ssrc, Option<Route>), Stream> {
    let pairs = match streams.first() {
        _ if streams.len() < 2 => Vec::new(),
        Some(first) if first.sighting.is_some() => on_same_routes(streams, sdp),
        _ => by_sizes(streams),
    };
    let repaired: HashMap<_, _> = pairs
        .into_iter()
        .map(|(media, repair)| (repair, (streams[media].ssrc, streams[media].route())))
        .collect();
    let mut found = HashMap::new();
    for (at, stream) in std::mem::take(streams).into_iter().enumerate() {
        match repaired.get(&at) {
            Some(media) => found.extend([(*media, stream)]),
            None => streams.push(stream),
        }
    }
    found
}

/// The places of each captured stream that has retransmissions, and of those.
fn on_same_routes(streams: &[Stream], sdp: &[Media]) -> Vec<(usize, usize)> {
    let mut by_route: HashMap<_, Vec<usize>> = HashMap::new();
    streams
        .iter()
        .enumerate()
        .for_each(|(at, stream)| by_route.entry(stream.route()).or_default().push(at));
    let (mut pairs, mut paired) = (Vec::new(), HashSet::new());
    for places in by_route.values_mut() {
        places.sort_by_key(|at| std::cmp::Reverse(streams[*at].payload_bytes()));
        places.truncate(MAX_ON_ROUTE);
        // Streams of padding alone come last, and so take only what has no retransmissions.
        for (rank, &repair) in places.iter().enumerate() {
            let mut larger = places[..rank]
                .iter()
                .copied()
                .filter(|media| !paired.contains(media));
            if let Some(media) =
                larger.find(|media| belongs_to(&streams[repair], &streams[*media], sdp))
            {
                paired.extend([media, repair]);
                pairs.push((media, repair));
            }
        }
    }
    pairs
}

fn belongs_to(repair: &Stream, media: &Stream, sdp: &[Media]) -> bool {
    if let Some((owner, _)) = sdp
        .iter()
        .flat_map(|section| &section.repairs)
        .find(|(_, own)| *own == repair.ssrc)
    {
        return *owner == media.ssrc;
    }
    let [own_type, media_type] = [repair, media].map(|stream| stream.packets[0].payload_type);
    let format = roles::described(repair, sdp).and_then(|(_, format)| format);
    if own_type == media_type
        || own_type < FIRST_DYNAMIC_TYPE
        || format.is_some_and(|format| format.repairs.is_none())
    {
        return false;
    }
    let copies = Vec::from_iter(
        repair
            .packets
            .iter()
            .filter(|packet| original(packet).is_some()),
    );
    if copies.is_empty() {
        return roles::of(media, sdp).0 == Some(roles::StreamRole::Video);
    }
    // Its original has its timestamp and came before it or, at a receiver, is missing where that timestamp belongs.
    let has_original = |copy: &&&Packet| {
        let recent = Window::new(copy.time - MAX_AGE, copy.time + REORDERING)
            .slice(&media.packets, |packet| packet.time);
        let is_gap_for = |pair: &[Packet]| {
            pair[1].sequence.0.wrapping_sub(pair[0].sequence.0) > 1
                && copy.timestamp.ticks_since(pair[0].timestamp) >= 0
                && pair[1].timestamp.ticks_since(copy.timestamp) >= 0
        };
        recent
            .iter()
            .any(|packet| packet.timestamp == copy.timestamp)
            || recent.windows(2).any(is_gap_for)
    };
    let samples = copies.iter().step_by(copies.len().div_ceil(SAMPLES));
    // Two codings of one picture share timestamps too, but then each has all of them.
    let is_sparse = 2 * distinct_timestamps(repair) <= distinct_timestamps(media);
    samples.clone().filter(has_original).count() as f64 >= MIN_SHARE * samples.len() as f64
        && (is_sparse || repeats(repair, media))
}

fn distinct_timestamps(stream: &Stream) -> usize {
    stream
        .packets
        .chunk_by(|a, b| a.timestamp == b.timestamp)
        .count()
}

/// The same of a sender's log, which shows no routes but has every original.
fn by_sizes(streams: &[Stream]) -> Vec<(usize, usize)> {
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
                    pairs.push((media, repair));
                }
            }
        }
    }
    pairs
}

fn repeats(repair: &Stream, media: &Stream) -> bool {
    let wanted = repair.packets.iter().filter_map(original);
    let mut unseen: HashSet<Mark> = wanted.collect();
    let count = unseen.len();
    for packet in &media.packets {
        unseen.remove(&mark(packet));
    }
    (count - unseen.len()) as f64 >= MIN_SHARE * count as f64
}
