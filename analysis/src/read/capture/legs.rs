//! Telling apart the reasons why one SSRC is seen more than once in a capture.
//!
//! - The capture's own copies: every packet twice on one route, microseconds apart.
//! - The legs of a relay: the same packets on two routes at about the same time.
//! - A change of path: other packets on another route, whose numbers and timestamps go on from the first's.
//! - Separate calls: anything else.

use std::collections::HashMap;
use std::time::Duration;

use super::Route;
use super::streams::too_many_streams;
use crate::read::limits::{MAX_STREAMS, widen};
use crate::read::{End, Packet, Stream};
use crate::window::Window;

/// Copies this close passed two interfaces of the capturing host. A network's copy takes longer to send.
const SAME_HOST: Duration = Duration::from_micros(40);
/// Copies this close may have.
const PERHAPS_SAME_HOST: Duration = Duration::from_millis(1);
/// How far back among a leg's packets a copy's original is looked for. Offload captures whole batches twice.
const COPY_REACH: usize = 8;
/// The longest that a relay holds a packet.
const MAX_RELAY_DELAY: Duration = Duration::from_secs(2);
/// The longest silence across a change of path. ICE gives up after 30 s.
const MAX_SILENCE: Duration = Duration::from_secs(60);
/// The packets of a leg that are looked for in another.
const SAMPLES: usize = 16;
/// A leg is compared with so many of the latest streams of its SSRC, which bounds the time that a file can take.
const MAX_COMPARED: usize = 16;
const MAX_CLOCK_RATE: f64 = 96_000.0;

fn is_same(a: &Packet, b: &Packet) -> bool {
    (a.sequence, a.timestamp, a.payload_type) == (b.sequence, b.timestamp, b.payload_type)
}

fn route(stream: &Stream) -> Option<Route> {
    stream.sighting.as_ref()?.routes.last().copied()
}

/// Drops the copies that the capture itself made, and says what was found.
fn drop_own_copies(stream: &mut Stream) -> Option<String> {
    let packets = &stream.packets;
    let gap = |at: usize| {
        let original = packets[at.saturating_sub(COPY_REACH)..at]
            .iter()
            .rfind(|earlier| is_same(earlier, &packets[at]))?;
        Some(packets[at].time - original.time).filter(|gap| *gap <= PERHAPS_SAME_HOST)
    };
    let gaps = Vec::from_iter((0..packets.len()).map(gap));
    let copies = gaps.iter().flatten().count();
    // A network duplicates a packet now and then, and a capture nearly all.
    if 5 * copies < 2 * packets.len() {
        return None;
    }
    if 2 * gaps
        .iter()
        .flatten()
        .filter(|gap| **gap <= SAME_HOST)
        .count()
        <= copies
    {
        return Some(format!(
            "nearly every packet of SSRC {} comes twice within 1 ms; {copies} count as duplicates, and in its receiver rate, but the capture may have made them: if so, read its goodput",
            stream.ssrc
        ));
    }
    let mut gaps = gaps.into_iter();
    stream.packets.retain(|_| gaps.next().flatten().is_none());
    Some(format!(
        "{copies} packets of SSRC {} were captured twice, as on two interfaces of one host; the copies are left out",
        stream.ssrc
    ))
}

/// Whether most of `leg`'s packets are in `other` too, within `reach` of their time.
fn repeats(leg: &Stream, other: &Stream, reach: Duration) -> bool {
    let samples = leg
        .packets
        .iter()
        .step_by(leg.packets.len().div_ceil(SAMPLES).max(1));
    let is_there = |packet: &&Packet| {
        let near = Window::new(packet.time - reach, packet.time + reach);
        near.slice(&other.packets, |own| own.time)
            .iter()
            .any(|own| is_same(own, packet))
    };
    2 * samples.clone().filter(is_there).count() > samples.count()
}

/// Whether `leg` goes on where `stream` was when it began.
fn continues(leg: &Stream, stream: &Stream) -> bool {
    let first = &leg.packets[0];
    let place = stream
        .packets
        .partition_point(|packet| packet.time <= first.time)
        .saturating_sub(1);
    let (start, last) = (&stream.packets[0], &stream.packets[place]);
    let silence = (first.time - last.time).as_secs_f64();
    let rate = place as f64 / (last.time - start.time).as_secs_f64().max(0.1);
    // The new path may be the faster one by a second or two, and the sender may have sped up.
    let slack = MAX_RELAY_DELAY.as_secs_f64();
    let step = f64::from(first.sequence.0.wrapping_sub(last.sequence.0) as i16);
    let ticks = f64::from(first.timestamp.ticks_since(last.timestamp));
    first.time - last.time <= MAX_SILENCE
        && (-100.0 - rate * slack..=100.0 + 4.0 * rate * (silence + slack)).contains(&step)
        && (-MAX_CLOCK_RATE * slack..=MAX_CLOCK_RATE * (silence + slack)).contains(&ticks)
        // A call that starts from the same numbers as the one before is not a continuation of it.
        && !repeats(leg, stream, 2 * MAX_SILENCE)
}

fn merge(stream: &mut Stream, mut leg: Stream) -> Result<(), String> {
    let mut span = stream.span().unwrap_or(Window::ALL);
    for packet in [leg.packets.first(), leg.packets.last()]
        .into_iter()
        .flatten()
    {
        widen(&mut span, packet.time).map_err(|cause| format!("SSRC {}: {cause}", leg.ssrc))?;
    }
    let counts = [&*stream, &leg].map(|own| own.packets.len() as f64);
    stream.overhead = stream
        .overhead
        .zip(leg.overhead)
        .map(|(a, b)| (a * counts[0] + b * counts[1]) / (counts[0] + counts[1]));
    stream
        .sighting
        .iter_mut()
        .for_each(|sighting| sighting.routes.extend(route(&leg)));
    stream.packets.append(&mut leg.packets);
    stream.packets.sort_by_key(|packet| packet.time);
    Ok(())
}

/// The streams that `legs` make, which are in the order of their first packets.
///
/// Of a relay's legs, a sender's file gives the first and a receiver's the last, so that one file can be both.
pub(super) fn join(
    legs: Vec<Stream>,
    end: End,
    warnings: &mut Vec<String>,
) -> Result<Vec<Stream>, String> {
    // Each stream, with the place of the first that has the same packets.
    let mut streams: Vec<(Stream, usize)> = Vec::new();
    let mut by_ssrc: HashMap<_, Vec<usize>> = HashMap::new();
    for mut leg in legs {
        warnings.extend(leg.put_in_order());
        warnings.extend(drop_own_copies(&mut leg));
        let known = by_ssrc.entry(leg.ssrc).or_default();
        let latest = || known.iter().copied().rev().take(MAX_COMPARED);
        let shared_sockets = |at: &usize| {
            let routes = route(&leg).zip(route(&streams[*at].0));
            routes.map(|(new, old)| u8::from(new.from == old.from) + u8::from(new.to == old.to))
        };
        if let Some(at) = latest()
            .filter(|at| continues(&leg, &streams[*at].0))
            .max_by_key(shared_sockets)
        {
            merge(&mut streams[at].0, leg)?;
            continue;
        }
        let overlaps = |at: &usize| {
            streams[*at]
                .0
                .span()
                .is_some_and(|span| leg.packets[0].time <= span.to)
        };
        let original = latest()
            .filter(overlaps)
            .find(|at| repeats(&leg, &streams[*at].0, MAX_RELAY_DELAY));
        let earlier =
            original.and_then(|at| Some(streams[at].0.sighting.as_ref()?.earlier_legs + 1));
        leg.sighting
            .iter_mut()
            .for_each(|sighting| sighting.earlier_legs = earlier.unwrap_or(0));
        known.push(streams.len());
        streams.push((leg, original.map_or(streams.len(), |at| streams[at].1)));
        if streams.len() > MAX_STREAMS {
            return Err(too_many_streams());
        }
    }
    let mut paths: HashMap<usize, Vec<usize>> = HashMap::new();
    streams
        .iter()
        .enumerate()
        .for_each(|(at, (_, first))| paths.entry(*first).or_default().push(at));
    let mut chosen = Vec::new();
    for (at, (mut stream, first)) in streams.into_iter().enumerate() {
        let paths = &paths[&first];
        let read = if matches!(end, End::Receiving) {
            paths[paths.len() - 1]
        } else {
            first
        };
        if let (true, Some(Route { from, to })) = (at == read && paths.len() > 1, route(&stream)) {
            let choice = match end {
                End::Only => "each is a flow of its own".into(),
                _ => format!("only the one from {from} to {to} is read"),
            };
            warnings.push(format!(
                "SSRC {} is on {} paths at once, as around a relay; {choice}",
                stream.ssrc,
                paths.len()
            ));
        }
        if at == read {
            stream
                .sighting
                .iter_mut()
                .for_each(|sighting| sighting.earlier_legs = 0);
        }
        chosen.extend(Some(stream).filter(|_| at == read || matches!(end, End::Only)));
    }
    Ok(chosen)
}
