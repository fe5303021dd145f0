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
        let mut digits = itoa::Buffer::new();
        let mut number = |out: &mut Vec<u8>, number: u64, end: u8| {
            out.extend_from_slice(digits.format(number).as_bytes());
            out.push(end);
        };
        let micros = self.time.micros().max(0) as u64;
        number(out, micros / 1_000_000, b'.');
        // The leading 1 keeps the zeros after it.
        out.extend_from_slice(
            &itoa::Buffer::new()
                .format(1_000_000 + micros % 1_000_000)
                .as_bytes()[1..],
        );
        out.push(b'\t');
        number(out, self.payload_type.into(), b'\t');
        out.extend_from_slice(&self.ssrc.digits());
        out.push(b'\t');
        number(out, self.sequence.0.into(), b'\t');
        number(out, self.timestamp.0.into(), b'\t');
        number(out, self.marker.into(), b'\t');
        number(out, self.payload.bytes(), b'\n');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
