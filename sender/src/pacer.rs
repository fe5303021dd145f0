//! The queue between the encoder and the socket, drained at an even rate.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::{Bitrate, DataSize, Timestamp};

/// After a late wake-up the pacer makes up this much of its schedule, so that its mean rate holds but a long
/// stall is not followed by a long burst.
const MAX_CATCH_UP: Duration = Duration::from_millis(10);
/// With headroom the mean rate holds anyway, so it makes up no more than a timer's usual error. A burst of a
/// millisecond is enough to be marked by an L4S queue.
const MAX_CATCH_UP_WITH_HEADROOM: Duration = Duration::from_micros(200);
/// The minimum pacing rate over the target that counts as headroom.
const HEADROOM: f64 = 1.25;

/// A full window still lets a packet out this often, so that feedback that was lost cannot stop a flow for good.
const PROBE_INTERVAL: Duration = Duration::from_millis(200);

/// The half-life of what is remembered of the transport's hold-ups, and the maximum that one of them counts for.
const HOLDUP_MEMORY: Duration = Duration::from_secs(1);

/// How long the transport has lately kept packets waiting past their time, and how much it has taken.
#[derive(Debug, Default)]
struct Holdups {
    time: Duration,
    taken: DataSize,
    fades_at: Timestamp,
}

impl Holdups {
    fn on_sent(&mut self, now: Timestamp, size: DataSize) {
        if self.fades_at <= now {
            self.time /= 2;
            self.taken = DataSize::from_bytes(self.taken.bytes() / 2);
            self.fades_at = now + HOLDUP_MEMORY;
        }
        self.taken += size;
    }

    /// The time that they will add to the sending of `size`.
    fn expected(&self, size: DataSize) -> Duration {
        self.time
            .mul_f64(size.as_f64() / self.taken.as_f64().max(1.0))
    }
}

#[derive(Debug)]
pub(crate) struct Pacer {
    /// How many packets at the head of the queue are retransmissions.
    urgent: usize,
    /// Whether the controller's window is full.
    held: bool,
    /// Whether the transport below can take no packet.
    blocked: bool,
    holdups: Holdups,
    /// Each packet with the time at which it was ready.
    queue: VecDeque<(Timestamp, RtpPacket)>,
    queued: DataSize,
    rate: Bitrate,
    max_catch_up: Duration,
    /// When the last packet was due, and its size.
    last: (Timestamp, DataSize),
    /// When the rate was last set: a higher one does not make a packet due in the past.
    not_before: Timestamp,
}

impl Pacer {
    pub(crate) fn new(rate: Bitrate) -> Self {
        Self {
            urgent: 0,
            held: false,
            blocked: false,
            holdups: Holdups::default(),
            queue: VecDeque::new(),
            queued: DataSize::ZERO,
            rate,
            max_catch_up: MAX_CATCH_UP,
            last: Default::default(),
            not_before: Timestamp::default(),
        }
    }

    pub(crate) fn set_rate(&mut self, now: Timestamp, rate: Bitrate) {
        self.not_before = self.due().map_or(now, |due| due.min(now));
        self.rate = rate;
    }

    /// Learns the rate at which the queue is filled.
    pub(crate) fn set_target(&mut self, target: Bitrate) {
        self.max_catch_up = if self.rate >= target * HEADROOM {
            MAX_CATCH_UP_WITH_HEADROOM
        } else {
            MAX_CATCH_UP
        };
    }

    pub(crate) fn push(&mut self, ready: Timestamp, packet: RtpPacket) {
        self.queued += DataSize::of(&packet.payload);
        self.queue.push_back((ready, packet));
    }

    /// Queues a retransmission, ahead of all new media.
    pub(crate) fn push_urgent(&mut self, now: Timestamp, packet: RtpPacket) {
        self.queued += DataSize::of(&packet.payload);
        self.queue.insert(self.urgent, (now, packet));
        self.urgent += 1;
    }

    pub(crate) fn set_held(&mut self, now: Timestamp, held: bool) {
        // Time spent behind a full window earns no credit, or its opening would release a burst.
        if std::mem::replace(&mut self.held, held) && !held {
            self.not_before = now;
        }
    }

    pub(crate) fn set_blocked(&mut self, now: Timestamp, blocked: bool) {
        if std::mem::replace(&mut self.blocked, blocked) && !blocked {
            self.holdups.time += (now - self.due().unwrap_or(now)).min(HOLDUP_MEMORY);
            self.not_before = now;
        }
    }

    pub(crate) fn clear(&mut self) {
        self.queue.clear();
        (self.urgent, self.queued) = (0, DataSize::ZERO);
    }

    /// How long the oldest new media has waited.
    pub(crate) fn age(&self, now: Timestamp) -> Duration {
        self.queue
            .get(self.urgent)
            .map_or(Duration::ZERO, |(ready, _)| now - *ready)
    }

    /// The payload that is waiting.
    pub(crate) fn queued(&self) -> DataSize {
        self.queued
    }

    /// The time that it will take to send, at the pacing rate or what the transport lets through.
    pub(crate) fn backlog(&self) -> Duration {
        (self.queued / self.rate).saturating_add(self.holdups.expected(self.queued))
    }

    pub(crate) fn next_deadline(&self) -> Option<Timestamp> {
        self.due().filter(|_| !self.blocked)
    }

    /// When the next packet is due, if the transport can take it.
    fn due(&self) -> Option<Timestamp> {
        let (ready, _) = self.queue.front()?;
        let (last_due, last_size) = self.last;
        // The gap follows from the present rate, not the last packet's, so that a new rate takes effect at once.
        let gap = (last_size / self.rate).max(if self.held {
            PROBE_INTERVAL
        } else {
            Duration::ZERO
        });
        Some((last_due + gap).max(*ready).max(self.not_before))
    }

    /// The next packet, if it is due, and since when.
    pub(crate) fn poll(&mut self, now: Timestamp) -> Option<(Timestamp, RtpPacket)> {
        let due = self.next_deadline().filter(|due| *due <= now)?;
        let (_, packet) = self.queue.pop_front()?;
        let size = DataSize::of(&packet.payload);
        self.queued -= size;
        self.urgent = self.urgent.saturating_sub(1);
        // Counting from when it was due, not from now, keeps late wake-ups from lowering the rate.
        self.last = (due.max(now - self.max_catch_up), size);

        self.holdups.on_sent(now, size);
        Some((due, packet))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn us(micros: i64) -> Timestamp {
        Timestamp::from_micros(1_000_000 + micros)
    }

    /// 1,000-byte packets at 20 Mbit/s, so 400 µs apart.
    fn pacer(packets: usize) -> Pacer {
        let mut pacer = Pacer::new(Bitrate::from_mbps(20.0));
        let packet = RtpPacket {
            payload: vec![0; 1_000].into(),
            ..Default::default()
        };
        (0..packets).for_each(|_| pacer.push(us(0), packet.clone()));
        pacer
    }

    #[test]
    fn late_wake_ups_do_not_slow_the_rate() {
        let mut pacer = pacer(100);
        for index in 0..100 {
            assert_eq!(pacer.next_deadline(), Some(us(index * 400)));
            assert!(pacer.poll(us(index * 400 - 1)).is_none());
            assert_eq!(pacer.poll(us(index * 400 + 30)).unwrap().0, us(index * 400));
        }

        assert_eq!(
            (pacer.queued(), pacer.next_deadline()),
            (DataSize::ZERO, None)
        );
    }

    #[test]
    fn a_stall_is_followed_by_a_bounded_burst() {
        let mut pacer = pacer(1_000);
        let burst = Vec::from_iter(std::iter::from_fn(|| pacer.poll(us(300_000))));
        assert_eq!((burst.len(), burst[0].0), (26, us(0)));
        pacer.set_target(Bitrate::from_mbps(10.0));
        assert_eq!(std::iter::from_fn(|| pacer.poll(us(600_000))).count(), 1);
    }

    #[test]
    fn a_full_window_holds_all_but_a_probe_and_retransmissions_go_first() {
        let mut pacer = pacer(3);
        pacer.poll(us(0));
        pacer.set_held(us(0), true);
        assert_eq!(pacer.next_deadline(), Some(us(200_000)));
        pacer.push_urgent(
            us(500),
            RtpPacket {
                marker: true,
                ..Default::default()
            },
        );
        pacer.set_held(us(900), false);
        assert_eq!(
            (pacer.next_deadline(), pacer.age(us(900))),
            (Some(us(900)), Duration::from_micros(900))
        );
        assert!(pacer.poll(us(900)).unwrap().1.marker);
    }

    #[test]
    fn a_new_rate_applies_to_the_present_gap() {
        let mut pacer = pacer(3);
        pacer.poll(us(0));
        pacer.set_rate(us(100), Bitrate::from_mbps(10.0));
        assert_eq!(pacer.next_deadline(), Some(us(800)));
        pacer.set_rate(us(300), Bitrate::from_mbps(40.0));
        assert_eq!(pacer.next_deadline(), Some(us(300)));
    }
}
