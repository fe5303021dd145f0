//! Congestion control feedback (RFC 8888). `num_reports` is the number of metric blocks (erratum 8166).

use std::time::Duration;

use rtcp::transport_feedbacks::cc_feedback_report as raw;

use super::{CompactNtp, Sequence, Ssrc};
use crate::DataSize;
use crate::endpoint::Ecn;

/// The size of a report on one stream, before its metric blocks.
pub const FIXED_SIZE: DataSize = DataSize::from_bytes(20);

const OFFSET_UNITS_PER_SECOND: f64 = 1024.0;
const OVER_RANGE: u16 = 0x1ffe;
const UNAVAILABLE: u16 = 0x1fff;

/// How long before the report's timestamp a packet arrived, in units of 1/1024 s.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ArrivalOffset(u16);

impl ArrivalOffset {
    /// The offset nearest to `seconds`, or the code for one that is out of range or negative.
    pub fn from_seconds(seconds: f64) -> Self {
        let units = seconds * OFFSET_UNITS_PER_SECOND;
        Self(if units < 0.0 {
            UNAVAILABLE
        } else if units > f64::from(OVER_RANGE - 1) {
            OVER_RANGE
        } else {
            units.round() as u16
        })
    }

    /// The offset, unless the receiver could not give one.
    pub fn duration(self) -> Option<Duration> {
        let seconds = f64::from(self.0) / OFFSET_UNITS_PER_SECOND;
        (self.0 < OVER_RANGE).then(|| Duration::from_secs_f64(seconds))
    }
}

/// What is reported of a packet that arrived.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Metric {
    /// Its ECN bits.
    pub ecn: Ecn,
    /// When it arrived.
    pub offset: ArrivalOffset,
}

/// A run of one stream's packets.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Block {
    /// The stream.
    pub ssrc: Ssrc,
    /// The first packet's number.
    pub begin: Sequence,
    /// One entry a packet: `None` if it has not arrived. At most 16,384.
    pub metrics: Vec<Option<Metric>>,
}

/// One feedback packet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Report {
    /// Who reports.
    pub sender: Ssrc,
    /// The receiver's clock when it made the report.
    pub timestamp: CompactNtp,
    /// The packets reported on.
    pub blocks: Vec<Block>,
}

impl Report {
    pub(super) fn from_raw(report: &raw::CcFeedbackReport) -> Self {
        let metric = |metric: &raw::CcFeedbackMetricBlock| {
            metric.received.then_some(Metric {
                ecn: Ecn::from_bits(metric.ecn as u8),
                offset: ArrivalOffset(metric.arrival_time_offset),
            })
        };
        let block = |block: &raw::CcFeedbackReportBlock| Block {
            ssrc: Ssrc(block.media_ssrc),
            begin: Sequence(block.begin_sequence),
            metrics: block.metric_blocks.iter().map(metric).collect(),
        };
        Self {
            sender: Ssrc(report.sender_ssrc),
            timestamp: CompactNtp(report.report_timestamp),
            blocks: report.report_blocks.iter().map(block).collect(),
        }
    }

    pub(super) fn to_raw(&self) -> raw::CcFeedbackReport {
        let arrived = |metric: Metric| raw::CcFeedbackMetricBlock {
            received: true,
            ecn: match metric.ecn {
                Ecn::NotEct => raw::Ecn::NotEct,
                Ecn::Ect1 => raw::Ecn::Ect1,
                Ecn::Ect0 => raw::Ecn::Ect0,
                Ecn::Ce => raw::Ecn::Ce,
            },
            arrival_time_offset: metric.offset.0,
        };
        let metric = |metric: &Option<Metric>| metric.map(arrived).unwrap_or_default();
        let block = |block: &Block| raw::CcFeedbackReportBlock {
            media_ssrc: block.ssrc.0,
            begin_sequence: block.begin.0,
            metric_blocks: block.metrics.iter().map(metric).collect(),
        };
        raw::CcFeedbackReport {
            sender_ssrc: self.sender.0,
            report_blocks: self.blocks.iter().map(block).collect(),
            report_timestamp: self.timestamp.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::rtcp::{Message, parse, to_bytes};

    #[test]
    fn zero_to_three_metric_blocks_have_the_bytes_of_figure_1() {
        let metric = |ecn, seconds| {
            let offset = ArrivalOffset::from_seconds(seconds);
            Some(Metric { ecn, offset })
        };
        let metrics = [metric(Ecn::Ect0, 0.5), None, metric(Ecn::Ce, 0.0)];
        let bodies: [&[u8]; 4] = [
            &[],
            &[0xc2, 0, 0, 0],
            &[0xc2, 0, 0, 0],
            &[0xc2, 0, 0, 0, 0xe0, 0, 0, 0],
        ];
        for (count, body) in bodies.into_iter().enumerate() {
            let message = [Message::Ccfb(Report {
                sender: Ssrc(1),
                timestamp: CompactNtp(0x0a0b_0c0d),
                blocks: vec![Block {
                    ssrc: Ssrc(2),
                    begin: Sequence(65_535),
                    metrics: metrics[..count].to_vec(),
                }],
            })];
            let length = 4 + body.len() as u8 / 4;
            let head = [
                0x8b,
                205,
                0,
                length,
                0,
                0,
                0,
                1,
                0,
                0,
                0,
                2,
                255,
                255,
                0,
                count as u8,
            ];
            let expected = [&head, body, &[10, 11, 12, 13]].concat();
            assert_eq!(to_bytes(&message), expected);
            assert_eq!(parse(expected.into()).unwrap(), message);
        }
    }

    #[test]
    fn the_two_reserved_offsets_are_not_times() {
        assert_eq!(ArrivalOffset::from_seconds(8189.0 / 1024.0).0, 0x1ffd);
        assert_eq!(ArrivalOffset::from_seconds(8.0).0, 0x1ffe);
        assert_eq!(ArrivalOffset::from_seconds(-0.001).0, 0x1fff);
        assert_eq!(ArrivalOffset(0x1ffe).duration(), None);
        assert_eq!(ArrivalOffset(0x1fff).duration(), None);
    }
}
