//! FlexFEC's parity over rows and columns of packets (RFC 8627, sections 4.2.2.2 and 6).
//!
//! Only the variant with fixed L and D, for one source stream, is written and read.

use bytes::Bytes;

use super::{Sequence, Ssrc};
use crate::DataSize;

/// The size of the FEC header.
const HEADER: usize = 12;
/// The size of RTP's fixed header, and of the fields that stand for it in a bit string.
const RTP_HEADER: usize = 12;
const RECOVERY_FIELDS: usize = 8;
/// R = 0 and F = 1, in the place of RTP's version.
const FIXED_VARIANT: u8 = 0b0100_0000;
const VERSION_MASK: u8 = 0b1100_0000;

/// The contributing source in a repair packet's RTP header, which names the protected stream.
pub const CSRC_SIZE: DataSize = DataSize::from_bytes(4);
/// What a repair packet adds to its longest source packet, beside header extensions of its own.
pub const OVERHEAD: DataSize = DataSize::from_bytes(CSRC_SIZE.bytes() + HEADER as u64);
/// The maximum span of sequence numbers that a receiver takes one repair packet to cover.
pub const MAX_SPAN: usize = 1_024;

/// The source packets of one repair packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Coverage {
    /// The first of them.
    pub base: Sequence,
    /// L.
    pub columns: u8,
    /// D: 0 for a row, 1 for a row that columns will follow, and more for a column.
    pub rows: u8,
}

impl Coverage {
    /// The distance of each from `base`, in rising order.
    pub fn offsets(self) -> impl DoubleEndedIterator<Item = usize> + Clone {
        let (count, stride) = match self.rows {
            0 | 1 => (self.columns, 1),
            rows => (rows, usize::from(self.columns)),
        };
        (0..usize::from(count)).map(move |place| place * stride)
    }
}

/// The exclusive or of the bit strings of some RTP packets.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Parity {
    /// RTP's first 16 bits, the length after the fixed header, and the timestamp.
    fields: [u8; RECOVERY_FIELDS],
    body: Vec<u8>,
}

fn xor(into: &mut [u8], from: &[u8]) {
    into.iter_mut()
        .zip(from)
        .for_each(|(into, from)| *into ^= from);
}

impl Parity {
    /// Adds a whole RTP packet. Adding it again takes it out.
    pub fn add(&mut self, packet: &[u8]) {
        let Some((&[first, second, _, _, t0, t1, t2, t3, ..], body)) =
            packet.split_first_chunk::<RTP_HEADER>()
        else {
            return;
        };
        let [high, low] = (body.len() as u16).to_be_bytes();
        xor(
            &mut self.fields,
            &[first & !VERSION_MASK, second, high, low, t0, t1, t2, t3],
        );
        if self.body.len() < body.len() {
            self.body.resize(body.len(), 0);
        }
        xor(&mut self.body, body);
    }

    /// The RTP payload of the repair packet for `coverage`.
    pub fn to_payload(&self, coverage: Coverage) -> Bytes {
        let [high, low] = coverage.base.0.to_be_bytes();
        let mut payload = [
            &self.fields[..],
            &[high, low, coverage.columns, coverage.rows],
            &self.body,
        ]
        .concat();
        payload[0] |= FIXED_VARIANT;
        payload.into()
    }

    /// Reads the RTP payload of a repair packet, unless it is of another variant or must be ignored.
    pub fn parse(payload: &[u8]) -> Option<(Coverage, Self)> {
        let (fields, rest) = payload.split_first_chunk::<RECOVERY_FIELDS>()?;
        let (&[high, low, columns, rows], body) = rest.split_first_chunk()?;
        let base = Sequence(u16::from_be_bytes([high, low]));
        let (coverage, mut fields) = (
            Coverage {
                base,
                columns,
                rows,
            },
            *fields,
        );
        let is_usable = fields[0] & VERSION_MASK == FIXED_VARIANT
            && columns > 0
            && coverage.offsets().next_back()? < MAX_SPAN;
        fields[0] &= !VERSION_MASK;
        is_usable.then(|| {
            (
                coverage,
                Self {
                    fields,
                    body: body.to_vec(),
                },
            )
        })
    }

    /// The size of its repair payload.
    pub fn size(&self) -> DataSize {
        DataSize::of(&self.body)
    }

    /// The one packet that is left in it, given its stream and number (sections 6.3.2 and 6.3.3).
    ///
    /// Shorter packets were padded with zeros, so anything else beyond its length shows damage, and gives `None`.
    pub fn to_packet(&self, ssrc: Ssrc, sequence: Sequence) -> Option<Bytes> {
        let [first, second, high, low, timestamp @ ..] = self.fields;
        let (body, rest) = self
            .body
            .split_at_checked(u16::from_be_bytes([high, low]).into())?;
        let parts = [
            &[0x80 | first, second][..],
            &sequence.0.to_be_bytes(),
            &timestamp,
            &ssrc.0.to_be_bytes(),
            body,
        ];
        rest.iter()
            .all(|byte| *byte == 0)
            .then(|| parts.concat().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repair_payload_is_laid_out_as_figure_13() {
        // Worked by hand from section 6.2: the second packet has the marker, and one byte more.
        let first = [0x80, 96, 0xff, 0xff, 0, 0, 0, 1, 0, 0, 0, 7, 0xaa];
        let second = [0x80, 0x80 | 96, 0, 0, 0, 0, 0, 3, 0, 0, 0, 7, 0x0f, 0x55];
        let mut parity = Parity::default();
        parity.add(&first);
        parity.add(&second);
        let coverage = Coverage {
            base: Sequence(0xffff),
            columns: 2,
            rows: 0,
        };
        let payload = parity.to_payload(coverage);
        assert_eq!(
            payload[..],
            [0x40, 0x80, 0, 3, 0, 0, 0, 2, 0xff, 0xff, 2, 0, 0xa5, 0x55]
        );

        let (read, mut parity) = Parity::parse(&payload).unwrap();
        parity.add(&second);
        assert_eq!(
            (read, &parity.to_packet(Ssrc(7), read.base).unwrap()[..]),
            (coverage, &first[..])
        );
    }

    #[test]
    fn other_variants_and_reserved_shapes_are_ignored() {
        let header = |first, columns, rows| [first, 0, 0, 0, 0, 0, 0, 0, 0, 0, columns, rows];
        let offsets = |header: [u8; 12]| {
            Parity::parse(&header).map(|(coverage, _)| Vec::from_iter(coverage.offsets()))
        };
        assert_eq!(offsets(header(0x40, 3, 1)), Some(vec![0, 1, 2]));
        assert_eq!(offsets(header(0x40, 4, 3)), Some(vec![0, 4, 8]));
        for ignored in [
            header(0, 3, 0),
            header(0x80, 3, 0),
            header(0xc0, 3, 0),
            header(0x40, 0, 0),
            header(0x40, 0, 2),
            header(0x40, 255, 255),
        ] {
            assert_eq!(offsets(ignored), None);
        }
    }
}
