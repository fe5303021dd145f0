//! The regular reports of RFC 3550, section 6.4: what they hold, and when they are due.

use std::time::Duration;

use rtcp::reception_report::ReceptionReport;
use rtcp::sender_report;

use crate::wire::{CompactNtp, RtpTime, Ssrc, ntp};
use crate::{Rng, Timestamp};

/// The mean time between regular reports. RFC 4585 lifts RFC 3550's minimum of five seconds.
pub const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// When the regular report after one at `now` is due: 0.5 to 1.5 intervals later (RFC 3550, section 6.3.1).
pub fn next_report_time(now: Timestamp, rng: &mut Rng) -> Timestamp {
    now + REPORT_INTERVAL.mul_f64(rand::RngExt::random_range(rng, 0.5..1.5))
}

/// The sender's part of a sender report.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SenderReport {
    /// The stream.
    pub ssrc: Ssrc,
    ntp: u64,
    /// The same instant on the stream's RTP clock.
    rtp_time: RtpTime,
    /// Packets sent so far.
    pub packets: u32,
    /// Payload bytes sent so far.
    pub octets: u32,
}

impl SenderReport {
    /// A report made at `now`. The counts wrap.
    pub fn new(ssrc: Ssrc, now: Timestamp, rtp_time: RtpTime, packets: u64, octets: u64) -> Self {
        Self {
            ssrc,
            ntp: ntp::full(now),
            rtp_time,
            packets: packets as u32,
            octets: octets as u32,
        }
    }

    /// When it was made, as a receiver report echoes it.
    pub fn time(&self) -> CompactNtp {
        CompactNtp::from_full(self.ntp)
    }

    pub(super) fn from_raw(report: &sender_report::SenderReport) -> Self {
        Self {
            ssrc: Ssrc(report.ssrc),
            ntp: report.ntp_time,
            rtp_time: RtpTime(report.rtp_time),
            packets: report.packet_count,
            octets: report.octet_count,
        }
    }

    pub(super) fn to_raw(self) -> sender_report::SenderReport {
        sender_report::SenderReport {
            ssrc: self.ssrc.0,
            ntp_time: self.ntp,
            rtp_time: self.rtp_time.0,
            packet_count: self.packets,
            octet_count: self.octets,
            ..Default::default()
        }
    }
}

/// A reception report block (RFC 3550, section 6.4.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct ReportBlock {
    /// The stream reported on.
    pub ssrc: Ssrc,
    /// The share lost since the last report, in 256ths.
    pub fraction_lost: u8,
    /// Packets expected less packets received. It has 24 bits on the wire.
    pub total_lost: i32,
    /// The extended highest sequence number received.
    pub highest_sequence: u32,
    /// Interarrival jitter in RTP ticks.
    pub jitter: u32,
    /// The time of the last sender report, and how long the receiver has held it.
    pub last_report: Option<(CompactNtp, Duration)>,
}

impl ReportBlock {
    /// The round-trip time, if this block arrived at `arrival` and echoes a sender report.
    pub fn round_trip(&self, arrival: Timestamp) -> Option<Duration> {
        let (sent, held) = self.last_report?;
        let seconds = CompactNtp::at(arrival).seconds_since(sent) - held.as_secs_f64();
        // Rounding can take a very short round trip a little below zero.
        (seconds > -1e-4).then(|| Duration::from_secs_f64(seconds.max(0.0)))
    }

    pub(super) fn from_raw(block: &ReceptionReport) -> Self {
        let echo = (
            CompactNtp(block.last_sender_report),
            ntp::from_units(block.delay),
        );
        Self {
            ssrc: Ssrc(block.ssrc),
            fraction_lost: block.fraction_lost,
            total_lost: (block.total_lost << 8) as i32 >> 8,
            highest_sequence: block.last_sequence_number,
            jitter: block.jitter,
            last_report: (block.last_sender_report != 0).then_some(echo),
        }
    }

    pub(super) fn to_raw(self) -> ReceptionReport {
        let (sent, held) = self.last_report.unwrap_or_default();
        ReceptionReport {
            ssrc: self.ssrc.0,
            fraction_lost: self.fraction_lost,
            total_lost: self.total_lost.clamp(-0x80_0000, 0x7f_ffff) as u32 & 0xff_ffff,
            last_sequence_number: self.highest_sequence,
            jitter: self.jitter,
            last_sender_report: sent.0,
            delay: ntp::to_units(held),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn round_trip_time_matches_rfc_3550_figure_2() {
        let block = ReportBlock {
            last_report: Some((CompactNtp(0xb705_2000), Duration::from_millis(5_250))),
            ..Default::default()
        };
        let arrival = Timestamp::from_micros(816_003_216_500_000);
        assert_eq!(
            block.round_trip(arrival),
            Some(Duration::from_millis(6_125))
        );
    }
}
