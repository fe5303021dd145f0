//! Frames whose every packet came after its gap had been given up. They are of no use, but they did arrive.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::record::Journal;
use rtpbed_common::record::tables::ReceivedFrame;
use rtpbed_common::wire::RtpTime;

/// How long a gap is remembered: longer than any wait for reordering or repair that can be set.
const MEMORY: Duration = Duration::from_secs(15);
/// Bounds on what a hostile sender can make the receiver hold.
const MAX_GAPS: usize = 4_096;
const MAX_PACKETS: usize = 16_384;

#[derive(Debug)]
struct Gap {
    since: Timestamp,
    missing: Range<i64>,
    /// The frames on either side, which have rows of their own.
    neighbours: [Option<RtpTime>; 2],
}

#[derive(Debug, Default)]
pub(crate) struct LateFrames {
    gaps: VecDeque<Gap>,
    /// Each late packet as a frame by itself, by extended sequence number.
    packets: BTreeMap<i64, ReceivedFrame>,
}

impl LateFrames {
    /// Notes that the packets `missing` are no longer waited for.
    pub(crate) fn on_gap(
        &mut self,
        since: Timestamp,
        missing: Range<i64>,
        neighbours: [Option<RtpTime>; 2],
    ) {
        self.gaps.push_back(Gap {
            since,
            missing,
            neighbours,
        });
    }

    /// Takes a packet from before the one that is next in order.
    pub(crate) fn on_packet(&mut self, index: i64, packet: ReceivedFrame) {
        let at = self.gaps.partition_point(|gap| gap.missing.end <= index);
        let has_no_row = |gap: &Gap| {
            gap.missing.contains(&index) && !gap.neighbours.contains(&Some(packet.rtp_timestamp))
        };
        if self.gaps.get(at).is_some_and(has_no_row) && self.packets.len() < MAX_PACKETS {
            self.packets.entry(index).or_insert(packet);
        }
    }

    /// Forgets the gaps that are too old at `now`, and records the frames that arrived in them as incomplete.
    pub(crate) fn expire(&mut self, now: Timestamp, journal: &mut Journal) {
        while let Some(gap) = self.gaps.front()
            && (gap.since + MEMORY <= now || self.gaps.len() > MAX_GAPS)
        {
            let arrived = self.packets.extract_if(gap.missing.clone(), |_, _| true);
            let arrived: Vec<_> = arrived.map(|(_, packet)| packet).collect();
            for packets in arrived.chunk_by(|a, b| a.rtp_timestamp == b.rtp_timestamp) {
                let mut frame = packets[0].clone();
                for packet in &packets[1..] {
                    frame.time = frame.time.max(packet.time);
                    frame.bytes += packet.bytes;
                    frame.packets += 1;
                    frame.key |= packet.key;
                }
                journal.row(&frame);
            }
            self.gaps.pop_front();
        }
    }
}
