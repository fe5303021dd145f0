//! The messages in TCP connections: RTP framed by its length (RFC 4571), and TURN.

use std::collections::HashMap;

use super::datagram::Datagram;
use super::layers::Segment;
use super::{Route, be16, turn};

/// Beyond this many, a direction is taken up only once another has ended.
const MAX_DIRECTIONS: usize = 4_096;
/// The segments that wait behind a gap, before the capture is taken to have missed what would fill it.
const MAX_WAITING: usize = 64;
/// The bytes by which every framing is recognized.
const LOOKAHEAD: usize = 10;

/// Where the first message in `bytes` starts, and its length.
fn framing(bytes: &[u8]) -> Option<(usize, usize)> {
    let framed = bytes.get(2..)?;
    // RTP, DTLS or STUN (RFC 7983). No real packet is long enough for its length to look like a channel's number.
    let is_framed = matches!(
        framed,
        [0x80..=0xbf, ..] | [20..=25, 0xfe, ..] | [0x20..=0x3f, ..]
    ) || turn::is_stun(framed);
    match bytes[0] {
        _ if turn::is_stun(bytes) => Some((0, turn::message_length(bytes)?)),
        // Text begins with such bytes too, but its next two would be a length far beyond any MTU.
        0x40..=0x7f if be16(bytes, 2)? < 0x2000 => Some((0, turn::message_length(bytes)?)),
        0..0x09 if is_framed => {
            Some((2, usize::from(be16(bytes, 0)?))).filter(|(_, length)| *length >= 8)
        }
        _ => None,
    }
}

/// One direction of a connection whose messages are being followed.
#[derive(Debug, Default)]
struct Direction {
    /// The sequence number of the next byte.
    next: u32,
    /// The start of a message.
    pending: Vec<u8>,
    /// Segments beyond a gap.
    waiting: Vec<(u32, Vec<u8>)>,
}

impl Direction {
    /// Takes a segment, and then each that it frees.
    fn add(&mut self, sequence: u32, bytes: Vec<u8>) {
        self.waiting.push((sequence, bytes));
        if self.waiting.len() > MAX_WAITING {
            let ahead = self
                .waiting
                .iter()
                .map(|(sequence, _)| sequence.wrapping_sub(self.next) as i32);
            if let Some(gap @ 1..) = ahead.min() {
                self.next = self.next.wrapping_add(gap as u32);
                self.pending.clear();
            }
        }
        let behind =
            |next: u32, sequence: u32| usize::try_from(next.wrapping_sub(sequence) as i32).ok();
        while let Some((at, known)) = self
            .waiting
            .iter()
            .enumerate()
            .find_map(|(at, (sequence, _))| Some((at, behind(self.next, *sequence)?)))
        {
            let (_, bytes) = self.waiting.swap_remove(at);
            let fresh = bytes.get(known..).unwrap_or_default();
            self.pending.extend_from_slice(fresh);
            self.next = self.next.wrapping_add(fresh.len() as u32);
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Connections(HashMap<Route, Direction>);

impl Connections {
    /// Gives `take` each message that `segment` completes. Says whether the segment was understood.
    ///
    /// A message counts from the segment that let a receiver read it, so a retransmission shows as delay.
    pub(super) fn segment(
        &mut self,
        segment: &Segment<'_>,
        mut take: impl FnMut(Datagram<'_>) -> Result<(), String>,
    ) -> Result<bool, String> {
        let data = segment.data;
        if !self.0.contains_key(&data.route)
            && (framing(data.payload).is_none() || self.0.len() == MAX_DIRECTIONS)
        {
            return Ok(false);
        }
        let direction = self.0.entry(data.route).or_insert_with(|| Direction {
            next: segment.sequence,
            ..Direction::default()
        });
        // What the snap length cut reads as zeros, which keeps the framing wherever a segment is one message.
        let mut bytes = data.payload.to_vec();
        bytes.resize(data.length, 0);
        direction.add(segment.sequence, bytes);
        let mut rest = &direction.pending[..];
        while rest.len() >= LOOKAHEAD {
            let Some((start, length)) = framing(rest) else {
                self.0.remove(&data.route);
                return Ok(false);
            };
            let Some(payload) = rest.get(start..start + length) else {
                break;
            };
            let captured = if data.is_whole() {
                length
            } else {
                data.payload.len().saturating_sub(start).min(length)
            };
            take(Datagram {
                route: data.route,
                headers: data.headers + start,
                length,
                payload: &payload[..captured],
            })?;
            rest = &rest[start + length..];
        }
        let used = direction.pending.len() - rest.len();
        direction.pending.drain(..used);
        Ok(true)
    }
}
