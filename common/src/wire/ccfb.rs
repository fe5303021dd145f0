//! Congestion control feedback (RFC 8888).

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use rtc_shared::marshal::{Marshal, Unmarshal};
use rtcp::transport_feedbacks::cc_feedback_report as raw;

use super::{CompactNtp, Malformed, Sequence, Ssrc};

use crate::endpoint::Ecn;

crate::keywords! {
    /// What a block's `num_reports` is.
    pub enum Counting {
        /// The number of its metric blocks, as erratum 8166 settles it.
        All = "n",
        /// One less, as the RFC's own words say and some implementations do.
        LessOne = "n-1",
    }
}

/// The RTCP header and the reporter's SSRC.
const HEAD: usize = 8;
/// A block's SSRC, `begin_seq` and `num_reports`.
const BLOCK_HEAD: usize = 8;
const TIMESTAMP: usize = 4;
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
    /// How its blocks are counted. A packet that was read and means the same either way has `None`.
    pub counting: Option<Counting>,
}

/// Where each block's `num_reports` is, if the blocks fill the packet exactly when each has `extra` more
/// metric blocks than it says, and all padding is zero.
fn count_fields(packet: &[u8], extra: usize) -> Option<Vec<usize>> {
    let (end, mut at, mut fields) = (packet.len().checked_sub(TIMESTAMP)?, HEAD, Vec::new());
    while at < end {
        let field = at + BLOCK_HEAD - 2;
        let count = usize::from(u16::from_be_bytes(*packet.get(field..)?.first_chunk()?)) + extra;
        at += BLOCK_HEAD + 2 * count.next_multiple_of(2);
        if count % 2 == 1 && packet.get(at - 2..at)? != [0, 0] {
            return None;
        }
        fields.push(field);
    }
    (at == end).then_some(fields)
}

/// A copy of the packet without the padding of RFC 3550, which would be read as its timestamp.
fn without_padding(packet: &[u8]) -> Option<BytesMut> {
    const PADDED: u8 = 0x20;
    if packet.first()? & PADDED == 0 {
        return Some(packet.into());
    }
    let length = packet.len().checked_sub(usize::from(*packet.last()?));
    let length = length.filter(|length| *length >= HEAD && length % 4 == 0)?;
    let mut packet = BytesMut::from(&packet[..length]);
    packet[0] &= !PADDED;
    packet[2..4].copy_from_slice(&((length / 4 - 1) as u16).to_be_bytes());
    Some(packet)
}

fn add_to_counts(packet: &mut [u8], fields: &[usize], step: i16) {
    for &at in fields {
        let count = u16::from_be_bytes([packet[at], packet[at + 1]]).wrapping_add_signed(step);
        packet[at..at + 2].copy_from_slice(&count.to_be_bytes());
    }
}

impl Report {
    /// Reads a packet of either counting. Its length and its padding tell which it is.
    pub(super) fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        let mut packet = without_padding(packet).ok_or(Malformed)?;
        let counting = match (count_fields(&packet, 0), count_fields(&packet, 1)) {
            (None, None) => return Err(Malformed),
            // The one difference is a last packet that is either lost or not reported.
            (Some(all), Some(less_one)) if all == less_one => None,
            // Read the wrong way, blocks can fill the packet by chance, but then there are more of them.
            (all, Some(fields)) if all.as_ref().is_none_or(|all| fields.len() < all.len()) => {
                add_to_counts(&mut packet, &fields, 1);
                Some(Counting::LessOne)
            }
            _ => Some(Counting::All),
        };
        let report = raw::CcFeedbackReport::unmarshal(&mut packet).map_err(|_| Malformed)?;
        Ok(Self::from_raw(&report, counting))
    }

    pub(super) fn to_bytes(&self) -> Bytes {
        let mut packet = self
            .to_raw()
            .marshal()
            .expect("our own blocks have at most 16,384 packets");
        if self.counting == Some(Counting::LessOne) {
            let fields = count_fields(&packet, 0).unwrap_or_default();
            add_to_counts(&mut packet, &fields, -1);
        }
        packet.freeze()
    }

    fn from_raw(report: &raw::CcFeedbackReport, counting: Option<Counting>) -> Self {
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
            counting,
        }
    }

    fn to_raw(&self) -> raw::CcFeedbackReport {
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
                counting: (count % 2 == 0).then_some(Counting::All),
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
            let mut padded = [&expected[..], &[0, 0, 0, 0, 0, 0, 0, 8]].concat();
            (padded[0], padded[3]) = (0xab, length + 2);
            assert_eq!(parse(padded.into()).unwrap(), message);
            assert_eq!(parse(expected.into()).unwrap(), message);
        }
    }

    #[test]
    fn the_other_counting_is_told_apart_and_read_right() {
        for count in 1..=4 {
            let metric = Metric {
                ecn: Ecn::NotEct,
                offset: ArrivalOffset(7),
            };
            let block = Block {
                ssrc: Ssrc(2),
                begin: Sequence(9),
                metrics: vec![Some(metric); count],
            };
            let report = Report {
                sender: Ssrc(1),
                timestamp: CompactNtp(5),
                blocks: vec![block; 2],
                counting: Some(Counting::LessOne),
            };
            let bytes = report.to_bytes();
            assert_eq!(usize::from(bytes[15]), count - 1);
            assert_eq!(Report::parse(&bytes), Ok(report));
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
