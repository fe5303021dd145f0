//! Log lines from one flow's packets as they are captured, on both sides of a link.

use std::collections::VecDeque;

use rtpbed_common::record::LogLine;
use rtpbed_common::wire::Ssrc;
use rtpbed_common::{DataSize, Timestamp};

use super::datagram::Datagram;
use super::detector::RtpDetector;
use super::layers::{Content, ETHERNET};
use super::srtp::Protection;
use super::turn;
use crate::read::limits::MAX_STREAMS;

/// The maximum number of a source's packets that wait for it to be validated.
const MAX_HELD: usize = 64;
/// The maximum number of sources. It is low, since forgetting those on probation takes time during a run.
const MAX_SOURCES: usize = 2 * MAX_STREAMS;

/// What is kept of one source.
#[derive(Debug)]
struct Seen<Side> {
    held: VecDeque<(Side, LogLine)>,
    /// Its packets since it was validated.
    count: u64,
}

/// Finds RTP or SRTP in Ethernet frames. `Side` says where each was seen.
///
/// A stream is logged, from its first packet and on both sides, once a second follows in sequence on either.
#[derive(Debug)]
pub struct LiveCapture<Side> {
    protection: Protection,
    detector: RtpDetector<Ssrc, Seen<Side>>,
    /// The streams that need no validation.
    expected: Vec<Ssrc>,
    /// The stream that has the most, with their number.
    busiest: Option<(u64, Ssrc)>,
    /// A number of packets, and their bytes that are not payload.
    overhead: (u64, u64),
}

fn datagram(frame: &[u8]) -> Option<Datagram<'_>> {
    match Content::of(ETHERNET, frame) {
        Content::Udp(datagram) => Some(turn::unwrapped(datagram)),
        _ => None,
    }
}

impl<Side> LiveCapture<Side> {
    /// For packets that end in an authentication tag of this size, which is not payload.
    pub fn new(tag: DataSize) -> Self {
        Self {
            protection: match tag.bytes() as u16 {
                0 => Protection::Plain,
                tag => Protection::Srtp(Some(tag)),
            },
            detector: RtpDetector::new(MAX_SOURCES),
            expected: Vec::new(),
            busiest: None,
            overhead: (0, 0),
        }
    }

    /// Takes the streams that an SDP names, which are logged even if they have one packet, and their SRTP tag.
    pub fn expect(&mut self, streams: impl IntoIterator<Item = Ssrc>, tag: DataSize) {
        self.expected = Vec::from_iter(streams);
        self.protection = Protection::Srtp(Some(tag.bytes() as u16));
    }

    /// Takes a frame, and gives `log` each packet that is now known to be RTP.
    pub fn on_frame(
        &mut self,
        side: Side,
        time: Timestamp,
        frame: &[u8],
        mut log: impl FnMut(Side, &LogLine),
    ) {
        let Some(mut rtp) = datagram(frame).and_then(|datagram| datagram.rtp(time)) else {
            return;
        };
        let size = rtp.headers as u64 + u64::from(rtp.packet.payload);
        self.protection.strip(&mut rtp.packet, true);
        let line = rtp.packet.line(rtp.ssrc);
        let fresh = || Seen {
            held: VecDeque::new(),
            count: 0,
        };
        let Ok(source) = self.detector.observe(line.ssrc, line.sequence, fresh) else {
            return;
        };
        let seen = &mut source.state;
        if !source.is_validated && !self.expected.contains(&line.ssrc) {
            if seen.held.len() == MAX_HELD {
                seen.held.pop_front();
            }
            return seen.held.push_back((side, line));
        }
        seen.held
            .drain(..)
            .for_each(|(side, held)| log(side, &held));
        seen.count += 1;
        self.busiest = self.busiest.max(Some((seen.count, line.ssrc)));
        self.overhead = (
            self.overhead.0 + 1,
            self.overhead.1 + size - u64::from(rtp.packet.payload),
        );
        log(side, &line);
    }

    /// If `frame` is RTCP or SRTCP, its IP bytes and the busiest stream so far, which it is taken to be about.
    pub fn feedback(&self, frame: &[u8]) -> Option<(Ssrc, DataSize)> {
        let rtcp = datagram(frame).filter(Datagram::is_rtcp)?;
        let size = rtcp.headers + rtcp.length;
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
