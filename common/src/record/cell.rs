//! The text of a table's cells. It is what `csv` and serde would write, in a fifth of their time.

use std::borrow::Cow;

use super::tables::PacketKind;
use super::{Direction, digits};
use crate::settings::Value;
use crate::wire::{RtpTime, Sequence, Ssrc};
use crate::{Bitrate, DataSize, Timestamp};

/// A field of a table's row.
pub(crate) trait Cell {
    /// Appends its text.
    fn write(&self, out: &mut Vec<u8>);
}

macro_rules! cells {
    ($($type:ty => |$value:ident, $out:ident| $write:expr;)*) => {$(
        impl Cell for $type {
            #[inline]
            fn write(&self, $out: &mut Vec<u8>) {
                let $value = self;
                $write
            }
        }
    )*};
}

cells! {
    u8 => |number, out| digits::integer((*number).into(), out);
    u32 => |number, out| digits::integer((*number).into(), out);
    u64 => |number, out| digits::integer(*number, out);
    usize => |number, out| digits::integer(*number as u64, out);
    i32 => |number, out| digits::signed((*number).into(), out);
    f64 => |number, out| out.extend_from_slice(ryu::Buffer::new().format(*number).as_bytes());
    bool => |truth, out| out.push(b'0' + u8::from(*truth));
    String => |text, out| quoted(text, out);
    Cow<'static, str> => |text, out| quoted(text, out);
    Ssrc => |ssrc, out| out.extend_from_slice(&ssrc.digits());
    Sequence => |sequence, out| digits::integer(sequence.0.into(), out);
    RtpTime => |time, out| time.0.write(out);
    DataSize => |size, out| size.bytes().write(out);
    Bitrate => |rate, out| f64::from(*rate).write(out);
    Direction => |direction, out| direction.show().write(out);
    PacketKind => |kind, out| kind.show().write(out);
    Timestamp => |time, out| match time.micros() {
        // Here a float is finer than a microsecond, so its shortest form has the same digits.
        micros @ 1_000_000..4_000_000_000_000_000 => digits::decimal(micros as u64, 1, out),
        micros => (micros as f64 / 1e6).write(out),
    };
}

impl<T: Cell> Cell for Option<T> {
    fn write(&self, out: &mut Vec<u8>) {
        if let Some(value) = self {
            value.write(out);
        }
    }
}

/// Appends `text`, in quotes if it needs them (RFC 4180).
fn quoted(text: &str, out: &mut Vec<u8>) {
    match text
        .bytes()
        .any(|byte| matches!(byte, b',' | b'"' | b'\r' | b'\n'))
    {
        true => out.extend_from_slice(format!("\"{}\"", text.replace('"', "\"\"")).as_bytes()),
        false => out.extend_from_slice(text.as_bytes()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::Table;
    use crate::record::tables::{Event, LinkAccount, LinkSample, ReceiverReport, SentFrame};
    use proptest::prelude::*;

    fn assert_as_serde<T: Table>(row: &T) {
        let (mut ours, mut theirs) = (format!("{}\n", T::HEADER).into_bytes(), Vec::new());
        row.write(&mut ours);
        csv::Writer::from_writer(&mut theirs)
            .serialize(row)
            .unwrap();
        assert_eq!(String::from_utf8(ours), String::from_utf8(theirs));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn rows_are_what_the_csv_crate_writes(
            nanos in 0..i64::MAX, shift in 0..40u32, count: u32, number: f64, key: bool, text in "[a ,;\"\r\n]{0,4}",
        ) {
            let (time, bytes) = (Timestamp::from_nanos(nanos >> shift), DataSize::from_bytes(count.into()));
            let (direction, total) = (Direction::Backward, u64::from(count));
            assert_as_serde(&Event::new(Timestamp::from_secs(count.into()), "note", text));
            assert_as_serde(&SentFrame { time, ssrc: Ssrc(count), rtp_timestamp: RtpTime(count), bytes, packets: shift, key });
            assert_as_serde(&ReceiverReport {
                time, rtt_ms: key.then_some(number), fraction_lost: 0.5, packets_lost: count as i32, jitter_ms: number,
            });
            assert_as_serde(&LinkSample {
                time, hop: 1, direction, capacity_bps: key.then_some(Bitrate::from_bps(number)), queue_bytes: bytes,
                queue_packets: 0, sent_bytes: bytes, sent_packets: total, queue_drops: 1, random_losses: 2, marks: 3,
                delivered_bytes: Some(bytes),
            });
            assert_as_serde(&LinkAccount {
                time, flow: 1, hop: 0, direction, kind: PacketKind::Duplicate, entered: total, queue_drops: 1,
                random_losses: 2, in_flight: 3, delivered: 4, delivered_bytes: bytes,
            });
        }
    }
}
