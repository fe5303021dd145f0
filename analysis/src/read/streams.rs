//! The RTP streams among a stored capture's datagrams.

use std::collections::HashSet;
use std::net::SocketAddr;

use rtpbed_common::Timestamp;
use rtpbed_common::wire::Ssrc;

use super::datagram::{Datagram, Framing};
use super::detector::{RtpDetector, Source, TooManyStreams};
use super::limits::{MAX_STREAMS, check_density, widen};
use super::{End, Packet, Stream};
use crate::window::Window;

/// The most would-be streams that are kept while they wait for a second packet.
const MAX_CANDIDATES: usize = 100_000;

type Key = ((SocketAddr, SocketAddr), Ssrc);

/// One SSRC between one pair of addresses.
type Leg = Source<Key, Packets>;

#[derive(Debug)]
struct Packets {
    list: Vec<Packet>,
    span: Window,
    overhead: u64,
    inexact: u64,
}

#[derive(Debug)]
pub(super) struct StoredStreams {
    detector: RtpDetector<Key, Packets>,
    /// Datagrams that began like RTP, validated or not.
    seen: usize,
    /// Datagrams that were cut inside what may be an RTP header.
    cut: u64,
}

impl Default for StoredStreams {
    fn default() -> Self {
        Self {
            detector: RtpDetector::new(MAX_CANDIDATES),
            seen: 0,
            cut: 0,
        }
    }
}

fn too_many_streams() -> String {
    format!("there are more than {MAX_STREAMS} RTP streams")
}

impl StoredStreams {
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
        self.seen += 1;
        let fresh = || Packets {
            list: Vec::new(),
            span: Window::new(time, time),
            overhead: 0,
            inexact: 0,
        };
        let leg = self
            .detector
            .observe((datagram.route, rtp.ssrc), rtp.packet.sequence, fresh);
        let leg = leg.map_err(|TooManyStreams| too_many_streams())?;
        let packets = &mut leg.state;
        if let (Err(cause), true) = (widen(&mut packets.span, time), leg.is_validated) {
            return Err(cause);
        }
        packets.list.push(rtp.packet);
        packets.overhead += rtp.overhead as u64;
        packets.inexact += u64::from(rtp.inexact);
        check_density(packets.span, packets.list.len())
    }

    /// The streams, one for each SSRC. `end` chooses among legs that carry the same packets.
    pub(super) fn finish(
        self,
        end: End,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<Stream>, String> {
        let mut legs = self.detector.into_sources();
        // A stream too short to validate itself is accepted beside one that did.
        let validated = legs.iter().filter(|leg| leg.is_validated);
        let routes: HashSet<_> = validated.map(|leg| leg.key.0).collect();
        legs.retain(|leg| routes.contains(&leg.key.0));
        let kept: usize = legs.iter().map(|leg| leg.state.list.len()).sum();
        let inexact = legs.iter().map(|leg| leg.state.inexact).sum();
        let counts = [
            (
                (self.seen - kept) as u64,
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
        for leg in legs {
            match groups.iter().position(|group| group[0].key.1 == leg.key.1) {
                Some(at) => groups[at].push(leg),
                None if groups.len() < MAX_STREAMS => groups.push(vec![leg]),
                None => return Err(too_many_streams()),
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
    if count > 1 && legs[1].state.span.from < legs[0].state.span.to {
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
    let overhead: u64 = legs.iter().map(|leg| leg.state.overhead).sum();
    let (mut span, mut packets) = (legs[0].state.span, Vec::new());
    for mut leg in legs {
        let reach = widen(&mut span, leg.state.span.from).and(widen(&mut span, leg.state.span.to));
        reach.map_err(|cause| format!("SSRC {ssrc}: {cause}"))?;
        match packets.is_empty() {
            true => packets = leg.state.list,
            false => packets.append(&mut leg.state.list),
        }
    }
    Ok(Stream {
        ssrc,
        overhead: Some(overhead as f64 / packets.len() as f64),
        packets,
    })
}
