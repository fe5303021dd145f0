//! Log lines from one flow's packets as they are captured, on both sides of a link.

use std::collections::{HashMap, VecDeque};

use rtpbed_common::record::LogLine;
use rtpbed_common::wire::Ssrc;
use rtpbed_common::{DataSize, Timestamp};

use super::datagram::{Datagram, Framing};
use super::finder::MAX_STEP;
use super::limits::MAX_STREAMS;

const ETHERNET: Framing = Framing::Typed {
    length: 14,
    type_at: 12,
};
/// The most packets that wait for a second of their stream.
const MAX_HELD: usize = 1_024;

/// Finds RTP or SRTP in Ethernet frames. `Side` says where each was seen.
///
/// A stream is believed, from its first packet and on both sides, once a second follows in sequence on either.
#[derive(Debug)]
pub struct Sifter<Side> {
    tag: usize,
    /// The packets of each stream that is believed.
    streams: HashMap<Ssrc, u64>,
    /// The stream that has the most, with their number.
    busiest: Option<(u64, Ssrc)>,
    held: VecDeque<(Side, LogLine)>,
    /// A number of packets, and their bytes that are not payload.
    overhead: (u64, u64),
}

impl<Side> Sifter<Side> {
    /// For packets that end in an authentication tag of this size, which is not payload.
    pub fn new(tag: DataSize) -> Self {
        Self {
            tag: tag.bytes() as usize,
            streams: HashMap::new(),
            busiest: None,
            held: VecDeque::new(),
            overhead: (0, 0),
        }
    }

    /// Takes a frame, and gives `log` each packet that is now known to be RTP.
    pub fn sift(
        &mut self,
        side: Side,
        time: Timestamp,
        frame: &[u8],
        mut log: impl FnMut(Side, &LogLine),
    ) {
        let datagram = Datagram::of(ETHERNET, frame).and_then(|whole| whole.without_tag(self.tag));
        let Some(rtp) = datagram.and_then(|datagram| datagram.rtp(time)) else {
            return;
        };
        let line = rtp.packet.line(rtp.ssrc);
        if !self.streams.contains_key(&line.ssrc) {
            let is_before = |(_, held): &(Side, LogLine)| {
                let step = line.sequence.0.wrapping_sub(held.sequence.0);
                held.ssrc == line.ssrc && (1..=MAX_STEP).contains(&step)
            };
            if self.streams.len() == MAX_STREAMS || !self.held.iter().any(is_before) {
                if self.held.len() == MAX_HELD {
                    self.held.pop_front();
                }
                return self.held.push_back((side, line));
            }
            for (side, held) in std::mem::take(&mut self.held) {
                match held.ssrc == line.ssrc {
                    true => log(side, &held),
                    false => self.held.push_back((side, held)),
                }
            }
        }
        let count = self.streams.entry(line.ssrc).or_default();
        *count += 1;
        self.busiest = self.busiest.max(Some((*count, line.ssrc)));
        self.overhead = (self.overhead.0 + 1, self.overhead.1 + rtp.overhead as u64);
        log(side, &line);
    }

    /// If `frame` is RTCP or SRTCP, its IP bytes and the busiest stream so far, which it is taken to be about.
    pub fn feedback(&self, frame: &[u8]) -> Option<(Ssrc, DataSize)> {
        let size = Datagram::of(ETHERNET, frame)?.rtcp_size()?;
        Some((self.busiest?.1, DataSize::from_bytes(size as u64)))
    }

    /// The mean bytes on an RTP packet beside its payload, once there has been one.
    pub fn overhead(&self) -> Option<DataSize> {
        let (packets, bytes) = self.overhead;
        (bytes + packets / 2)
            .checked_div(packets)
            .map(DataSize::from_bytes)
    }
}
