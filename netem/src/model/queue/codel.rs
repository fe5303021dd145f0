//! CoDel (RFC 8289, section 5). A packet that allows it is marked and sent where it would be dropped.

use std::time::Duration;

use rtpbed_common::{DataSize, Timestamp};

use super::{Backlog, Context, Discipline, Fifo, Transit};
use crate::profile::{MTU, Timing};

#[derive(Debug)]
pub(super) struct Codel {
    pub(super) fifo: Fifo,
    timing: Timing,
    /// When the delay will have been above the target for a whole interval.
    first_above_time: Option<Timestamp>,
    drop_next: Timestamp,
    count: u32,
    last_count: u32,
    dropping: bool,
}

impl Codel {
    pub(super) fn new(timing: Timing) -> Self {
        Self {
            fifo: Fifo::default(),
            timing,
            first_above_time: None,
            drop_next: Timestamp::default(),
            count: 0,
            last_count: 0,
            dropping: false,
        }
    }

    /// The next packet to send. `elsewhere` waits for the same link in other queues.
    pub(super) fn next(&mut self, elsewhere: DataSize, link: &mut Context<'_>) -> Option<Transit> {
        let now = link.now;
        let (mut packet, droppable) = self.take(now, elsewhere)?;
        if droppable && !self.dropping {
            self.start_dropping(now);
            if link.mark(&mut packet) {
                return Some(packet);
            }
            link.discard(packet);
            return Some(self.take(now, elsewhere)?.0);
        }
        self.dropping &= droppable;
        while self.dropping && now >= self.drop_next {
            self.count = self.count.saturating_add(1);
            if link.mark(&mut packet) {
                self.drop_next += self.spacing();
                break;
            }
            link.discard(packet);
            (packet, self.dropping) = self.take(now, elsewhere)?;
            if self.dropping {
                self.drop_next += self.spacing();
            }
        }
        Some(packet)
    }

    /// Soon after an earlier spell of dropping, it resumes at the rate which that spell reached.
    fn start_dropping(&mut self, now: Timestamp) {
        let delta = self.count.saturating_sub(self.last_count);
        let recent = now - self.drop_next < self.timing.interval * 16;
        self.count = if delta > 1 && recent { delta } else { 1 };
        self.last_count = self.count;
        self.drop_next = now + self.spacing();
        self.dropping = true;
    }

    /// The control law: the time from one drop to the next.
    fn spacing(&self) -> Duration {
        self.timing.interval.div_f64(f64::from(self.count).sqrt())
    }

    /// The oldest packet, and whether the delay has been too high for long enough to drop it.
    fn take(&mut self, now: Timestamp, elsewhere: DataSize) -> Option<(Transit, bool)> {
        let Some((waited, packet)) = self.fifo.pop(now) else {
            (self.first_above_time, self.dropping) = (None, false);
            return None;
        };
        if waited < self.timing.target || self.fifo.backlog.bytes + elsewhere <= MTU {
            self.first_above_time = None;
            return Some((packet, false));
        }
        let deadline = now + self.timing.interval;
        Some((
            packet,
            now >= *self.first_above_time.get_or_insert(deadline),
        ))
    }
}

impl Discipline for Codel {
    fn enqueue(&mut self, packet: Transit, link: &mut Context<'_>) {
        self.fifo.offer(packet, link);
    }

    fn dequeue(&mut self, link: &mut Context<'_>) -> Option<Transit> {
        self.next(DataSize::ZERO, link)
    }

    fn packets(&self) -> Vec<&Transit> {
        self.fifo.iter().collect()
    }

    fn backlog(&self) -> Backlog {
        self.fifo.backlog
    }
}
