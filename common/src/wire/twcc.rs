//! Transport-wide feedback (draft-holmer-rmcat-transport-wide-cc-extensions-01).
//!
//! As in every implementation, and against the draft's prose, the packet type is 205 and a 1 in a vector of
//! one-bit symbols means "received".

use rtcp::transport_feedbacks::transport_layer_cc::{
    PacketStatusChunk, RecvDelta, RunLengthChunk, StatusChunkTypeTcc, StatusVectorChunk,
    SymbolSizeTypeTcc, SymbolTypeTcc, TransportLayerCc,
};

use super::{Sequence, Ssrc};
use crate::Timestamp;

/// The number of the header extension in the draft's example, which browsers and we use.
pub const EXTENSION_ID: u8 = 5;
/// The extension's name in SDP.
pub const EXTENSION_URI: &str =
    "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";

const TICK_MICROS: i64 = 250;
/// The reference time counts in 64 ms.
const TICKS_PER_REFERENCE: i64 = 256;
const MAX_RUN: usize = 0x1fff;

/// The reference time of a report: units of 64 ms, in 24 bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ReferenceTime(pub u32);

impl ReferenceTime {
    /// Seconds from `earlier` to this time, the shorter way round.
    pub fn seconds_since(self, earlier: Self) -> f64 {
        f64::from((self.0.wrapping_sub(earlier.0) << 8) as i32 >> 8) * 0.064
    }
}

/// What is reported of a packet that arrived: its ticks of 250 µs after the reference time, if they are given.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Metric(Option<i64>);

impl Metric {
    /// Seconds after the report's reference time.
    pub fn seconds(self) -> Option<f64> {
        self.0.map(|ticks| (ticks * TICK_MICROS) as f64 / 1e6)
    }
}

/// One feedback packet. Its padding makes it the last of a compound packet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Report {
    /// Who reports.
    pub sender: Ssrc,
    /// One of the streams on the transport.
    pub media: Ssrc,
    /// The number of reports before this one, which wraps.
    pub(crate) count: u8,
    /// The time that the first arrival counts from.
    pub reference: ReferenceTime,
    /// The first packet's transport-wide number.
    pub begin: Sequence,
    /// One entry a packet: `None` if it has not arrived.
    pub metrics: Vec<Option<Metric>>,
}

impl Report {
    /// A report made at `now` on as many of `arrivals` as one can hold: a gap of over 8 s ends it.
    pub fn new(
        sender: Ssrc,
        media: Ssrc,
        count: u8,
        begin: Sequence,
        arrivals: &[Option<Timestamp>],
        now: Timestamp,
    ) -> Self {
        let ticks = |time: Timestamp| (time.micros() + TICK_MICROS / 2).div_euclid(TICK_MICROS);
        let first = arrivals.iter().flatten().next().unwrap_or(&now);
        let reference = ticks(*first).div_euclid(TICKS_PER_REFERENCE);
        let mut previous = 0;
        let metric = |arrival: &Option<Timestamp>| {
            let Some(time) = arrival else {
                return Some(None);
            };
            let offset = ticks(*time) - reference * TICKS_PER_REFERENCE;
            i16::try_from(offset - std::mem::replace(&mut previous, offset)).ok()?;
            Some(Some(Metric(Some(offset))))
        };
        let metrics = arrivals.iter().map_while(metric).collect();
        Self {
            sender,
            media,
            count,
            reference: ReferenceTime(reference as u32 & 0xff_ffff),
            begin,
            metrics,
        }
    }

    pub(super) fn from_raw(raw: &TransportLayerCc) -> Self {
        let symbols = raw.packet_chunks.iter().flat_map(|chunk| match chunk {
            PacketStatusChunk::RunLengthChunk(run) => {
                vec![run.packet_status_symbol; run.run_length.into()]
            }
            PacketStatusChunk::StatusVectorChunk(vector) => vector.symbol_list.clone(),
        });
        let mut times = raw.recv_deltas.iter().scan(0, |ticks, step| {
            *ticks += step.delta / TICK_MICROS;
            Some(*ticks)
        });
        let metric = |symbol| match symbol {
            SymbolTypeTcc::PacketNotReceived => None,
            SymbolTypeTcc::PacketReceivedWithoutDelta => Some(Metric(None)),
            _ => Some(Metric(times.next())),
        };
        Self {
            sender: Ssrc(raw.sender_ssrc),
            media: Ssrc(raw.media_ssrc),
            count: raw.fb_pkt_count,
            reference: ReferenceTime(raw.reference_time),
            begin: Sequence(raw.base_sequence_number),
            metrics: symbols
                .take(raw.packet_status_count.into())
                .map(metric)
                .collect(),
        }
    }

    pub(super) fn to_raw(&self) -> TransportLayerCc {
        let (mut recv_deltas, mut previous) = (Vec::new(), 0);
        let symbol = |metric: &Option<Metric>| match metric {
            None => SymbolTypeTcc::PacketNotReceived,
            Some(Metric(None)) => SymbolTypeTcc::PacketReceivedWithoutDelta,
            Some(Metric(Some(ticks))) => {
                let step = ticks - std::mem::replace(&mut previous, *ticks);
                let type_tcc_packet = match step {
                    0..=255 => SymbolTypeTcc::PacketReceivedSmallDelta,
                    _ => SymbolTypeTcc::PacketReceivedLargeDelta,
                };
                recv_deltas.push(RecvDelta {
                    type_tcc_packet,
                    delta: step * TICK_MICROS,
                });
                type_tcc_packet
            }
        };
        let symbols: Vec<_> = self.metrics.iter().map(symbol).collect();
        TransportLayerCc {
            sender_ssrc: self.sender.0,
            media_ssrc: self.media.0,
            base_sequence_number: self.begin.0,
            packet_status_count: symbols.len() as u16,
            reference_time: self.reference.0,
            fb_pkt_count: self.count,
            packet_chunks: chunks(&symbols),
            recv_deltas,
        }
    }
}

/// Packs symbols, each time into the kind of chunk that takes the most of them.
fn chunks(mut symbols: &[SymbolTypeTcc]) -> Vec<PacketStatusChunk> {
    let mut chunks = Vec::new();
    while let Some(&first) = symbols.first() {
        let run = symbols
            .iter()
            .take(MAX_RUN)
            .take_while(|symbol| **symbol == first)
            .count();
        let one_bit = symbols.iter().take(14).all(|symbol| (*symbol as u8) < 2);
        let (symbol_size, room) = if one_bit {
            (SymbolSizeTypeTcc::OneBit, 14)
        } else {
            (SymbolSizeTypeTcc::TwoBit, 7)
        };
        let taken;
        (taken, symbols) = symbols.split_at(run.max(room).min(symbols.len()));
        chunks.push(if taken.len() == run {
            PacketStatusChunk::RunLengthChunk(RunLengthChunk {
                type_tcc: StatusChunkTypeTcc::RunLengthChunk,
                packet_status_symbol: first,
                run_length: run as u16,
            })
        } else {
            let mut symbol_list = taken.to_vec();
            symbol_list.resize(room, SymbolTypeTcc::PacketNotReceived);
            PacketStatusChunk::StatusVectorChunk(StatusVectorChunk {
                type_tcc: StatusChunkTypeTcc::StatusVectorChunk,
                symbol_size,
                symbol_list,
            })
        });
    }
    chunks
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::rtcp::{Message, parse, to_bytes};
    use proptest::prelude::*;

    fn report(arrivals: &[Option<Timestamp>]) -> Report {
        Report::new(
            Ssrc(1),
            Ssrc(2),
            3,
            Sequence(65_530),
            arrivals,
            Timestamp::default(),
        )
    }

    #[test]
    fn the_reference_time_crosses_both_of_its_wraps() {
        assert_eq!(
            ReferenceTime(0x80_0000).seconds_since(ReferenceTime(0x7f_ffff)),
            0.064
        );
        assert_eq!(
            ReferenceTime(1).seconds_since(ReferenceTime(0xff_ffff)),
            0.128
        );
        assert_eq!(
            ReferenceTime(0xff_ffff).seconds_since(ReferenceTime(0)),
            -0.064
        );
    }

    #[test]
    fn a_gap_too_long_for_a_delta_ends_the_report() {
        let arrivals = [0, 8, 17].map(|second| Some(Timestamp::from_secs(second)));
        assert_eq!(report(&arrivals).metrics.len(), 2);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn times_read_back_within_half_a_tick(
            steps in proptest::collection::vec(proptest::option::weighted(0.8, prop_oneof![9 => 0..60_000i64, 1 => -90_000..900_000i64]), 0..80),
        ) {
            let mut micros = 1_000_000_000;
            let mut arrival = |step| { micros += step; Timestamp::from_micros(micros) };
            let arrivals: Vec<_> = steps.into_iter().chain([Some(1)]).map(|step| step.map(&mut arrival)).collect();
            let [Message::Twcc(read)] = &parse(to_bytes(&[Message::Twcc(report(&arrivals))])).unwrap()[..] else { panic!() };
            prop_assert_eq!(read.metrics.len(), arrivals.len());
            let reference = Timestamp::from_micros(i64::from(read.reference.0) * 64_000);
            for (metric, arrival) in read.metrics.iter().zip(arrivals) {
                prop_assert_eq!(metric.is_some(), arrival.is_some());
                if let (Some(metric), Some(arrival)) = (metric, arrival) {
                    prop_assert!((metric.seconds().unwrap() - arrival.seconds_since(reference)).abs() < 125.1e-6);
                }
            }
        }
    }
}
