//! What the sequence numbers of one log tell by themselves: repeats, reordering and gaps.

use std::collections::BTreeMap;
use std::time::Duration;

use rtpbed_common::Timestamp;

use crate::read::Packet;

const CYCLE: i64 = 1 << 16;
/// A step back by more than this, of a packet that is plainly newer, is a long step forward.
const MAX_MISORDER: i64 = 100;
/// A step this far beyond what the time explains may be a restart (RFC 3550, appendix A.1).
const MAX_DROPOUT: f64 = 3_000.0;
/// No late packet is this much older than the newest: ten minutes of video's clock.
const MAX_TICKS_BACK: i32 = 600 * 90_000;
/// How much faster than before a stream may have gone during a silence.
const MAX_SPEEDUP: f64 = 4.0;

/// How a packet stands to those before it in the same log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    /// It has the highest number so far.
    Newest,
    /// A higher number came first.
    Reordered,
    /// It has been seen before.
    Duplicate,
}

/// Packets in a row that are missing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Burst {
    /// When the first was sent or, with no sender's log, when the gap showed.
    pub(crate) time: Timestamp,
    pub(crate) length: u64,
}

/// The result of going through one log.
#[derive(Debug, Default)]
pub(super) struct Survey {
    /// One entry a packet.
    pub(super) order: Vec<Order>,
    /// The numbers between the lowest and the highest that never came, in order of time.
    pub(super) gaps: Vec<Burst>,
    /// Whether some gap is so long that its length was judged from the time it took.
    pub(super) estimated: bool,
    /// Whether the numbers jump, either way, by more than the time explains.
    pub(super) jumped: bool,
    /// Whether they went on from such a jump, which is then no gap.
    pub(super) restarted: bool,
}

/// Unwraps the numbers of `packets`, which are in order of time.
pub(super) fn survey(packets: &[Packet]) -> Survey {
    let mut survey = Survey::default();
    let Some(first) = packets.first() else {
        return survey;
    };
    // For each 16-bit number, the unwrapped number and the RTP timestamp that it last came with.
    // Where numbers only rise in small steps none can repeat, and the megabyte is spared.
    let rises = |pair: &[Packet]| {
        (1..=MAX_MISORDER).contains(&pair[1].sequence.0.wrapping_sub(pair[0].sequence.0).into())
    };
    let may_repeat = !packets.windows(2).all(rises);
    let mut seen = vec![(0i64, 0u32); if may_repeat { CYCLE as usize } else { 0 }];
    survey.order.reserve(packets.len());
    // Each gap's first number, the number after its last, and its time.
    let mut gaps: BTreeMap<i64, (i64, Timestamp)> = BTreeMap::new();
    // Numbers start a cycle up, so that none is zero, which stands for "not seen".
    let mut lowest = CYCLE + i64::from(first.sequence.0);
    let (mut highest, mut newest) = (lowest - 1, first);
    // What restarts have added to the numbers.
    let mut shift = 0;
    for (at, packet) in packets.iter().enumerate() {
        let mut index = packet.sequence.unwrap_near(highest - shift) + shift;
        if (index - highest).abs() > MAX_MISORDER || index <= highest && packet.time > newest.time {
            let silence = packet.time - newest.time;
            let so_far = (newest.time - first.time).as_secs_f64();
            let expected = (highest - lowest) as f64 / so_far * silence.as_secs_f64();
            let cycles = cycles_missed(index - highest, expected, packet, newest);
            index += cycles * CYCLE;
            let explained = MAX_DROPOUT + MAX_SPEEDUP * expected.max(0.0);
            let is_new_clock = index < highest - MAX_MISORDER
                && packet.timestamp.ticks_since(newest.timestamp) < -MAX_TICKS_BACK;
            let is_jump = (index - highest).abs() as f64 > explained || is_new_clock;
            // As in RFC 3550's appendix A.1, a second packet in sequence confirms a restart.
            if is_jump
                && packets
                    .get(at + 1)
                    .is_some_and(|next| next.sequence.0 == packet.sequence.0.wrapping_add(1))
            {
                (shift, index) = (shift + highest + 1 - index, highest + 1);
                survey.restarted = true;
            } else {
                survey.estimated |= cycles > 0;
                survey.jumped |= is_jump;
            }
        }
        let identity = (index, packet.timestamp.0);
        let before = seen
            .get_mut(usize::from(packet.sequence.0))
            .map(|last| std::mem::replace(last, identity));
        survey.order.push(if before == Some(identity) {
            Order::Duplicate
        } else if index > highest {
            if index > highest + 1 {
                gaps.insert(highest + 1, (index, packet.time));
            }
            (highest, newest) = (index, packet);
            Order::Newest
        } else {
            if index + 1 < lowest {
                gaps.insert(index + 1, (lowest, packet.time));
            }
            lowest = lowest.min(index);
            fill(&mut gaps, index);
            Order::Reordered
        });
    }
    let burst = |(start, (end, time)): (i64, (i64, Timestamp))| Burst {
        time,
        length: (end - start) as u64,
    };
    survey.gaps = gaps.into_iter().map(burst).collect();
    survey.gaps.sort_by_key(|gap| gap.time);
    survey
}

/// How many whole cycles to add to `step`, in a silence in which `expected` packets were due.
fn cycles_missed(step: i64, expected: f64, packet: &Packet, newest: &Packet) -> i64 {
    let ticks = packet.timestamp.ticks_since(newest.timestamp);
    if ticks < 0 || packet.time - newest.time < Duration::from_millis(100) {
        return 0;
    }
    let cycles = ((expected - step as f64) / CYCLE as f64).round();
    let error = (step as f64 + cycles * CYCLE as f64 - expected).abs();
    if (1.0..1e6).contains(&cycles) && error < expected / 4.0 {
        cycles as i64
    } else {
        i64::from(step < -MAX_MISORDER && ticks > 0)
    }
}

/// Takes `index` out of the gap that holds it.
fn fill(gaps: &mut BTreeMap<i64, (i64, Timestamp)>, index: i64) {
    let Some((&start, &(end, time))) = gaps.range(..=index).next_back() else {
        return;
    };
    if index < end {
        gaps.remove(&start);
        let parts = [(start, index), (index + 1, end)].into_iter();
        let parts = parts.filter(|(start, end)| start < end);
        gaps.extend(parts.map(|(start, end)| (start, (end, time))));
    }
}
