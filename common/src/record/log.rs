//! One line of the RTP log of RFC 8868, section 3.1.

use crate::wire::rtp::RtpPacket;
use crate::wire::{RtpTime, Sequence, Ssrc};
use crate::{DataSize, Timestamp};

/// One packet, as it was sent or received.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LogLine {
    /// When it left or arrived.
    pub time: Timestamp,
    /// Its payload type.
    pub payload_type: u8,
    /// Its stream.
    pub ssrc: Ssrc,
    /// Its sequence number.
    pub sequence: Sequence,
    /// Its RTP timestamp.
    pub timestamp: RtpTime,
    /// Its marker bit.
    pub marker: bool,
    /// Its payload, without RTP header, extensions or padding.
    pub payload: DataSize,
}

impl LogLine {
    /// The line for `packet` at `time`.
    pub fn new(time: Timestamp, packet: &RtpPacket) -> Self {
        Self {
            time,
            payload_type: packet.payload_type,
            ssrc: packet.ssrc,
            sequence: packet.sequence,
            timestamp: packet.timestamp,
            marker: packet.marker,
            payload: DataSize::of(&packet.payload),
        }
    }

    /// Appends the seven fields, with tabs between and LF after.
    pub fn write(&self, out: &mut Vec<u8>) {
        let micros = self.time.micros().max(0) as u64;
        let mut line = Backwards {
            bytes: [0; MAX_LENGTH],
            start: MAX_LENGTH,
        };
        line.number(self.payload.bytes(), 1, b'\n');
        line.number(self.marker.into(), 1, b'\t');
        line.number(self.timestamp.0.into(), 1, b'\t');
        line.number(self.sequence.0.into(), 1, b'\t');
        line.byte(b'\t');
        self.ssrc
            .digits()
            .into_iter()
            .rev()
            .for_each(|digit| line.byte(digit));
        line.number(self.payload_type.into(), 1, b'\t');
        line.number(micros % 1_000_000, 6, b'\t');
        line.number(micros / 1_000_000, 1, b'.');
        out.extend_from_slice(&line.bytes[line.start..]);
    }
}

/// The length of a line in which every field has its largest value.
const MAX_LENGTH: usize = 71;

/// A line that is put together from its end, so that the log is written to only once.
struct Backwards {
    bytes: [u8; MAX_LENGTH],
    start: usize,
}

impl Backwards {
    fn byte(&mut self, byte: u8) {
        self.start -= 1;
        self.bytes[self.start] = byte;
    }

    /// Puts at least `width` digits of `number`, and then `after`, in front.
    fn number(&mut self, mut number: u64, width: usize, after: u8) {
        self.byte(after);
        let end = self.start;
        while number > 0 || end - self.start < width {
            self.byte(b'0' + (number % 10) as u8);
            number /= 10;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_line_fits() {
        let line = LogLine {
            time: Timestamp::NEVER,
            payload_type: u8::MAX,
            ssrc: Ssrc(u32::MAX),
            sequence: Sequence(u16::MAX),
            timestamp: RtpTime(u32::MAX),
            marker: true,
            payload: DataSize::from_bytes(u64::MAX),
        };
        let mut out = Vec::new();
        line.write(&mut out);
        assert_eq!(out.len(), MAX_LENGTH);
    }

    #[test]
    fn has_seven_fields_with_leading_zeros_kept() {
        let line = LogLine {
            time: Timestamp::from_micros(1_389_021_898_006_060),
            payload_type: 96,
            ssrc: Ssrc(0x00ab_0e4a),
            sequence: Sequence(65_535),
            timestamp: RtpTime(u32::MAX),
            marker: true,
            payload: DataSize::from_bytes(67),
        };
        let mut out = Vec::new();
        line.write(&mut out);
        assert_eq!(
            out,
            b"1389021898.006060\t96\t00ab0e4a\t65535\t4294967295\t1\t67\n"
        );
    }
}
