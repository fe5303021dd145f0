//! What the controllers' tests share.

use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::{Bitrate, DataSize, Timestamp};

use super::{Arrival, Context, Fate, Feedback, PacketResult, Setup};
use crate::source::RateRange;

pub(super) const RTT: Duration = Duration::from_millis(100);
pub(super) const PACKET: DataSize = DataSize::from_bytes(1_000);

pub(super) const SETUP: Setup = Setup {
    source_drains: false,
    has_screen: false,
    audio: (0.0, Bitrate::ZERO),
    overhead: DataSize::from_bytes(40),
    max_payload: PACKET,
    ecn: Ecn::NotEct,
    feedback_interval: None,
    virtual_time: true,
    range: RateRange::DEFAULT,
    start_rate: RateRange::DEFAULT.min,
    fps: 30.0,
    priority: 1.0,
    pacing_factor: 1.5,
};

/// A flow that may go up to 100 Mbit/s.
pub(super) const WIDE: Setup = Setup {
    range: RateRange {
        max: Bitrate::from_mbps(100.0),
        ..RateRange::DEFAULT
    },
    ..SETUP
};

pub(super) fn ms(millis: u64) -> Timestamp {
    Timestamp::from_micros(millis as i64 * 1_000)
}

/// An empty queue and a round trip of 100 ms.
pub(super) fn context(now: Timestamp) -> Context {
    Context {
        now,
        queued: DataSize::ZERO,
        queue_age: Duration::ZERO,
        in_flight: DataSize::ZERO,
        rtt: Some(RTT),
    }
}

/// Feedback on the packets `numbers`, sent 10 ms apart, with when it comes.
///
/// `fate` gives each packet's queuing delay in milliseconds and its ECN bits, or `None` to lose it.
pub(super) fn feedback(
    numbers: std::ops::Range<u64>,
    fate: impl Fn(u64) -> Option<(u64, Ecn)>,
) -> (Feedback, Context) {
    let result = |number| {
        let fate = fate(number).map_or(Fate::Lost, |(queuing, ecn)| {
            Fate::Arrived(Arrival {
                time: Some(ms(number * 10 + 50 + queuing)),
                ecn,
            })
        });
        PacketResult::new(number, ms(number * 10), PACKET, fate)
    };
    let queuing = numbers
        .clone()
        .rev()
        .find_map(&fate)
        .map_or(0, |(queuing, _)| queuing);
    let (reported, now) = (
        ms(numbers.end * 10 + 45 + queuing),
        ms(numbers.end * 10 + 95),
    );
    (
        Feedback {
            packets: numbers.map(result).collect(),
            reported,
            rtt: Some(RTT),
        },
        context(now),
    )
}

#[track_caller]
pub(super) fn assert_near(found: f64, expected: f64) {
    assert!(
        (found / expected - 1.0).abs() < 1e-4,
        "{found} is not {expected}"
    );
}
