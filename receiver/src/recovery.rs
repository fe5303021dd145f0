//! Rebuilding lost packets from FlexFEC (RFC 8627, section 6.3).

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use rtpbed_common::DataSize;
use rtpbed_common::wire::flexfec::{Coverage, MAX_SPAN, Parity};
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::{Packet, Sequence, Ssrc};

/// Source packets are kept for the longest block, and as long again for its repair packets to come.
const WINDOW: i64 = 2 * MAX_SPAN as i64;
/// Bounds on what a sender can make the receiver hold. The size holds for source and for repair packets, each.
const MAX_WAITING: usize = 128;
const MAX_HELD: DataSize = DataSize::from_bytes(4 << 20);

/// A repair packet that lacks more than one of its source packets, or one that is not yet known to be missing.
#[derive(Debug)]
struct Waiting {
    /// The extended sequence number of its first source packet.
    base: i64,
    coverage: Coverage,
    parity: Parity,
}

impl Waiting {
    fn sources(&self) -> impl DoubleEndedIterator<Item = i64> + Clone {
        self.coverage
            .offsets()
            .map(|offset| self.base + offset as i64)
    }
}

/// The FEC decoder of one stream.
#[derive(Debug)]
pub struct Recovery {
    ssrc: Ssrc,
    /// Whole RTP packets, by extended sequence number.
    sources: BTreeMap<i64, Bytes>,
    held: DataSize,
    /// Nothing is known of the packets before this.
    forgotten: i64,
    /// The highest number that has arrived, with that packet's payload type.
    newest: Option<(i64, u8)>,
    waiting: VecDeque<Waiting>,
}

impl Recovery {
    /// A decoder for the stream `ssrc`.
    pub fn new(ssrc: Ssrc) -> Self {
        Self {
            ssrc,
            sources: BTreeMap::new(),
            held: DataSize::ZERO,
            forgotten: i64::MIN,
            newest: None,
            waiting: VecDeque::new(),
        }
    }

    /// Takes a packet of the stream, which came as `datagram`. Gives those that can now be rebuilt.
    pub fn on_source(&mut self, packet: &RtpPacket, datagram: Bytes) -> Vec<RtpPacket> {
        let index = self.extend(packet.sequence);
        let before = self.newest.map_or(index - 1, |(newest, _)| newest);
        if index > before {
            self.newest = Some((index, packet.payload_type));
        }
        self.keep(index, datagram);
        // A packet matters to the repair packets that cover it, and to those whose loss it has just shown.
        let is_affected =
            |waiting: &Waiting| waiting.sources().next_back() >= Some(index.min(before + 1));
        match self.waiting.iter().any(is_affected) {
            true => self.decode(),
            false => Vec::new(),
        }
    }

    /// Takes a repair packet, and gives the packets that can now be rebuilt.
    pub fn on_repair(&mut self, packet: &RtpPacket) -> Vec<RtpPacket> {
        let parsed = Parity::parse(&packet.payload).filter(|_| packet.csrc == Some(self.ssrc));
        let Some(((coverage, parity), (newest, _))) = parsed.zip(self.newest) else {
            return Vec::new();
        };
        let base = self.extend(coverage.base);
        if base < self.forgotten || base > newest + MAX_SPAN as i64 {
            return Vec::new();
        }
        self.waiting.push_back(Waiting {
            base,
            coverage,
            parity,
        });
        let recovered = self.decode();
        while self.waiting.len() > MAX_WAITING || self.waiting_size() > MAX_HELD {
            self.waiting.pop_front();
        }
        recovered
    }

    /// The bytes of packets that it holds.
    pub fn size(&self) -> DataSize {
        self.held + self.waiting_size()
    }

    fn waiting_size(&self) -> DataSize {
        self.waiting
            .iter()
            .map(|waiting| waiting.parity.size())
            .sum()
    }

    fn extend(&self, sequence: Sequence) -> i64 {
        self.newest.map_or(sequence.0.into(), |(newest, _)| {
            sequence.unwrap_near(newest)
        })
    }

    fn keep(&mut self, index: i64, datagram: Bytes) {
        self.held += DataSize::of(&datagram);
        // A packet that arrives takes the place of its rebuilt copy.
        self.held -= DataSize::of(&self.sources.insert(index, datagram).unwrap_or_default());
        self.forgotten = self.forgotten.max(index - WINDOW);
        while let Some(oldest) = self.sources.first_entry()
            && (*oldest.key() < self.forgotten || self.held > MAX_HELD)
        {
            self.forgotten = self.forgotten.max(oldest.key() + 1);
            self.held -= DataSize::of(&oldest.remove());
        }
        self.waiting
            .retain(|waiting| waiting.base >= self.forgotten);
    }

    /// Goes through the repair packets until none rebuilds any more, as rows and columns help each other (section 6.3.4).
    fn decode(&mut self) -> Vec<RtpPacket> {
        let (mut recovered, mut at) = (Vec::new(), 0);
        while let Some((waiting, (newest, payload_type))) = self.waiting.get(at).zip(self.newest) {
            let (first, second) = {
                let mut missing = waiting
                    .sources()
                    .filter(|index| !self.sources.contains_key(index));
                (missing.next(), missing.next())
            };
            // Rebuilding a packet from far ahead would open a gap, so a false repair packet could break the picture.
            if second.is_some() || first > Some(newest + 1) {
                at += 1;
                continue;
            }
            let rebuilt = self
                .waiting
                .remove(at)
                .zip(first)
                .and_then(|(waiting, index)| Some((index, self.rebuild(waiting, index)?)));
            if let Some((index, datagram)) = rebuilt
                && let Ok(Packet::Rtp(packet)) = Packet::parse(datagram.clone())
                && packet.payload_type == payload_type
            {
                self.keep(index, datagram);
                recovered.push(packet);
                at = 0;
            }
        }
        recovered
    }

    fn rebuild(&self, waiting: Waiting, index: i64) -> Option<Bytes> {
        let present = Vec::from_iter(
            waiting
                .sources()
                .filter_map(|index| self.sources.get(&index)),
        );
        let mut parity = waiting.parity;
        present.into_iter().for_each(|source| parity.add(source));
        parity.to_packet(self.ssrc, Sequence::wrap(index))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rtpbed_common::wire::RtpTime;

    use super::*;

    const MEDIA: Ssrc = Ssrc(7);

    /// Packets whose numbers wrap, with these payloads.
    fn sources(payloads: &[Vec<u8>]) -> Vec<RtpPacket> {
        let packet = |(place, payload): (u16, &Vec<u8>)| RtpPacket {
            payload_type: 96,
            marker: place % 3 == 2,
            sequence: Sequence(place.wrapping_sub(5)),
            timestamp: RtpTime(u32::from(place / 3) * 3_000),
            ssrc: MEDIA,
            payload: payload.clone().into(),
            ..RtpPacket::default()
        };
        (0..).zip(payloads).map(packet).collect()
    }

    fn repair(sources: &[RtpPacket], first: usize, columns: u8, rows: u8) -> RtpPacket {
        let coverage = Coverage {
            base: sources[first].sequence,
            columns,
            rows,
        };
        let mut parity = Parity::default();
        coverage
            .offsets()
            .for_each(|offset| parity.add(&sources[first + offset].to_bytes()));
        RtpPacket {
            csrc: Some(MEDIA),
            payload: parity.to_payload(coverage),
            ..RtpPacket::default()
        }
    }

    /// What is rebuilt of a block of 4 by 3 after packet 0, when the places `lost` are.
    fn two_dimensional(sources: &[RtpPacket], lost: &[usize]) -> Vec<RtpPacket> {
        let (mut recovery, mut recovered) = (Recovery::new(MEDIA), Vec::new());
        for (place, packet) in sources.iter().enumerate() {
            if !lost.contains(&place) {
                recovered.extend(recovery.on_source(packet, packet.to_bytes()));
            }
            let rows = (place > 0 && place % 4 == 0).then(|| repair(sources, place - 3, 4, 1));
            let columns = (1..=4)
                .filter(|_| place == 12)
                .map(|first| repair(sources, first, 4, 3));
            recovered.extend(
                rows.into_iter()
                    .chain(columns)
                    .flat_map(|packet| recovery.on_repair(&packet)),
            );
        }
        recovered.sort_by_key(|packet| packet.sequence.0.wrapping_add(5));
        recovered
    }

    #[test]
    fn the_loss_patterns_of_figures_7_and_16_come_out_as_the_specification_says() {
        let sources = sources(&Vec::from_iter((0..14).map(|size| vec![size; size.into()])));
        assert_eq!(two_dimensional(&sources, &[2, 3, 10, 11]), []);
        let lost = [1, 2, 10, 11];
        assert_eq!(
            two_dimensional(&sources, &lost),
            lost.map(|place| sources[place].clone())
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn any_three_losses_in_a_block_are_rebuilt_byte_for_byte(
            payloads in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..300), 14),
            lost in prop::collection::btree_set(1..=12usize, 0..=3),
        ) {
            let (sources, lost) = (sources(&payloads), Vec::from_iter(lost));
            let expected = Vec::from_iter(lost.iter().map(|place| sources[*place].clone()));
            prop_assert_eq!(two_dimensional(&sources, &lost), expected);
        }

        #[test]
        fn junk_rebuilds_nothing_and_is_held_within_bounds(junk in prop::collection::vec(any::<([u8; 8], i8, u8, u8)>(), 0..300)) {
            let (sources, mut recovery) = (sources(&vec![vec![1; 100]; 9]), Recovery::new(MEDIA));
            for packet in sources.iter().step_by(2) {
                recovery.on_source(packet, packet.to_bytes());
            }
            for (mut fields, base, columns, rows) in junk {
                fields[0] = fields[0] & 0x3f | 0x40;
                let payload = [&fields[..], &i16::from(base).to_be_bytes(), &[columns % 8, rows % 4], &[0xa5; 1_000]].concat().into();
                let packet = RtpPacket { csrc: Some(MEDIA), payload, ..RtpPacket::default() };
                prop_assert_eq!(recovery.on_repair(&packet), []);
            }
            prop_assert!(recovery.waiting.len() <= MAX_WAITING);
            prop_assert_eq!(recovery.on_repair(&repair(&sources, 0, 3, 0)), [sources[1].clone()]);
        }
    }
}
