//! Congestion control feedback (RFC 8888).

use std::time::Duration;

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
/// The first two bytes: version 2, format 11, and the packet type of transport feedback.
const KIND: [u8; 2] = [0x8b, 205];
/// The bit of a metric block that says that its packet arrived. The ECN bits follow it, and then the offset.
const RECEIVED: u16 = 0x8000;
const OFFSET_BITS: u16 = 13;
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
        // A unit is 976,562.5 ns, and a half goes to the even neighbour.
        let halves = u64::from(self.0) * 1_953_125;
        (self.0 < OVER_RANGE).then(|| Duration::from_nanos((halves + (halves >> 1 & 1)) / 2))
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

/// The packet without the padding of RFC 3550, which would be read as its timestamp.
fn without_padding(packet: &[u8]) -> Option<&[u8]> {
    const PADDED: u8 = 0x20;
    if packet.first()? & PADDED == 0 {
        return Some(packet);
    }
    let length = packet.len().checked_sub(usize::from(*packet.last()?))?;
    (length % 4 == 0).then_some(&packet[..length])
}

impl Metric {
    fn from_word(word: u16) -> Option<Self> {
        (word & RECEIVED != 0).then_some(Self {
            ecn: Ecn::from_bits((word >> OFFSET_BITS) as u8),
            offset: ArrivalOffset(word & UNAVAILABLE),
        })
    }

    fn to_word(self) -> u16 {
        RECEIVED | (self.ecn as u16) << OFFSET_BITS | self.offset.0
    }
}

impl Report {
    /// Reads a packet of either counting. Its length and its padding tell which it is.
    pub(super) fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        let packet = without_padding(packet).ok_or(Malformed)?;
        let (counting, fields) = match (count_fields(packet, 0), count_fields(packet, 1)) {
            (None, None) => return Err(Malformed),
            // The one difference is a last packet that is either lost or not reported.
            (Some(all), Some(less_one)) if all == less_one => (None, all),
            // Read the wrong way, blocks can fill the packet by chance, but then there are more of them.
            (Some(all), less_one)
                if less_one
                    .as_ref()
                    .is_none_or(|other| all.len() <= other.len()) =>
            {
                (Some(Counting::All), all)
            }
            (_, less_one) => (Some(Counting::LessOne), less_one.unwrap_or_default()),
        };
        // The blocks have been found to fill the packet, so all of these lie within it.
        let short = |at: usize| u16::from_be_bytes([packet[at], packet[at + 1]]);
        let long = |at: usize| u32::from(short(at)) << 16 | u32::from(short(at + 2));
        let block = |&field: &usize| {
            let count =
                usize::from(short(field)) + usize::from(counting == Some(Counting::LessOne));
            Block {
                ssrc: Ssrc(long(field + 2 - BLOCK_HEAD)),
                begin: Sequence(short(field - 2)),
                metrics: Vec::from_iter(
                    (0..count).map(|at| Metric::from_word(short(field + 2 + 2 * at))),
                ),
            }
        };
        Ok(Self {
            sender: Ssrc(long(HEAD - 4)),
            timestamp: CompactNtp(long(packet.len() - TIMESTAMP)),
            blocks: fields.iter().map(block).collect(),
            counting,
        })
    }

    /// Appends the packet (section 3.1).
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let size_of = |block: &Block| BLOCK_HEAD + 2 * block.metrics.len().next_multiple_of(2);
        let size = HEAD + self.blocks.iter().map(size_of).sum::<usize>() + TIMESTAMP;
        out.reserve_exact(size);
        out.extend(KIND);
        out.extend(((size / 4 - 1) as u16).to_be_bytes());
        out.extend(self.sender.0.to_be_bytes());
        for block in &self.blocks {
            let (count, less) = (
                block.metrics.len() as u16,
                self.counting == Some(Counting::LessOne),
            );
            out.extend(block.ssrc.0.to_be_bytes());
            out.extend(block.begin.0.to_be_bytes());
            out.extend(count.wrapping_sub(less.into()).to_be_bytes());
            for metric in block
                .metrics
                .iter()
                .chain((count % 2 == 1).then_some(&None))
            {
                out.extend(metric.map_or(0, Metric::to_word).to_be_bytes());
            }
        }
        out.extend(self.timestamp.0.to_be_bytes());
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
            let mut bytes = Vec::new();
            report.write(&mut bytes);
            assert_eq!(usize::from(bytes[15]), count - 1);
            assert_eq!(Report::parse(&bytes), Ok(report));
        }
    }

    #[test]
    fn an_offset_is_so_many_1024ths_of_a_second() {
        for units in 0..OVER_RANGE {
            let exact = Duration::from_secs_f64(f64::from(units) / 1024.0);
            assert_eq!(ArrivalOffset(units).duration(), Some(exact));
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
