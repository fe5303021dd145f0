//! Several datagrams in one system call (GSO and GRO), for flows too fast to have a call each.
//!
//! A batch gives up the spacing of its packets, and they share one arrival time. So only a flow whose packets are
//! microseconds apart anyway is batched.

use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::Datagram;

/// The longest time from a batch's first packet to its last.
const MAX_SPAN: Duration = Duration::from_micros(250);
/// The minimum time between two batches. With the time to wake, it stays within that span.
pub const GATHER: Duration = Duration::from_micros(100);
/// The kernel's limits on what it cuts into segments.
const MAX_SEGMENTS: usize = 64;
const MAX_BYTES: usize = 65_000;
/// A flow is batched while each of these intervals holds this many packets, which is 50,000 a second.
/// The interval is long enough that a large frame of a slow flow does not count.
const INTERVAL: Duration = Duration::from_millis(20);
const MIN_PACKETS: u32 = 1_000;

/// Tells whether packets come fast enough to be batched.
#[derive(Debug, Default)]
pub struct BatchTrigger {
    since: Timestamp,
    packets: u32,
    /// The last time at which an interval had enough packets.
    fast_at: Option<Timestamp>,
}

impl BatchTrigger {
    /// Counts a packet.
    pub fn count(&mut self, now: Timestamp) {
        if now - self.since > INTERVAL {
            (self.since, self.packets) = (now, 0);
        }
        self.packets = self.packets.saturating_add(1);
        if self.packets >= MIN_PACKETS {
            self.fast_at = Some(now);
        }
    }

    /// Whether the flow is fast enough to batch, allowing for the silence between its frames.
    pub fn should_batch(&self, now: Timestamp) -> bool {
        self.fast_at.is_some_and(|at| now - at <= INTERVAL * 5)
    }
}

/// Datagrams that the kernel can cut from one buffer: alike, and of one size, but for a shorter last one.
#[derive(Debug, Default)]
pub(super) struct Batch {
    datagrams: Vec<Datagram>,
    began: Timestamp,
}

impl Batch {
    /// Whether `next`, which fell due at `now`, may join.
    pub(super) fn accepts(&self, next: &Datagram, now: Timestamp) -> bool {
        let Some((first, last)) = self.datagrams.first().zip(self.datagrams.last()) else {
            return true;
        };
        let size = first.payload.len();
        (next.peer, next.ecn) == (first.peer, first.ecn)
            && last.payload.len() == size
            && (1..=size).contains(&next.payload.len())
            && now - self.began <= MAX_SPAN
    }

    pub(super) fn push(&mut self, datagram: Datagram, now: Timestamp) {
        if self.datagrams.is_empty() {
            self.began = now;
        }
        self.datagrams.push(datagram);
    }

    pub(super) fn is_full(&self) -> bool {
        let size = self
            .datagrams
            .first()
            .map_or(0, |first| first.payload.len());
        self.datagrams.len() == MAX_SEGMENTS || (self.datagrams.len() + 1) * size > MAX_BYTES
    }

    pub(super) fn datagrams(&self) -> &[Datagram] {
        &self.datagrams
    }

    pub(super) fn clear(&mut self) {
        self.datagrams.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn us(micros: i64) -> Timestamp {
        Timestamp::from_micros(1_000_000 + micros)
    }

    fn datagram(size: usize) -> Datagram {
        Datagram::plain(([127, 0, 0, 1], 5004).into(), vec![0; size].into())
    }

    #[test]
    fn only_a_sustained_high_rate_is_batched() {
        let after = |packets: i64, gap: i64| {
            let mut trigger = BatchTrigger::default();
            (0..packets).for_each(|index| trigger.count(us(index * gap)));
            [0, 200_000].map(|pause| trigger.should_batch(us(packets * gap + pause)))
        };
        // 400 Mbit/s; a key frame of 1 MB, back to back; 1 Gbit/s.
        assert_eq!(after(100_000, 24), [false, false]);
        assert_eq!(after(850, 1), [false, false]);
        assert_eq!(after(100_000, 10), [true, false]);
    }

    #[test]
    fn a_batch_ends_with_its_span_or_a_shorter_datagram() {
        let mut batch = Batch::default();
        batch.push(datagram(1_200), us(0));
        assert!(batch.accepts(&datagram(1_200), us(250)));
        assert!(!batch.accepts(&datagram(1_200), us(251)));
        assert!(!batch.accepts(&datagram(1_201), us(1)));
        batch.push(datagram(1_199), us(1));
        assert!(!batch.accepts(&datagram(1_199), us(2)));
    }
}
