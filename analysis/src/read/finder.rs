//! Finding the RTP streams among a capture's datagrams, without being told their ports.
//!
//! A quarter of all random datagrams have RTP's version. One is believed only when another with the
//! same addresses and SSRC follows it in sequence, as in RFC 3550's appendix A.1.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;

use rtpbed_common::Timestamp;
use rtpbed_common::wire::Ssrc;

use super::datagram::{Datagram, Framing};
use super::limits::{MAX_STREAMS, check_density, widen};
use super::{End, Packet, Stream};
use crate::window::Window;

/// A packet follows another if its number is higher by at most this.
pub(super) const MAX_STEP: u16 = 100;
/// The most would-be streams that are kept while they wait for a second packet.
const MAX_CANDIDATES: usize = 100_000;

type Key = ((SocketAddr, SocketAddr), Ssrc);

/// The packets of one SSRC between one pair of addresses.
#[derive(Debug)]
struct Leg {
    key: Key,
    packets: Vec<Packet>,
    span: Window,
    overhead: u64,
    inexact: u64,
    confirmed: bool,
}

#[derive(Debug, Default)]
pub(super) struct Finder {
    legs: Vec<Leg>,
    places: HashMap<Key, usize>,
    latest: usize,
    confirmed: usize,
    /// Datagrams that began like RTP, but were not believed.
    doubted: usize,
    /// Datagrams that were cut inside what may be an RTP header.
    cut: u64,
}

impl Finder {
    pub(super) fn frame(
        &mut self,
        time: Timestamp,
        framing: Framing,
        data: &[u8],
    ) -> Result<(), String> {
        let Some(datagram) = Datagram::of(framing, data) else {
            return Ok(());
        };
        let Some(rtp) = datagram.rtp(time) else {
            self.cut += u64::from(datagram.is_cut());
            return Ok(());
        };
        let key = (datagram.route, rtp.ssrc);
        if self.legs.get(self.latest).is_none_or(|leg| leg.key != key) {
            self.latest = self.place(key, time);
        }
        let leg = &mut self.legs[self.latest];
        let step = |last: &Packet| rtp.packet.sequence.0.wrapping_sub(last.sequence.0);
        if !leg.confirmed && (1..=MAX_STEP).contains(&leg.packets.last().map_or(0, step)) {
            leg.confirmed = true;
            self.confirmed += 1;
        }
        if self.confirmed > MAX_STREAMS {
            return Err(format!("there are more than {MAX_STREAMS} RTP streams"));
        }
        if let (Err(cause), true) = (widen(&mut leg.span, time), leg.confirmed) {
            return Err(cause);
        }
        leg.packets.push(rtp.packet);
        leg.overhead += rtp.overhead as u64;
        leg.inexact += u64::from(rtp.inexact);
        check_density(leg.span, leg.packets.len())
    }

    fn place(&mut self, key: Key, time: Timestamp) -> usize {
        if let Some(&at) = self.places.get(&key) {
            return at;
        }
        if self.legs.len() >= MAX_CANDIDATES {
            self.keep(|leg| leg.confirmed);
            let places = self.legs.iter().enumerate();
            self.places = places.map(|(at, leg)| (leg.key, at)).collect();
        }
        self.places.insert(key, self.legs.len());
        self.legs.push(Leg {
            key,
            packets: Vec::new(),
            span: Window::new(time, time),
            overhead: 0,
            inexact: 0,
            confirmed: false,
        });
        self.legs.len() - 1
    }

    fn keep(&mut self, believed: impl Fn(&Leg) -> bool) {
        let doubted = self.legs.extract_if(.., |leg| !believed(leg));
        self.doubted += doubted.map(|leg| leg.packets.len()).sum::<usize>();
    }

    /// The streams, one for each SSRC. `end` chooses among legs that carry the same packets.
    pub(super) fn finish(
        mut self,
        end: End,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<Stream>, String> {
        // A stream too short to confirm itself is believed beside one that did.
        let confirmed = self.legs.iter().filter(|leg| leg.confirmed);
        let routes: HashSet<_> = confirmed.map(|leg| leg.key.0).collect();
        self.keep(|leg| routes.contains(&leg.key.0));
        let inexact = self.legs.iter().map(|leg| leg.inexact).sum();
        let counts = [
            (
                self.doubted as u64,
                "datagrams begin like RTP but form no sequence, and were left out",
            ),
            (
                self.cut,
                "datagrams that may be RTP were left out: the snap length cuts their header",
            ),
            (
                inexact,
                "packets are cut before the length of their extension or padding, which so counts as payload",
            ),
        ];
        let counts = counts.iter().filter(|(count, _)| *count > 0);
        warnings.extend(counts.map(|(count, what)| format!("{count} {what}")));

        let mut groups: Vec<Vec<Leg>> = Vec::new();
        for leg in self.legs {
            match groups.iter().position(|group| group[0].key.1 == leg.key.1) {
                Some(at) => groups[at].push(leg),
                None if groups.len() < MAX_STREAMS => groups.push(vec![leg]),
                None => return Err(format!("there are more than {MAX_STREAMS} RTP streams")),
            }
        }
        groups
            .into_iter()
            .map(|legs| merge(legs, end, warnings))
            .collect()
    }
}

/// Makes one stream of the legs of an SSRC, which are in the order of their first packets.
fn merge(mut legs: Vec<Leg>, end: End, warnings: &mut Vec<String>) -> Result<Stream, String> {
    let (ssrc, count) = (legs[0].key.1, legs.len());
    // Legs at the same time are one stream before and after a relay; others are a change of address.
    if count > 1 && legs[1].span.from < legs[0].span.to {
        match end {
            End::Only => {}
            End::Sending => legs.truncate(1),
            End::Receiving => drop(legs.drain(..count - 1)),
        }
        let (from, to) = legs[0].key.0;
        let choice = match end {
            End::Only => "all are counted, so a packet seen twice is a duplicate".into(),
            _ => format!("only the one from {from} to {to} is read"),
        };
        warnings.push(format!("SSRC {ssrc} is on {count} paths at once; {choice}"));
    }
    let overhead: u64 = legs.iter().map(|leg| leg.overhead).sum();
    let (mut span, mut packets) = (legs[0].span, Vec::new());
    for mut leg in legs {
        let reach = widen(&mut span, leg.span.from).and(widen(&mut span, leg.span.to));
        reach.map_err(|cause| format!("SSRC {ssrc}: {cause}"))?;
        match packets.is_empty() {
            true => packets = leg.packets,
            false => packets.append(&mut leg.packets),
        }
    }
    Ok(Stream {
        ssrc,
        overhead: Some(overhead as f64 / packets.len() as f64),
        packets,
    })
}
