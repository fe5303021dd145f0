//! One line of the RTP log of RFC 8868, section 3.1.

use super::digits;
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
        digits::decimal(self.time.micros().max(0) as u64, 6, out);
        out.push(b'\t');
        digits::integer(self.payload_type.into(), out);
        out.push(b'\t');
        out.extend_from_slice(&self.ssrc.digits());
        out.push(b'\t');
        digits::integer(self.sequence.0.into(), out);
        out.push(b'\t');
        digits::integer(self.timestamp.0.into(), out);
        out.extend_from_slice(&[b'\t', b'0' + u8::from(self.marker), b'\t']);
        digits::integer(self.payload.bytes(), out);
        out.push(b'\n');
    }

    /// The line as a journal keeps it, with the precision of the file.
    pub(super) fn pack(&self) -> PackedLine {
        PackedLine {
            time: self.time.whole_micros(),
            payload_type: self.payload_type,
            ssrc: self.ssrc,
            sequence: self.sequence,
            timestamp: self.timestamp,
            marker: self.marker,
            payload_bytes: self.payload.bytes() as u32,
        }
    }
}

/// A [`LogLine`] in three quarters of the room. Logs are most of a run's memory.
#[derive(Debug, Clone, Copy)]
pub struct PackedLine {
    time: Timestamp,
    payload_type: u8,
    ssrc: Ssrc,
    sequence: Sequence,
    timestamp: RtpTime,
    marker: bool,
    payload_bytes: u32,
}

impl PackedLine {
    /// The line that it holds.
    #[inline]
    pub fn unpack(self) -> LogLine {
        LogLine {
            time: self.time,
            payload_type: self.payload_type,
            ssrc: self.ssrc,
            sequence: self.sequence,
            timestamp: self.timestamp,
            marker: self.marker,
            payload: DataSize::from_bytes(self.payload_bytes.into()),
        }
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
