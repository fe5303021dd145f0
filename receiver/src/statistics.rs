//! A stream's sequence numbers, loss and jitter, for receiver reports (RFC 3550, appendices A.1, A.3 and A.8).

use rtpbed_common::Timestamp;
use rtpbed_common::wire::rtcp::ReportBlock;
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::{CompactNtp, RtpTime, Sequence, Ssrc};

/// The bounds of appendix A.1 on a step back and on a step forward.
pub(crate) const MAX_MISORDER: i64 = 100;
const MAX_DROPOUT: i64 = 3_000;
/// How old a packet can be and still be merely late: ten seconds of video.
const MAX_LATE_TICKS: i32 = 900_000;
/// How many times its mean packet rate a sender may have reached in an outage.
const MAX_SPEEDUP: f64 = 10.0;

#[derive(Debug)]
pub(crate) struct Statistics {
    /// While it is unknown, so is the jitter, which is reported as zero.
    clock_rate: Option<u32>,
    /// The first and the latest arrival.
    heard: Option<(Timestamp, Timestamp)>,
    first: i64,
    /// The highest unwrapped sequence number, and that packet's timestamp.
    highest: (i64, RtpTime),
    received: i64,
    /// Packets expected and received at the last report.
    prior: (i64, i64),
    previous: Option<(Timestamp, RtpTime)>,
    jitter: f64,
}

impl Statistics {
    /// The statistics of a stream that begins with `packet`, which is yet to be counted.
    pub(crate) fn new(packet: &RtpPacket) -> Self {
        let first = i64::from(packet.sequence.0);
        Self {
            clock_rate: None,
            heard: None,
            first,
            highest: (first, packet.timestamp),
            received: 0,
            prior: (0, 0),
            previous: None,
            jitter: 0.0,
        }
    }

    /// Sets the rate of the timestamps to come. Jitter starts afresh at a change.
    pub(crate) fn set_clock_rate(&mut self, clock_rate: u32) {
        if self.clock_rate.replace(clock_rate) != Some(clock_rate) {
            (self.previous, self.jitter) = (None, 0.0);
        }
    }

    /// Whether the packet's number is so far off that the sender may have restarted.
    ///
    /// The appendix goes by the distance alone, and so would hide the loss in a long outage of a fast stream.
    pub(crate) fn is_jump(&self, arrival: Timestamp, packet: &RtpPacket) -> bool {
        let (highest, highest_time) = self.highest;
        let step = packet.sequence.unwrap_near(highest) - highest;
        let (Some((first, latest)), false) =
            (self.heard, (-MAX_MISORDER..=MAX_DROPOUT).contains(&step))
        else {
            return false;
        };
        let ticks = packet.timestamp.ticks_since(highest_time);
        let is_late = step < 0 && (-MAX_LATE_TICKS..=0).contains(&ticks) && self.lost() > 0;
        let rate = (highest - self.first + 1) as f64 / latest.seconds_since(first).max(0.1);
        let possible = MAX_SPEEDUP * rate * arrival.seconds_since(latest);
        let is_outage = ticks > 0 && step.rem_euclid(1 << 16) as f64 <= possible;
        !is_late && !is_outage
    }

    /// Counts a packet, and gives its unwrapped sequence number.
    pub(crate) fn on_packet(&mut self, arrival: Timestamp, packet: &RtpPacket) -> i64 {
        self.heard.get_or_insert((arrival, arrival)).1 = arrival;
        let (highest, highest_time) = self.highest;
        let mut index = packet.sequence.unwrap_near(highest);
        // After an outage of over half the numbers, only the timestamp shows that a packet is new.
        if index < highest - MAX_MISORDER && packet.timestamp.ticks_since(highest_time) > 0 {
            index += 1 << 16;
        }
        if index > highest {
            self.highest = (index, packet.timestamp);
        }
        self.first = self.first.min(index);
        self.received += 1;
        // A packet of padding alone repeats an old timestamp.
        if let Some(clock_rate) = self.clock_rate.filter(|_| !packet.payload.is_empty())
            && let Some((arrived, timestamp)) = self.previous.replace((arrival, packet.timestamp))
        {
            let spacing = arrival.seconds_since(arrived) * f64::from(clock_rate);
            let difference = spacing - f64::from(packet.timestamp.ticks_since(timestamp));
            self.jitter += (difference.abs() - self.jitter) / 16.0;
        }
        index
    }

    /// The unwrapped number of a packet that is not newer than the newest.
    pub(crate) fn unwrap_past(&self, sequence: Sequence) -> i64 {
        sequence.unwrap_near(self.highest.0)
    }

    /// Packets expected less packets received.
    pub(crate) fn lost(&self) -> i64 {
        self.highest.0 - self.first + 1 - self.received
    }

    pub(crate) fn jitter(&self) -> std::time::Duration {
        let nanos = self
            .clock_rate
            .map_or(0.0, |rate| self.jitter * 1e9 / f64::from(rate));
        std::time::Duration::from_nanos(nanos as u64)
    }

    /// Whether a packet with this number is a little newer than any so far.
    pub(crate) fn is_continued_by(&self, sequence: Sequence) -> bool {
        (1..=MAX_DROPOUT).contains(&(sequence.unwrap_near(self.highest.0) - self.highest.0))
    }

    /// The report block for now, which starts a new interval.
    pub(crate) fn report(
        &mut self,
        ssrc: Ssrc,
        last_report: Option<(CompactNtp, std::time::Duration)>,
    ) -> ReportBlock {
        let expected = self.highest.0 - self.first + 1;
        let (expected_before, received_before) =
            std::mem::replace(&mut self.prior, (expected, self.received));
        let expected_lately = expected - expected_before;
        let lost_lately = expected_lately - (self.received - received_before);
        ReportBlock {
            ssrc,
            fraction_lost: (lost_lately.max(0) * 256 / expected_lately.max(1)).min(255) as u8,
            total_lost: (expected - self.received).clamp(i32::MIN.into(), i32::MAX.into()) as i32,
            highest_sequence: self.highest.0 as u32,
            jitter: self.jitter as u32,
            last_report,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(index: i64) -> RtpPacket {
        RtpPacket {
            sequence: Sequence::wrap(index),
            timestamp: RtpTime(index as u32 * 900),
            payload: vec![0].into(),
            ..Default::default()
        }
    }

    #[test]
    fn loss_and_jitter_follow_the_appendix_across_the_wrap() {
        let mut statistics = Statistics::new(&packet(65_000));
        statistics.set_clock_rate(90_000);
        let arrived = (65_000..66_000).filter(|index| index % 4 != 1);
        for (index, late_ms) in arrived.zip([0, 2].into_iter().cycle()) {
            let arrival = Timestamp::from_micros((index * 10 + late_ms) * 1_000);
            assert_eq!(statistics.on_packet(arrival, &packet(index)), index);
        }
        let report = statistics.report(Ssrc(1), None);
        assert_eq!(
            (
                report.fraction_lost,
                report.total_lost,
                report.highest_sequence
            ),
            (64, 250, 65_999)
        );
        // Each transit time differs from the last by 2 ms, or 180 ticks.
        assert!((179..=180).contains(&report.jitter), "{report:?}");
        assert_eq!(statistics.report(Ssrc(1), None).fraction_lost, 0);
    }

    #[test]
    fn a_long_outage_is_told_from_a_late_packet() {
        let mut statistics = Statistics::new(&packet(5_000));
        for index in [5_000, 4_000, 55_000] {
            assert_eq!(
                statistics.on_packet(Timestamp::default(), &packet(index)),
                index
            );
        }
    }
}
