//! The FEC decoder, given a stream with losses, and repair packets that are true, damaged or made up.
#![no_main]

use arbitrary::{Arbitrary, Unstructured};
use rtpbed_common::wire::flexfec::{Coverage, Parity};
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::{Sequence, Ssrc};
use rtpbed_fuzz::steps;
use rtpbed_receiver::Recovery;

const MEDIA: Ssrc = Ssrc(7);
const MAX_HELD_BYTES: u64 = 8 << 20;

#[derive(Debug, Arbitrary)]
enum Step {
    /// So many packets arrive, after so many that are lost.
    Sources(u8, u8),
    /// A repair packet that begins so far back, with L and D, and with one byte changed if that is given.
    Repair(u8, u8, u8, Option<(u8, u8)>),
    Junk(Vec<u8>, u16),
}

/// Each packet follows from its number, so that what is rebuilt can be checked.
fn source(number: u16) -> RtpPacket {
    let payload = vec![number as u8; usize::from(number % 61)].into();
    RtpPacket {
        payload_type: 96,
        ssrc: MEDIA,
        sequence: Sequence(number),
        payload,
        ..RtpPacket::default()
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut recovery, mut next, mut is_honest) = (Recovery::new(MEDIA), 65_000u16, true);
    let repair = |payload: Vec<u8>| RtpPacket {
        csrc: Some(MEDIA),
        payload: payload.into(),
        ..RtpPacket::default()
    };
    for step in steps(Unstructured::new(data)) {
        let rebuilt = match step {
            Step::Sources(count, lost) => {
                let first = next.wrapping_add((lost % 8).into());
                next = first.wrapping_add(count.into());
                let packets = (0..count).map(|place| source(first.wrapping_add(place.into())));
                packets
                    .flat_map(|packet| recovery.on_source(&packet, packet.to_bytes()))
                    .collect()
            }
            Step::Repair(back, columns, rows, damage) => {
                let coverage = Coverage {
                    base: Sequence(next.wrapping_sub(back.into())),
                    columns,
                    rows,
                };
                let mut parity = Parity::default();
                coverage.offsets().for_each(|offset| {
                    parity.add(&source(coverage.base.0.wrapping_add(offset as u16)).to_bytes())
                });
                let mut payload = parity.to_payload(coverage).to_vec();
                if let Some((byte, change)) = damage
                    .and_then(|(at, change)| Some((payload.get_mut(usize::from(at))?, change)))
                {
                    (*byte, is_honest) = (*byte ^ change, false);
                }
                recovery.on_repair(&repair(payload))
            }
            Step::Junk(mut payload, more) => {
                payload.resize(payload.len() + usize::from(more), 0);
                is_honest = false;
                recovery.on_repair(&repair(payload))
            }
        };
        for packet in rebuilt {
            assert!(!is_honest || packet == source(packet.sequence.0));
            // Whatever it is given, it rebuilds nothing from beyond the next packet.
            assert!(packet.sequence.0.wrapping_sub(next) as i16 <= 0);
        }
        assert!(recovery.size().bytes() <= MAX_HELD_BYTES);
    }
});
