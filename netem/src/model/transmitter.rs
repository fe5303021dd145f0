//! When a link can send, and how long a packet takes. Times count from the start of the run.

use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::{Bitrate, DataSize, Schedule};

use crate::profile::{Capacity, CapacityTrace, MTU};

/// A packet that has been put on the wire.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sent {
    /// When its last bit leaves.
    pub(super) ends: Duration,
    /// Its serialization time, without any outage in the middle. A trace has none.
    pub(super) serial: Duration,
}

#[derive(Debug)]
pub(super) enum Transmitter {
    Unlimited,
    Rate(Schedule<Bitrate>),
    Trace {
        trace: Arc<CapacityTrace>,
        /// The first delivery opportunity that has not been taken.
        next: u64,
        /// What is left of the last opportunity, which only lasts for the instant `left_at`.
        left: DataSize,
        left_at: Duration,
    },
}

impl Transmitter {
    pub(super) fn new(capacity: &Capacity) -> Self {
        match capacity {
            Capacity::Unlimited => Self::Unlimited,
            Capacity::Rate(rate) => Self::Rate(rate.clone()),
            Capacity::Trace(trace) => Self::Trace {
                trace: Arc::clone(trace),
                next: 0,
                left: DataSize::ZERO,
                left_at: Duration::ZERO,
            },
        }
    }

    /// The rate that sizes a queue given in time. An outage keeps the size from before it.
    pub(super) fn nominal_rate(&self, time: Duration) -> Bitrate {
        match self {
            Self::Unlimited => Bitrate::from_bps(f64::INFINITY),
            Self::Trace { trace, .. } => trace.mean_rate(),
            Self::Rate(schedule) => {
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
        match self {
            Self::Unlimited => time,
            Self::Rate(schedule) => {
                while time < Duration::MAX && schedule.at(time) == Bitrate::ZERO {
                    time = schedule.next_change(time).unwrap_or(Duration::MAX);
                }
                time
            }
            Self::Trace { left, left_at, .. } if *left_at == time && left.bytes() > 0 => time,
            Self::Trace {
                trace, next, left, ..
            } => {
                // As in Mahimahi, an opportunity that finds the queue empty is lost: an idle link saves up no credit.
                *left = DataSize::ZERO;
                if trace.time_of(*next) < time {
                    *next = trace.first_from(time);
                }
                trace.time_of(*next)
            }
        }
    }

    /// Sends `size` from `begins`, a time that [`Transmitter::ready`] gave.
    pub(super) fn send(&mut self, begins: Duration, size: DataSize) -> Sent {
        let serial = Duration::ZERO;
        match self {
            Self::Unlimited => Sent {
                ends: begins,
                serial,
            },
            Self::Rate(schedule) => send_across_steps(schedule, begins, size),
            Self::Trace {
                trace,
                next,
                left,
                left_at,
            } => {
                while *left < size {
                    *left += MTU;
                    *left_at = trace.time_of(*next);
                    *next += 1;
                }
                *left -= size;
                Sent {
                    ends: *left_at,
                    serial,
                }
            }
        }
    }
}

fn send_across_steps(schedule: &Schedule<Bitrate>, begins: Duration, size: DataSize) -> Sent {
    let (mut time, mut left) = (begins, size);
    loop {
        let rate = schedule.at(time);
        let ends = time.saturating_add(left / rate);
        match schedule.next_change(time) {
            Some(change) if change < ends => {
                left -= rate * (change - time);
                time = change;
            }
            _ if time == begins => {
                return Sent {
                    ends,
                    serial: ends - begins,
                };
            }
            _ => {
                return Sent {
                    ends,
                    serial: (ends - begins).min(size / rate),
                };
            }
        }
    }
}
