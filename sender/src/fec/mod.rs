//! Making FlexFEC repair packets (RFC 8627) as the media packets leave.

mod config;

use std::time::Duration;

use bytes::Bytes;
use rtpbed_common::Timestamp;
use rtpbed_common::wire::Sequence;
use rtpbed_common::wire::flexfec::{Coverage, Parity};

use crate::control::{Fate, Feedback};
pub(crate) use config::FecConfig;
use config::{Layout, Share};

/// A block is closed early after this long without a packet, or a still screen's last packets would wait for repair.
const IDLE_TIME: Duration = Duration::from_millis(100);
/// Adaptive FEC makes its rows just short enough to recover this share of independent losses.
const RECOVERY_GOAL: f64 = 0.8;
/// It sends at most this many repair packets for each media packet, and none at a loss below the second.
const MAX_ADAPTIVE_SHARE: f64 = 0.5;
const MIN_ADAPTIVE_LOSS: f64 = 0.002;
/// The time constant with which reported loss is forgotten.
const LOSS_MEMORY: Duration = Duration::from_secs(3);

/// The packets that are being protected together, row by row.
#[derive(Debug)]
struct Block {
    base: Sequence,
    /// L and D.
    width: u8,
    height: u8,
    count: usize,
    /// The place of the first packet of the open row.
    row_start: usize,
    /// The parity of the open row, unless the layout has none, and that of each column.
    row: Option<Parity>,
    columns: Vec<Parity>,
}

impl Block {
    /// The repair payload of the open row, if that has any packet.
    fn close_row(&mut self) -> Option<Bytes> {
        let first = std::mem::replace(&mut self.row_start, self.count);
        let parity = self
            .row
            .as_mut()
            .map(std::mem::take)
            .filter(|_| first < self.count)?;
        let base = Sequence(self.base.0.wrapping_add(first as u16));
        Some(parity.to_payload(Coverage {
            base,
            columns: (self.count - first) as u8,
            rows: u8::from(self.height > 1),
        }))
    }

    /// The repair payloads that are still owed.
    fn close(mut self) -> Vec<Bytes> {
        let mut payloads = Vec::from_iter(self.close_row());
        for (place, parity) in self.columns.iter().enumerate().take(self.count) {
            let base = Sequence(self.base.0.wrapping_add(place as u16));
            payloads.extend(
                match (self.count - place).div_ceil(self.width.into()) as u8 {
                    // Its row protects a lone packet, if there is one.
                    1 => self.row.is_none().then(|| {
                        parity.to_payload(Coverage {
                            base,
                            columns: 1,
                            rows: 0,
                        })
                    }),
                    rows => Some(parity.to_payload(Coverage {
                        base,
                        columns: self.width,
                        rows,
                    })),
                },
            );
        }
        payloads
    }
}

/// The FEC encoder of one stream.
#[derive(Debug)]
pub(crate) struct FecEncoder {
    config: FecConfig,
    block: Option<Block>,
    /// What rounding has left over of the blocks' lengths, so that any share is met on average.
    carry: f64,
    last_packet: Timestamp,
    /// The packets that were reported, and those reported lost, as they have faded until the time.
    reported: (f64, f64, Timestamp),
}

impl FecEncoder {
    pub(crate) fn new(config: FecConfig) -> Self {
        Self {
            config,
            block: None,
            carry: 0.0,
            last_packet: Timestamp::default(),
            reported: (0.0, 0.0, Timestamp::default()),
        }
    }

    pub(crate) fn on_feedback(&mut self, now: Timestamp, feedback: &Feedback) {
        let (all, lost, then) = self.reported;
        let fade = (-(now - then).div_duration_f64(LOSS_MEMORY)).exp();
        let (mut all, mut lost) = (all * fade, lost * fade);
        for packet in &feedback.packets {
            match packet.fate {
                Fate::Arrived(_) => all += 1.0,
                Fate::Lost => (all, lost) = (all + 1.0, lost + 1.0),
                Fate::Late(_) => lost = (lost - 1.0).max(0.0),
            }
        }
        self.reported = (all, lost, now);
    }

    /// The mean number of packets in a row or column, unless no protection is called for.
    fn length(&self) -> Option<f64> {
        let config = &self.config;
        let share = match (config.share, self.reported.1 / self.reported.0.max(1.0)) {
            (Share::Fixed(share), _) => share.fraction(),
            (Share::Adaptive, ..MIN_ADAPTIVE_LOSS) => return None,
            // A loss is recovered if the other n packets of its row, the repair packet included, arrive.
            (Share::Adaptive, loss) => {
                ((1.0 - loss).ln() / RECOVERY_GOAL.ln()).min(MAX_ADAPTIVE_SHARE)
            }
        };
        Some((config.coverings() / share).clamp(config.min_length(), config.max_length()))
    }

    fn open_block(&mut self, base: Sequence) -> Option<Block> {
        let exact = self.length()? + self.carry;
        let length = exact
            .round()
            .clamp(self.config.min_length(), self.config.max_length());
        self.carry = exact - length;
        let (width, height) = match self.config.layout {
            Layout::Rows => (length as u8, 1),
            Layout::Columns => (self.config.columns, length as u8),
            Layout::Both => (length as u8, length as u8),
        };
        let row = (self.config.layout != Layout::Columns).then(Parity::default);
        let columns = vec![Parity::default(); if height > 1 { width.into() } else { 0 }];
        Some(Block {
            base,
            width,
            height,
            count: 0,
            row_start: 0,
            row,
            columns,
        })
    }

    /// Takes the media packet `sequence` as it leaves, and gives the payloads of the repair packets that follow it.
    pub(crate) fn on_sent(
        &mut self,
        now: Timestamp,
        sequence: Sequence,
        datagram: &[u8],
    ) -> Vec<Bytes> {
        self.last_packet = now;
        let Some(mut block) = self.block.take().or_else(|| self.open_block(sequence)) else {
            return Vec::new();
        };
        let width = usize::from(block.width);
        for parity in block
            .row
            .iter_mut()
            .chain(block.columns.get_mut(block.count % width))
        {
            parity.add(datagram);
        }
        block.count += 1;
        if block.count == width * usize::from(block.height) {
            return block.close();
        }
        let row = (block.count % width == 0).then(|| block.close_row());
        self.block = Some(block);
        row.flatten().into_iter().collect()
    }

    /// When the open block is to be closed, unless another packet comes.
    pub(crate) fn next_deadline(&self) -> Option<Timestamp> {
        self.block.as_ref().map(|_| self.last_packet + IDLE_TIME)
    }

    /// Closes the open block, and gives its repair payloads.
    pub(crate) fn flush(&mut self) -> Vec<Bytes> {
        self.block.take().map_or(Vec::new(), Block::close)
    }
}

#[cfg(test)]
mod tests {
    use rtpbed_common::wire::rtp::RtpPacket;

    use super::*;

    /// Each repair packet's base, L and D, for `count` packets and then a silence.
    fn coverages(keys: &str, count: u16) -> Vec<(u16, u8, u8)> {
        let mut encoder =
            FecEncoder::new(crate::read_toml(keys, FecConfig::read).unwrap().unwrap());
        let datagram = RtpPacket {
            payload: vec![1].into(),
            ..RtpPacket::default()
        }
        .to_bytes();
        let mut payloads =
            Vec::from_iter((0..count).flat_map(|number| {
                encoder.on_sent(Timestamp::default(), Sequence(number), &datagram)
            }));
        payloads.extend(encoder.flush());
        let read = payloads
            .iter()
            .map(|payload| Parity::parse(payload).unwrap().0);
        read.map(|coverage| (coverage.base.0, coverage.columns, coverage.rows))
            .collect()
    }

    #[test]
    fn each_layout_has_the_l_and_d_of_figure_14() {
        assert_eq!(
            coverages("fec = '20%'", 12),
            [(0, 5, 0), (5, 5, 0), (10, 2, 0)]
        );
        assert_eq!(
            coverages("fec = '50%'\nfec_layout = 'columns'\nfec_columns = 3", 7),
            [(0, 3, 2), (1, 3, 2), (2, 3, 2), (6, 1, 0)]
        );
        assert_eq!(
            coverages("fec = '100%'\nfec_layout = 'both'", 4),
            [(0, 2, 1), (2, 2, 1), (0, 2, 2), (1, 2, 2)]
        );
    }

    #[test]
    fn any_share_is_met_on_average() {
        assert_eq!(coverages("fec = '30%'", 1_000).len(), 300);
        assert_eq!(coverages("fec = 'adaptive'", 1_000), []);
    }
}
