//! The messages in TCP connections: RTP framed by its length (RFC 4571), and TURN.

use std::collections::HashMap;

use rtpbed_common::Timestamp;

use super::datagram::Datagram;
use super::layers::Segment;
use super::{Route, be16, turn};

/// Further directions are not followed.
const MAX_DIRECTIONS: usize = 4_096;
/// The segments that wait behind a gap, before the capture is taken to have missed what would fill it.
const MAX_WAITING: usize = 64;
/// The bytes by which every framing is recognized.
const LOOKAHEAD: usize = 10;
/// Longer than any MTU, and so than any packet of a call.
const MAX_MESSAGE: usize = 0x900;

/// Whether `bytes` begin as RTP, RTCP, DTLS or STUN do (RFC 7983).
fn is_of_call(bytes: &[u8]) -> bool {
    matches!(bytes, [0x80..=0xbf | 0x20..=0x3f, ..] | [20..=25, 0xfe, ..]) || turn::is_stun(bytes)
}

/// Where the first message in `bytes` starts, and its length.
fn framing(bytes: &[u8]) -> Option<(usize, usize)> {
    let (start, length) = match *bytes.first()? {
        _ if turn::is_stun(bytes) => (0, turn::message_length(bytes)?),
        0x40..=0x7f if is_of_call(bytes.get(4..)?) => (0, turn::message_length(bytes)?),
        _ if is_of_call(bytes.get(2..)?) => (2, be16(bytes, 0)?.into()),
        _ => return None,
    };
    (8..MAX_MESSAGE)
        .contains(&length)
        .then_some((start, length))
}

/// Whether a message starts here. One header can match by chance, so those after it must too.
fn is_boundary(bytes: &[u8]) -> bool {
    let mut rest = bytes;
    for _ in 0..3 {
        match framing(rest).map(|(start, length)| rest.get(start + length..)) {
            Some(Some([])) => return true,
            Some(Some(after)) => rest = after,
            _ => return false,
        }
    }
    true
}

#[derive(Debug)]
struct Waiting {
    sequence: u32,
    time: Timestamp,
    /// What the snap length cut is zeros, which keeps the framing wherever a segment is one message.
    bytes: Vec<u8>,
    captured: usize,
}

/// One direction of a connection whose messages are being followed.
#[derive(Debug)]
struct Direction {
    route: Route,
    headers: usize,
    /// The sequence number of the next byte.
    next: u32,
    /// The start of a message or, if `is_lost`, bytes in which one is looked for.
    pending: Vec<u8>,
    is_lost: bool,
    waiting: Vec<Waiting>,
    /// How often its framing was lost.
    breaks: u64,
}

type Take<'a> = &'a mut dyn FnMut(Timestamp, Datagram<'_>) -> Result<(), String>;

impl Direction {
    /// Reads each segment whose turn has come: as of `now`, or else as of its own time.
    fn advance(&mut self, now: Option<Timestamp>, take: Take<'_>) -> Result<(), String> {
        let known = |next: u32, segment: &Waiting| {
            usize::try_from(next.wrapping_sub(segment.sequence) as i32).ok()
        };
        while let Some((at, known)) = self
            .waiting
            .iter()
            .enumerate()
            .find_map(|(at, segment)| Some((at, known(self.next, segment)?)))
        {
            let segment = self.waiting.swap_remove(at);
            let fresh = segment.bytes.get(known..).unwrap_or_default();
            self.pending.extend_from_slice(fresh);
            self.next = self.next.wrapping_add(fresh.len() as u32);
            let cut = (segment.bytes.len() - segment.captured).min(fresh.len());
            self.read(now.unwrap_or(segment.time), cut, take)?;
        }
        Ok(())
    }

    /// Goes on after bytes that the capture missed. The receiver got them, so what follows did not wait.
    fn skip_gap(&mut self, take: Take<'_>) -> Result<(), String> {
        let gap = self
            .waiting
            .iter()
            .map(|segment| segment.sequence.wrapping_sub(self.next))
            .min();
        self.next = self.next.wrapping_add(gap.unwrap_or(0));
        self.pending.clear();
        (self.is_lost, self.breaks) = (true, self.breaks + 1);
        self.advance(None, take)
    }

    /// Gives `take` each whole message in `pending`, whose last `cut` bytes were not captured.
    fn read(&mut self, time: Timestamp, cut: usize, take: Take<'_>) -> Result<(), String> {
        let (mut at, end) = (0, self.pending.len());
        while at + LOOKAHEAD <= end {
            if self.is_lost {
                let Some(boundary) = (at..end).find(|at| is_boundary(&self.pending[*at..])) else {
                    at = at.max(end.saturating_sub(3 * MAX_MESSAGE));
                    break;
                };
                (at, self.is_lost) = (boundary, false);
            }
            let Some((start, length)) = framing(&self.pending[at..]) else {
                (self.is_lost, self.breaks) = (true, self.breaks + 1);
                continue;
            };
            let (start, stop) = (at + start, at + start + length);
            if stop > end {
                break;
            }
            let payload = &self.pending[start..(end - cut).clamp(start, stop)];
            take(
                time,
                Datagram {
                    route: self.route,
                    headers: self.headers + start - at,
                    length,
                    payload,
                },
            )?;
            at = stop;
        }
        // After a cut, the next segment is the likeliest place for a message to start.
        self.pending
            .drain(..if self.is_lost && cut > 0 { end } else { at });
        Ok(())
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
        time: Timestamp,
        segment: &Segment<'_>,
        take: Take<'_>,
    ) -> Result<bool, String> {
        let data = segment.data;
        if !self.0.contains_key(&data.route) {
            let first = framing(data.payload).filter(|_| self.0.len() < MAX_DIRECTIONS);
            let after =
                first.map(|(start, length)| data.payload.get(start + length..).unwrap_or_default());
            if after.is_none_or(|after| after.len() >= LOOKAHEAD && framing(after).is_none()) {
                return Ok(false);
            }
        }
        let direction = self.0.entry(data.route).or_insert_with(|| Direction {
            route: data.route,
            headers: data.headers,
            next: segment.sequence,
            pending: Vec::new(),
            is_lost: false,
            waiting: Vec::new(),
            breaks: 0,
        });
        let mut bytes = data.payload.to_vec();
        bytes.resize(data.length, 0);
        direction.waiting.push(Waiting {
            sequence: segment.sequence,
            time,
            bytes,
            captured: data.payload.len(),
        });
        direction.advance(Some(time), take)?;
        if direction.waiting.len() > MAX_WAITING {
            direction.skip_gap(take)?;
        }
        // Other traffic that began like a call by chance is given up, or each of its bytes would be searched.
        let is_other = direction.is_lost && direction.pending.len() >= 3 * MAX_MESSAGE;
        let is_unread = is_other || direction.is_lost && !data.is_whole();
        if is_other {
            self.0.remove(&data.route);
        }
        Ok(!is_unread)
    }

    /// Reads what still waits behind a gap. Gives how often the framing broke on each route.
    pub(super) fn finish(self, take: Take<'_>) -> Result<Vec<(Route, u64)>, String> {
        let mut directions = Vec::from_iter(self.0.into_values());
        directions.sort_by_key(|direction| (direction.route.from, direction.route.to));
        for direction in &mut directions {
            while !direction.waiting.is_empty() {
                direction.skip_gap(take)?;
            }
        }
        Ok(directions
            .iter()
            .map(|direction| (direction.route, direction.breaks))
            .collect())
    }
}
