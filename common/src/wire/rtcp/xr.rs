//! The exchange of clock readings: RTCP extended reports with a reference time and its echo (RFC 3611, 4.4 and 4.5).
//!
//! A request and its answer have both blocks, and so one size, so that a link takes as long over either.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Timestamp;
use crate::record::{Cell, Table};
use crate::wire::{CompactNtp, Ssrc, ntp};

pub(super) const PACKET_TYPE: u8 = 207;
/// The first words of the two blocks: their types, and their lengths with one echo.
const REFERENCE_TIME: u32 = 4 << 24 | 2;
const ECHO: u32 = 5 << 24 | 3;

/// The reading that is being answered.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Echo {
    /// Whose it was.
    pub ssrc: Ssrc,
    /// Its time.
    pub time: CompactNtp,
    /// How long it was held before the answer left.
    pub held: Duration,
}

/// The four times of one request and its answer, as the sender stores them.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ClockSample {
    /// When the answer arrived.
    #[serde(rename = "time_s")]
    pub time: Timestamp,
    /// When the request left.
    #[serde(rename = "asked_s")]
    pub asked: Timestamp,
    /// When it arrived, by the receiver's clock.
    #[serde(rename = "remote_arrival_s")]
    pub remote_arrival: Timestamp,
    /// When the answer left, by the receiver's clock.
    #[serde(rename = "remote_answer_s")]
    pub remote_answer: Timestamp,
}

impl Table for ClockSample {
    const FILE: &'static str = "clock.csv";
    const HEADER: &'static str = "time_s,asked_s,remote_arrival_s,remote_answer_s";

    fn time(&self) -> Timestamp {
        self.time
    }

    fn truncate_times(&mut self) {
        for time in [
            &mut self.time,
            &mut self.asked,
            &mut self.remote_arrival,
            &mut self.remote_answer,
        ] {
            *time = time.whole_micros();
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        for time in [self.time, self.asked, self.remote_arrival] {
            time.write(out);
            out.push(b',');
        }
        self.remote_answer.write(out);
        out.push(b'\n');
    }
}

/// A reading of the speaker's clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reading {
    /// The speaker.
    pub(crate) ssrc: Ssrc,
    ntp: u64,
    /// `None` in a request.
    pub echo: Option<Echo>,
}

impl Reading {
    /// A reading that leaves at `now`.
    pub fn new(ssrc: Ssrc, now: Timestamp, echo: Option<Echo>) -> Self {
        let ntp = ntp::full(now);
        Self { ssrc, ntp, echo }
    }

    /// The answer of `us` at `now` to this reading, which arrived at `arrival`.
    pub fn answer(&self, us: Ssrc, arrival: Timestamp, now: Timestamp) -> Self {
        let echo = Echo {
            ssrc: self.ssrc,
            time: CompactNtp::from_full(self.ntp),
            held: now - arrival,
        };
        Self::new(us, now, Some(echo))
    }

    /// When it left, by the speaker's clock, which is taken to be within 68 years of `near`.
    pub fn time(&self, near: Timestamp) -> Timestamp {
        let ticks = self.ntp.wrapping_sub(ntp::full(near)) as i64;
        let nanos = (i128::from(ticks) * 1_000_000_000) >> 32;
        Timestamp::from_nanos(near.nanos().saturating_add(nanos as i64))
    }

    pub(super) fn to_packet(self) -> Bytes {
        let echo = self.echo.unwrap_or_default();
        let words = [
            u32::from_be_bytes([0x80, PACKET_TYPE, 0, 8]),
            self.ssrc.0,
            REFERENCE_TIME,
            (self.ntp >> 32) as u32,
            self.ntp as u32,
            ECHO,
            echo.ssrc.0,
            echo.time.0,
            ntp::to_units(echo.held),
        ];
        words.into_iter().flat_map(u32::to_be_bytes).collect()
    }

    /// Reads an extended report, if it has just these two blocks.
    pub(super) fn from_packet(packet: &[u8]) -> Option<Self> {
        const NOT_RESERVED: u32 = 0xff00_ffff;
        let words: [[u8; 4]; 9] = packet.as_chunks().0.try_into().ok()?;
        let [_, ssrc, first, high, low, second, whose, time, held] = words.map(u32::from_be_bytes);
        let known = (first & NOT_RESERVED, second & NOT_RESERVED) == (REFERENCE_TIME, ECHO);
        known.then(|| Self {
            ssrc: Ssrc(ssrc),
            ntp: u64::from(high) << 32 | u64::from(low),
            echo: (time != 0).then(|| Echo {
                ssrc: Ssrc(whose),
                time: CompactNtp(time),
                held: ntp::from_units(held),
            }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_has_the_layout_of_rfc_3611() {
        // The times of RFC 3550's figure 2.
        let asked = Timestamp::from_micros(816_003_205_125_000);
        let (arrival, now) = (asked.shifted(1.0), asked.shifted(6.25));
        let answer = Reading::new(Ssrc(1), asked, None).answer(Ssrc(2), arrival, now);
        let words: [u32; 9] = [
            0x80cf_0008,
            2,
            0x0400_0002,
            0xb44d_b70b,
            0x6000_0000,
            0x0500_0003,
            1,
            0xb705_2000,
            0x0005_4000,
        ];
        assert_eq!(answer.to_packet(), words.map(u32::to_be_bytes).concat());
        assert_eq!(Reading::from_packet(&answer.to_packet()), Some(answer));
    }

    #[test]
    fn a_time_is_read_across_the_end_of_the_ntp_era() {
        let (before, after) = (
            Timestamp::from_secs(2_085_978_000),
            Timestamp::from_secs(2_085_979_000),
        );
        assert_eq!(Reading::new(Ssrc(1), after, None).time(before), after);
        assert_eq!(Reading::new(Ssrc(1), before, None).time(after), before);
    }
}
