//! When a link can send, and how long a packet takes. Times count from the start of the run.

use std::time::Duration;

use rtpbed_common::trace::OPPORTUNITY;
use rtpbed_common::{Bitrate, DataSize, Schedule};

use super::Sent;
use crate::profile::{Capacity, Profile};

#[derive(Debug)]
pub(super) struct Transmitter {
    capacity: Capacity,
    /// The place in its trace at which the run starts.
    offset: Duration,
    /// The first delivery opportunity that has not been taken.
    next: u64,
    /// What is left of the last opportunity, which only lasts for the instant `left_at`.
    left: DataSize,
    left_at: Duration,
}

impl Transmitter {
    pub(super) fn new(profile: &Profile) -> Self {
        Self {
            capacity: profile.capacity.clone(),
            offset: profile
                .capacity
                .period()
                .map_or(Duration::ZERO, |_| profile.offset()),
            next: 0,
            left: DataSize::ZERO,
            left_at: Duration::ZERO,
        }
    }

    pub(super) fn mean_rate(&self, from: Duration, to: Duration) -> Option<Bitrate> {
        self.capacity.mean(from + self.offset, to + self.offset)
    }

    /// The rate that sizes a queue given in time. An outage keeps the size from before it.
    pub(super) fn nominal_rate(&self, time: Duration) -> Bitrate {
        match &self.capacity {
            Capacity::Unlimited | Capacity::Wifi(_) => Bitrate::from_bps(f64::INFINITY),
            Capacity::Trace(trace) => trace.mean_rate(),
            Capacity::Opportunities(trace) => trace.mean_rate(),
            Capacity::Rate(schedule) => {
                let steps = schedule.steps();
                let (past, future) = steps.split_at(steps.partition_point(|step| step.0 <= time));
                // A rate of zero would give a queue with no room, so take the last positive rate, or else the next.
                let mut rates = past.iter().rev().chain(future).map(|step| step.1);
                rates.find(|rate| rate.bps() > 0.0).unwrap_or_default()
            }
        }
    }

    /// The first moment from `time` at which a packet can start; `Duration::MAX` if there is none.
    pub(super) fn ready(&mut self, mut time: Duration) -> Duration {
        match &self.capacity {
            Capacity::Unlimited | Capacity::Wifi(_) => time,
            Capacity::Rate(schedule) => {
                while time < Duration::MAX && schedule.at(time) == Bitrate::ZERO {
                    time = schedule.next_change(time).unwrap_or(Duration::MAX);
                }
                time
            }
            Capacity::Trace(trace) => trace.next_open(time + self.offset).0 - self.offset,
            Capacity::Opportunities(_) if self.left_at == time && self.left.bytes() > 0 => time,
            Capacity::Opportunities(trace) => {
                // As in Mahimahi, an opportunity that finds the queue empty is lost: an idle link saves up no credit.
                self.left = DataSize::ZERO;
                if trace.time_of(self.next) < time + self.offset {
                    self.next = trace.first_from(time + self.offset);
                }
                trace.time_of(self.next) - self.offset
            }
        }
    }

    /// Sends `size` from `begins`, a time that [`Transmitter::ready`] gave.
    pub(super) fn send(&mut self, begins: Duration, size: DataSize) -> Sent {
        let (ends, serial) = match &self.capacity {
            Capacity::Unlimited | Capacity::Wifi(_) => (begins, Duration::ZERO),
            Capacity::Rate(schedule) => send_across_steps(schedule, begins, size),
            Capacity::Trace(trace) => {
                let ends = trace.finish(begins + self.offset, size) - self.offset;
                (
                    ends,
                    (ends - begins).min(size / trace.next_open(ends + self.offset).1),
                )
            }
            Capacity::Opportunities(trace) => {
                while self.left < size {
                    self.left += OPPORTUNITY;
                    self.left_at = trace.time_of(self.next) - self.offset;
                    self.next += 1;
                }
                self.left -= size;
                (self.left_at, Duration::ZERO)
            }
        };
        Sent {
            begins,
            ends,
            serial,
        }
    }
}

/// When the packet ends, and its serialization time.
fn send_across_steps(
    schedule: &Schedule<Bitrate>,
    begins: Duration,
    size: DataSize,
) -> (Duration, Duration) {
    let (mut time, mut left) = (begins, size);
    loop {
        let rate = schedule.at(time);
        let ends = time.saturating_add(left / rate);
        match schedule.next_change(time) {
            Some(change) if change < ends => {
                left -= rate * (change - time);
                time = change;
            }
            _ if time == begins => return (ends, ends - begins),
            _ => return (ends, (ends - begins).min(size / rate)),
        }
    }
}
