//! The fate of each video frame, from the frame tables or else from the packets' RTP timestamps.

use std::collections::HashSet;

use rtpbed_common::Timestamp;
use rtpbed_common::record::tables::{ReceivedFrame, SentFrame};
use rtpbed_common::wire::RtpTime;

use super::{Fate, Sent};
use crate::window::Window;

/// What became of a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FrameFate {
    /// It can be shown.
    Decodable,
    /// It is whole, but a frame that it depends on is not.
    Complete,
    /// It was never whole at the receiver, or not in time.
    Damaged,
    /// The sender left it out, or stopped before any of it had left.
    Skipped,
    /// An end was down when its fate was settled.
    Unobserved,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Frame {
    /// Its capture; failing that its first packet's sending, or failing that its arrival.
    pub(crate) time: Timestamp,
    /// The arrival of its last packet, if it is whole.
    arrival: Timestamp,
    /// The sending of its last packet. `time`, if that is not known.
    pub(crate) departure: Timestamp,
    pub(crate) bytes: u32,
    pub(crate) timestamp: RtpTime,
    pub(crate) key: bool,
    /// Whether the network dropped any of it, so that it is whole only by repair.
    pub(crate) lost_a_packet: bool,
    pub(crate) fate: FrameFate,
}

impl Frame {
    /// When it became whole.
    pub(crate) fn arrival(&self) -> Option<Timestamp> {
        matches!(self.fate, FrameFate::Decodable | FrameFate::Complete).then_some(self.arrival)
    }
}

/// What a frame's time is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FrameClock {
    /// Its capture, so delays include the sender's queue.
    Capture,
    /// The sending of its first packet. Key frames and dependencies are unknown.
    #[default]
    FirstPacket,
    /// Its arrival, so there are no delays.
    Arrival,
}

/// The frames of a stream, in order of time.
#[derive(Debug, Default)]
pub(crate) struct Frames {
    pub(crate) list: Vec<Frame>,
    pub(crate) clock: FrameClock,
    /// Filled in once the whole flow is known.
    pub(crate) freezes: Vec<Window>,
}

impl Frames {
    /// Joins the two ends' tables. `packets` tell which frames the receiver could have seen, and are all that were sent if `is_whole`.
    pub(super) fn of_tables(
        sent: &[&SentFrame],
        received: &[&ReceivedFrame],
        packets: &[Sent],
        is_whole: bool,
    ) -> Self {
        let of_received = |row: &ReceivedFrame| Frame {
            time: row.time,
            arrival: row.time,
            departure: row.time,
            bytes: row.bytes.bytes() as u32,
            timestamp: row.rtp_timestamp,
            key: row.key,
            lost_a_packet: false,
            fate: match (row.complete, row.decodable) {
                (true, true) => FrameFate::Decodable,
                (true, false) => FrameFate::Complete,
                (false, _) => FrameFate::Damaged,
            },
        };
        if sent.is_empty() {
            return Self {
                list: received.iter().map(|row| of_received(row)).collect(),
                clock: FrameClock::Arrival,
                freezes: Vec::new(),
            };
        }
        let mut arrived = received.to_vec();
        arrived.sort_by_key(|row| row.rtp_timestamp.0);
        // A timestamp comes round after 13 hours. At the first row of each is the count of its rows that were taken.
        let mut taken = vec![0u32; arrived.len() + 1];
        let mut next = 0;
        let mut take = |timestamp: RtpTime| {
            let is_before = |row: &&ReceivedFrame| row.rtp_timestamp.0 < timestamp.0;
            // A frame's row nearly always follows the last frame's, which spares the search.
            let is_next = arrived[..next].last().is_none_or(is_before)
                && !arrived.get(next).is_some_and(is_before);
            let first = if is_next {
                next
            } else {
                arrived.partition_point(is_before)
            };
            next = first;
            let row = arrived
                .get(first + taken[first] as usize)
                .filter(|row| row.rtp_timestamp == timestamp)?;
            taken[first] += 1;
            next += 1;
            Some(of_received(row))
        };
        let unobserved = packets.iter().filter(|p| p.fate == Fate::Unobserved);
        let unobserved: HashSet<_> = unobserved.map(|packet| packet.timestamp).collect();
        // The last frame to leave may have left in part, and those after it were still in the queue.
        let last = packets.last().map(|packet| packet.timestamp);
        let last = sent.iter().rposition(|row| Some(row.rtp_timestamp) == last);
        let mut groups = packets
            .chunk_by(|a, b| a.timestamp == b.timestamp)
            .peekable();
        let join = |(at, row): (usize, &&SentFrame)| {
            let far = take(row.rtp_timestamp);
            let own = groups.next_if(|group| group[0].timestamp == row.rtp_timestamp);
            let unknown = !is_whole && Some(at) >= last || unobserved.contains(&row.rtp_timestamp);
            Frame {
                time: row.time,
                arrival: far.map_or(Timestamp::NEVER, |frame| frame.arrival),
                departure: own
                    .and_then(<[Sent]>::last)
                    .map_or(row.time, |packet| packet.time),
                bytes: row.bytes.bytes() as u32,
                timestamp: row.rtp_timestamp,
                key: row.key,
                lost_a_packet: own.is_some_and(|own| own.iter().any(|p| p.fate == Fate::Missing)),
                fate: match far.map_or(FrameFate::Damaged, |frame| frame.fate) {
                    _ if row.packets == 0 => FrameFate::Skipped,
                    FrameFate::Damaged if unknown => FrameFate::Unobserved,
                    FrameFate::Damaged if Some(at) > last => FrameFate::Skipped,
                    fate => fate,
                },
            }
        };
        Self {
            list: sent.iter().enumerate().map(join).collect(),
            clock: FrameClock::Capture,
            freezes: Vec::new(),
        }
    }

    /// Takes packets in a row that have one RTP timestamp for a frame.
    pub(super) fn of_packets(packets: &[Sent]) -> Self {
        let frame = |packets: &[Sent]| {
            let has = |fate| packets.iter().any(|packet| packet.fate == fate);
            let own = packets.iter().filter(|packet| packet.fate != Fate::Copy);
            let time = own.clone().next()?.time;
            let arrival = packets.iter().filter_map(Sent::arrival).max();
            Some(Frame {
                time,
                arrival: arrival.unwrap_or(Timestamp::NEVER),
                departure: own.clone().next_back()?.time,
                bytes: own.fold(0, |sum: u32, p| sum.saturating_add(p.payload.into())),
                timestamp: packets[0].timestamp,
                key: false,
                lost_a_packet: has(Fate::Missing),
                fate: match (
                    has(Fate::Missing) || has(Fate::InFlight),
                    has(Fate::Unobserved),
                ) {
                    (true, _) => FrameFate::Damaged,
                    (_, true) => FrameFate::Unobserved,
                    _ => FrameFate::Decodable,
                },
            })
        };
        // A packet of padding alone belongs to no frame, whatever its timestamp.
        let media = Vec::from_iter(packets.iter().filter(|packet| packet.payload > 0).copied());
        let groups = media.chunk_by(|a, b| a.timestamp == b.timestamp);
        let mut list: Vec<Frame> = groups.filter_map(frame).collect();
        if list.len() < 2 {
            // One timestamp throughout says nothing about frames.
            list.clear();
        }
        Self {
            list,
            clock: FrameClock::FirstPacket,
            freezes: Vec::new(),
        }
    }
}
