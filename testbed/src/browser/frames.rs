//! The frame tables of a call. SRTP hides from a capture which packets a retransmission made good, so the pages tell.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use rtpbed_common::record::tables::{ReceivedFrame, SentFrame};
use rtpbed_common::record::{Journal, LogLine};
use rtpbed_common::wire::{RtpTime, Ssrc};
use rtpbed_common::{DataSize, Timestamp};

use super::messages::Frame;

const TICKS_PER_S: f64 = 90e3;
/// A frame that took this much longer than the fastest from the camera through the encoder was short of CPU...
const SLOW: Duration = Duration::from_millis(50);
/// ...and the encoder was starved if that is so of more than this share of them...
const MAX_SLOW_SHARE: f64 = 0.05;
/// ...and of more than this many, which its start alone can cause.
const FEW_FRAMES: u64 = 10;
/// How long a frame may take to become whole. No queue is drained for longer.
const PATIENCE: Duration = Duration::from_secs(35);

/// Joins the two pages' frames. Each depends on the one before, as with one layer they do.
#[derive(Debug, Default)]
pub(super) struct Frames {
    /// Those that are not yet recorded, in order, each with its capture.
    sent: VecDeque<(Timestamp, Frame)>,
    packets: HashMap<RtpTime, u32>,
    whole: HashMap<RtpTime, Timestamp>,
    /// Whether the last recorded frame was decodable.
    is_intact: bool,
    /// The timestamp and the capture of the latest frame.
    latest: Option<(RtpTime, Timestamp)>,
    encoded: u64,
    slow: u64,
}

impl Frames {
    /// Takes a frame that left the encoder at `time`.
    ///
    /// The browser does not tell its capture. The RTP timestamps give the time between captures, and the fastest frame
    /// so far is taken to have been encoded at once.
    pub(super) fn on_encoded(&mut self, time: Timestamp, frame: Frame) {
        let captured = self.latest.map_or(time, |(timestamp, captured)| {
            let by_ticks =
                captured.shifted(f64::from(frame.timestamp.ticks_since(timestamp)) / TICKS_PER_S);
            by_ticks.min(time).max(captured)
        });
        self.latest = Some((frame.timestamp, captured));
        self.encoded += 1;
        self.slow += u64::from(time - captured > SLOW);
        self.sent.push_back((captured, frame));
    }

    pub(super) fn on_packet_sent(&mut self, packet: &LogLine) {
        *self.packets.entry(packet.timestamp).or_default() += 1;
    }

    pub(super) fn on_whole(&mut self, arrival: Timestamp, frame: Frame) {
        self.whole.entry(frame.timestamp).or_insert(arrival);
    }

    /// Records the frames of the stream `ssrc` whose fate is settled by `now`.
    pub(super) fn settle(&mut self, now: Timestamp, ssrc: Ssrc, [near, far]: &mut [Journal; 2]) {
        while let Some((time, frame)) = self.sent.pop_front_if(|(time, frame)| {
            self.whole.contains_key(&frame.timestamp) || *time + PATIENCE < now
        }) {
            let Frame {
                timestamp: rtp_timestamp,
                key,
                ..
            } = frame;
            let bytes = DataSize::from_bytes(frame.bytes);
            let packets = self.packets.remove(&rtp_timestamp).unwrap_or(0);
            near.row(&SentFrame {
                time,
                ssrc,
                rtp_timestamp,
                bytes,
                packets,
                key,
            });
            let arrival = self.whole.remove(&rtp_timestamp);
            self.is_intact = arrival.is_some() && (key || self.is_intact);
            if let Some(time) = arrival {
                let (complete, decodable) = (true, self.is_intact);
                far.row(&ReceivedFrame {
                    time,
                    ssrc,
                    rtp_timestamp,
                    bytes,
                    packets,
                    key,
                    complete,
                    decodable,
                });
            }
        }
    }

    /// Says so, if the encoder did not keep pace with the camera.
    pub(super) fn starvation(&self) -> Option<String> {
        let Self { slow, encoded, .. } = *self;
        (slow > FEW_FRAMES && slow as f64 > encoded as f64 * MAX_SLOW_SHARE).then(|| {
            format!(
                "{slow} of {encoded} frames left it over {} ms late",
                SLOW.as_millis()
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(ticks: u32, key: bool) -> Frame {
        Frame {
            timestamp: RtpTime(ticks),
            time: 0.0,
            bytes: 100,
            key,
        }
    }

    #[test]
    fn a_frame_that_never_comes_spoils_those_before_the_next_key_frame() {
        let (mut frames, mut journals) = (Frames::default(), <[Journal; 2]>::default());
        for (number, key) in (0..).zip([true, false, false, false, true]) {
            frames.on_encoded(Timestamp::from_secs(1), frame(number, key));
            if number != 2 {
                frames.on_whole(Timestamp::from_secs(2), frame(number, key));
            }
        }
        frames.settle(Timestamp::from_secs(3), Ssrc(1), &mut journals);
        assert_eq!(journals[0].rows::<SentFrame>().len(), 2);
        frames.settle(Timestamp::NEVER, Ssrc(1), &mut journals);
        let rows = journals[1].rows::<ReceivedFrame>();
        let fates = Vec::from_iter(rows.iter().map(|row| (row.rtp_timestamp.0, row.decodable)));
        assert_eq!(fates, [(0, true), (1, true), (3, false), (4, true)]);
    }

    #[test]
    fn an_encoder_is_starved_only_if_many_frames_are_slow() {
        let is_starved = |slow: u32, all: u32| {
            let mut frames = Frames::default();
            for number in 0..all {
                let encoding_ms = if number >= all - slow { 80 } else { 2 };
                let time = Timestamp::from_micros(i64::from(40 * number + encoding_ms) * 1_000);
                frames.on_encoded(time, frame((3_600 * number).wrapping_sub(9_000), false));
            }
            frames.starvation().is_some()
        };
        assert!(is_starved(30, 300) && !is_starved(30, 3_000) && !is_starved(5, 30));
    }
}
