//! The RTP and RTCP among a stored capture's frames.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::path::Path;

use rtpbed_common::wire::{Sequence, Ssrc};
use rtpbed_common::{DataSize, InputError, Timestamp};

use super::census::Census;
use super::datagram::Datagram;
use super::detector::{RtpDetector, Source, TooManyStreams};
use super::layers::{Content, Framing};
use super::srtp::{self, Evidence, Protection};
use super::{Control, Route, Sighting, legs, rtcp_packets, tcp, turn};
use crate::read::limits::{MAX_STREAMS, check_density, widen};
use crate::read::{Hints, Log, Packet, Padding, Stream};
use crate::window::Window;

/// The maximum number of sources that are kept while they wait for a second packet.
const MAX_CANDIDATES: usize = 100_000;
/// The longest UDP payload in an Ethernet frame.
const MAX_UNJOINED: usize = 1_472;
/// Searching every datagram for joined packets would take most of the time, so until one is found only these are searched.
const FIRST_SEARCHED: u64 = 1_000;
const SEARCH_PERIOD: u64 = 64;

/// One SSRC on one route.
type Leg = Source<(Route, Ssrc), Packets>;

#[derive(Debug)]
struct Packets {
    list: Vec<Packet>,
    span: Window,
    /// The IP bytes of them all.
    bytes: u64,
    inexact: u64,
    /// A packet's place, and the id and value of what may be its transport-wide number.
    elements: Vec<(u32, u8, u16)>,
}

#[derive(Debug)]
struct Datagrams {
    detector: RtpDetector<(Route, Ssrc), Packets>,
    census: Census,
    control: Vec<Control>,
    srtcp: HashMap<[IpAddr; 2], Evidence>,
    /// Datagrams that began like RTP, validated or not.
    seen: u64,
    /// Datagrams that held several packets, and those that may have but were cut.
    joined: [u64; 2],
}

#[derive(Debug)]
pub(super) struct StoredStreams {
    connections: tcp::Connections,
    datagrams: Datagrams,
}

impl Default for StoredStreams {
    fn default() -> Self {
        let datagrams = Datagrams {
            detector: RtpDetector::new(MAX_CANDIDATES),
            census: Census::default(),
            control: Vec::new(),
            srtcp: HashMap::new(),
            seen: 0,
            joined: [0; 2],
        };
        Self {
            connections: tcp::Connections::default(),
            datagrams,
        }
    }
}

pub(super) fn too_many_streams() -> String {
    format!("there are more than {MAX_STREAMS} RTP streams")
}

impl Datagrams {
    fn add(&mut self, time: Timestamp, outer: Datagram<'_>) -> Result<(), String> {
        let datagram = turn::unwrapped(outer);
        if datagram.is_rtcp() {
            self.add_rtcp(time, &datagram);
            return Ok(());
        }
        let is_long = datagram.length > MAX_UNJOINED;
        let is_searched = is_long
            || self.joined[0] > 0
            || self.seen < FIRST_SEARCHED
            || self.seen.is_multiple_of(SEARCH_PERIOD);
        let Some(size) = is_searched.then(|| datagram.offload_size()).flatten() else {
            self.joined[1] +=
                u64::from(is_long && !datagram.is_whole() && datagram.rtp(time).is_some());
            return self.add_rtp(time, &datagram);
        };
        self.joined[0] += 1;
        let parts = (0..datagram.length)
            .step_by(size)
            .map_while(|start| datagram.part(start, size.min(datagram.length - start)));
        parts.into_iter().try_for_each(|part| {
            self.add_rtp(
                time,
                &Datagram {
                    headers: datagram.headers,
                    ..part
                },
            )
        })
    }

    fn add_rtcp(&mut self, time: Timestamp, datagram: &Datagram<'_>) {
        let (route, bytes) = (datagram.route, datagram.payload);
        if !datagram.is_whole() {
            self.census.add("RTCP that the snap length cuts", 1);
        } else if rtcp_packets(bytes).map(<[u8]>::len).sum::<usize>() == bytes.len() {
            self.control.push(Control {
                time,
                route,
                bytes: bytes.to_vec(),
            });
        } else {
            self.srtcp.entry(route.hosts()).or_default().add(bytes);
        }
    }

    fn add_rtp(&mut self, time: Timestamp, datagram: &Datagram<'_>) -> Result<(), String> {
        let Some(rtp) = datagram.rtp(time) else {
            match datagram.is_cut() {
                true => self.census.add(
                    "datagrams that may be RTP, but the snap length cuts their header",
                    1,
                ),
                false => self.census.udp(datagram),
            }
            return Ok(());
        };
        self.seen += 1;
        let fresh = || Packets {
            list: Vec::new(),
            span: Window::new(time, time),
            bytes: 0,
            inexact: 0,
            elements: Vec::new(),
        };
        let leg = self
            .detector
            .observe((datagram.route, rtp.ssrc), rtp.packet.sequence, fresh);
        let leg = leg.map_err(|TooManyStreams| too_many_streams())?;
        let packets = &mut leg.state;
        if let (Err(cause), true) = (widen(&mut packets.span, time), leg.is_validated) {
            return Err(cause);
        }
        let place = packets.list.len() as u32;
        packets.elements.extend(
            rtp.two_byte_elements()
                .map(|(id, value)| (place, id, value)),
        );
        packets.list.push(rtp.packet);
        packets.bytes += rtp.headers as u64 + u64::from(rtp.packet.payload);
        packets.inexact += u64::from(rtp.is_inexact);
        check_density(packets.span, packets.list.len())
    }
}

impl Packets {
    /// Gives each packet its transport-wide number: the element `stated`, or else the one that most often counts up.
    fn number(&mut self, stated: Option<u8>) {
        let (mut last, mut rises) = ([None::<u16>; 256], [0u64; 256]);
        for &(_, id, value) in &self.elements {
            let step = last[usize::from(id)]
                .replace(value)
                .map(|before| value.wrapping_sub(before));
            rises[usize::from(id)] += u64::from(matches!(step, Some(1..=4_096)));
        }
        let rising = (0..=u8::MAX)
            .filter(|id| rises[usize::from(*id)] > 0)
            .max_by_key(|id| rises[usize::from(*id)]);
        let chosen = stated
            .filter(|id| last[usize::from(*id)].is_some())
            .or(rising);
        for &(place, _, value) in self
            .elements
            .iter()
            .filter(|(_, id, _)| Some(*id) == chosen)
        {
            self.list[place as usize].transport_sequence = Some(Sequence(value));
        }
    }

    fn strip(&mut self, protection: Protection) {
        // A stream whose every packet is padded, as its timestamps move on, pads its media and does not probe.
        let is_padded = |packet: &Packet| packet.padding != Padding::None;
        let may_probe = !self.list.iter().all(is_padded)
            || self
                .list
                .iter()
                .all(|packet| packet.timestamp == self.list[0].timestamp);
        for packet in &mut self.list {
            self.inexact += u64::from(protection.strip(packet, may_probe));
        }
    }
}

impl StoredStreams {
    pub(super) fn frame(
        &mut self,
        time: Timestamp,
        framing: Framing,
        data: &[u8],
    ) -> Result<(), String> {
        let datagrams = &mut self.datagrams;
        datagrams.census.frames += 1;
        match Content::of(framing, data) {
            Content::Udp(datagram) => datagrams.add(time, datagram)?,
            Content::Tcp(segment) if segment.data.length > 0 => {
                if !self
                    .connections
                    .segment(&segment, |message| datagrams.add(time, message))?
                {
                    datagrams.census.tcp(&segment.data);
                }
            }
            Content::Tcp(_) | Content::LaterFragment => {}
            Content::OtherIp(protocol) => datagrams.census.ip(protocol),
            Content::Unreadable => datagrams
                .census
                .add("frames that are not IP, or are cut before their ports", 1),
        }
        Ok(())
    }

    /// A datagram that was stored without its headers.
    pub(super) fn datagram(
        &mut self,
        time: Timestamp,
        datagram: Datagram<'_>,
    ) -> Result<(), String> {
        self.datagrams.census.frames += 1;
        self.datagrams.add(time, datagram)
    }

    /// What the file at `path` holds. `warnings` are those of its reader.
    pub(super) fn finish(
        self,
        path: &Path,
        hints: Hints,
        mut warnings: Vec<String>,
    ) -> Result<Log, InputError> {
        let Datagrams {
            detector,
            mut census,
            control,
            srtcp,
            seen,
            joined,
        } = self.datagrams;
        let mut legs = detector.into_sources();
        // A stream too short to validate itself is accepted beside one that did.
        let routes: HashSet<_> = legs
            .iter()
            .filter(|leg| leg.is_validated)
            .map(|leg| leg.key.0)
            .collect();
        legs.retain(|leg| routes.contains(&leg.key.0));
        let kept: usize = legs.iter().map(|leg| leg.state.list.len()).sum();
        census.add(
            "datagrams begin like RTP but form no sequence",
            seen - kept as u64,
        );

        let odd = legs
            .iter()
            .filter(|leg| srtp::has_unreadable_padding(&leg.state.list));
        let encrypted: HashSet<_> = odd.map(|leg| leg.key.0).collect();
        let (mut inexact, mut tags) = (0, Vec::new());
        let stream = |mut leg: Leg| {
            let (route, ssrc) = leg.key;
            let protection = match (
                hints.srtp_tag,
                srtcp.get(&route.hosts()).and_then(Evidence::tag),
            ) {
                (Some(0), _) => Protection::Plain,
                (Some(tag), _) | (None, Some(tag)) => Protection::Srtp(Some(tag)),
                (None, None) if hints.is_srtp || encrypted.contains(&route) => {
                    Protection::Srtp(None)
                }
                (None, None) => Protection::Plain,
            };
            let packets = &mut leg.state;
            packets.strip(protection);
            packets.number(hints.transport_id);
            inexact += packets.inexact;
            let tag = if let Protection::Srtp(tag) = protection {
                Some(tag)
            } else {
                None
            };
            tags.extend(tag.filter(|tag| !tags.contains(tag)));
            let payload: u64 = packets
                .list
                .iter()
                .map(|packet| u64::from(packet.payload))
                .sum();
            let tag = tag.flatten().map(|tag| DataSize::from_bytes(tag.into()));
            Stream {
                ssrc,
                overhead: Some((packets.bytes - payload) as f64 / packets.list.len() as f64),
                packets: leg.state.list,
                sighting: Some(Sighting {
                    routes: vec![route],
                    earlier_legs: 0,
                    tag,
                }),
            }
        };
        let legs = Vec::from_iter(legs.into_iter().map(stream));
        warnings.extend(tags.into_iter().filter(|_| hints.srtp_tag.is_none()).map(|tag| match tag {
            Some(tag) => format!("it has SRTP, whose tag is left out of the payload: {tag} bytes, as in its SRTCP; --srtp-tag gives another length"),
            None => "it has SRTP, whose tag counts as payload since nothing shows its length; --srtp-tag gives it".into(),
        }));
        let counts = [
            (
                inexact,
                "packets are encrypted or cut where the length of their extension or padding is, which so counts as payload",
            ),
            (
                joined[0],
                "datagrams held several packets, which the host's offload (GSO or GRO) had joined; they were split, and share a time",
            ),
            (
                joined[1],
                "datagrams are longer than an Ethernet frame and cut short; if offload (GSO or GRO) joined packets in them, all but the first count as lost",
            ),
            (
                srtcp.values().map(Evidence::count).sum(),
                "RTCP packets are encrypted or damaged, and were not read",
            ),
        ];
        warnings.extend(
            counts
                .iter()
                .filter(|(count, _)| *count > 0)
                .map(|(count, what)| format!("{count} {what}")),
        );
        warnings.extend(census.warning());
        let streams = legs::join(legs, hints.end, &mut warnings)
            .map_err(|cause| InputError::file(path, cause))?;
        let placed = |warning| InputError::file(path, warning).to_string();
        Ok(Log {
            path: path.to_owned(),
            streams,
            control,
            warnings: warnings.into_iter().map(placed).collect(),
            ..Log::default()
        })
    }
}
