//! How long frames take in 802.11n: 5 GHz, 20 MHz, the HT-mixed preamble and the long guard interval.

use std::time::Duration;

use rtpbed_common::{Bitrate, DataSize};

use crate::profile::Mcs;

pub(super) const SLOT: Duration = Duration::from_micros(9);
pub(super) const SIFS: Duration = Duration::from_micros(16);
/// SIFS and three slots: that of the best-effort access category.
pub(super) const AIFS: Duration = Duration::from_micros(43);
/// The longest PPDU that an HT-mixed preamble can announce.
const MAX_PPDU: Duration = Duration::from_micros(5_484);
const MAX_AMPDU_BYTES: u64 = 65_535;

const SYMBOL_MICROS: u64 = 4;
const LEGACY_PREAMBLE_MICROS: u64 = 20;
/// The data bits in a symbol of one spatial stream, by MCS.
const BITS_PER_SYMBOL: [u64; 8] = [26, 52, 78, 104, 156, 208, 234, 260];
/// The QoS data header, LLC/SNAP and the FCS.
const MAC_OVERHEAD_BYTES: u64 = 26 + 8 + 4;
const DELIMITER_BYTES: u64 = 4;

/// A control frame, by its size in bytes.
#[derive(Debug, Clone, Copy)]
pub(super) enum Control {
    Ack = 14,
    BlockAckRequest = 24,
    BlockAck = 32,
}

/// The time of the symbols that hold `bytes`, with the 16 service bits and the 6 tail bits.
fn symbols_micros(bytes: u64, bits_per_symbol: u64) -> u64 {
    (16 + 8 * bytes + 6).div_ceil(bits_per_symbol) * SYMBOL_MICROS
}

impl Mcs {
    fn streams(self) -> u64 {
        u64::from(self.0 / 8 + 1)
    }

    fn bits_per_symbol(self) -> u64 {
        BITS_PER_SYMBOL[usize::from(self.0 % 8)] * self.streams()
    }

    /// The PHY rate.
    pub(super) fn rate(self) -> Bitrate {
        Bitrate::from_mbps(self.bits_per_symbol() as f64 / SYMBOL_MICROS as f64)
    }

    /// A control frame goes at the highest of 6, 12 and 24 Mbit/s that is not above the data's modulation.
    pub(super) fn control(self, frame: Control) -> Duration {
        let bits_per_symbol = [24, 48, 48, 96][usize::from(self.0 % 8).min(3)];
        Duration::from_micros(
            LEGACY_PREAMBLE_MICROS + symbols_micros(frame as u64, bits_per_symbol),
        )
    }
}

/// A PPDU that is being filled with data frames.
#[derive(Debug, Clone, Copy)]
pub(super) struct Ppdu {
    mcs: Mcs,
    pub(super) frames: usize,
    /// Its bytes as an A-MPDU.
    bytes: u64,
}

impl Ppdu {
    pub(super) fn new(mcs: Mcs) -> Self {
        Self {
            mcs,
            frames: 0,
            bytes: 0,
        }
    }

    /// The same with one more IP packet, if that fits. The first always does.
    pub(super) fn with(self, packet: DataSize) -> Option<Self> {
        let bytes =
            self.bytes.next_multiple_of(4) + DELIMITER_BYTES + MAC_OVERHEAD_BYTES + packet.bytes();
        let longer = Self {
            frames: self.frames + 1,
            bytes,
            ..self
        };
        (self.frames == 0 || bytes <= MAX_AMPDU_BYTES && longer.duration() <= MAX_PPDU)
            .then_some(longer)
    }

    pub(super) fn is_aggregate(self) -> bool {
        self.frames > 1
    }

    pub(super) fn duration(self) -> Duration {
        let bytes = if self.is_aggregate() {
            self.bytes
        } else {
            self.bytes.saturating_sub(DELIMITER_BYTES)
        };
        // HT-SIG, HT-STF, and one, two or four HT-LTFs.
        let preamble = LEGACY_PREAMBLE_MICROS + 8 + 4 + 4 * self.mcs.streams().next_power_of_two();
        Duration::from_micros(preamble + symbols_micros(bytes, self.mcs.bits_per_symbol()))
    }

    /// The time from its end to the end of its acknowledgment.
    pub(super) fn response(self) -> Duration {
        SIFS + self.mcs.control(if self.is_aggregate() {
            Control::BlockAck
        } else {
            Control::Ack
        })
    }
}
