//! From packets to an estimate of the delay's trend: groups, and the arrival-time filter. Times are in milliseconds.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::Timestamp;

use super::parameters::{FilterKind, Parameters};
use crate::control::least_squares::fit_line;

/// The draft's K: how many groups the highest group rate is taken over.
const RATE_GROUPS: usize = 60;

/// The spacing of two groups, and when the second arrived.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Spacing {
    pub(super) departure_ms: f64,
    pub(super) arrival_ms: f64,
    pub(super) arrived: Timestamp,
}

#[derive(Debug, Clone, Copy)]
struct Group {
    first_sent: Timestamp,
    sent: Timestamp,
    arrived: Timestamp,
}

/// The pre-filter, which joins packets that were sent, or that arrived, in a burst.
#[derive(Debug, Default)]
pub(super) struct Groups {
    previous: Option<Group>,
    current: Option<Group>,
}

impl Groups {
    /// Takes a packet. If it begins a group, gives the spacing of the two before.
    pub(super) fn on_packet(
        &mut self,
        sent: Timestamp,
        arrived: Timestamp,
        burst_time: Duration,
    ) -> Option<Spacing> {
        if let Some(group) = &mut self.current {
            // Feedback rounds times, so only more than a millisecond backwards shows a packet out of order.
            if arrived + Duration::from_millis(1) < group.arrived {
                return None;
            }
            let gap = arrived - group.arrived;
            if sent - group.first_sent <= burst_time || gap < burst_time && gap < sent - group.sent
            {
                (group.sent, group.arrived) = (sent, arrived);
                return None;
            }
        }
        let closed = self.current.replace(Group {
            first_sent: sent,
            sent,
            arrived,
        })?;
        let before = self.previous.replace(closed)?;
        Some(Spacing {
            departure_ms: closed.sent.seconds_since(before.sent) * 1e3,
            arrival_ms: closed.arrived.seconds_since(before.arrived) * 1e3,
            arrived: closed.arrived,
        })
    }
}

#[derive(Debug)]
pub(super) enum Filter {
    /// The slope of a line through the smoothed, accumulated delay.
    Trendline {
        accumulated: f64,
        smoothed: f64,
        points: VecDeque<(Timestamp, f64)>,
        slope: f64,
    },
    Kalman {
        m_hat: f64,
        e: f64,
        var_v_hat: f64,
        departures: VecDeque<f64>,
    },
}

impl Filter {
    pub(super) fn new(p: &Parameters) -> Self {
        match p.filter {
            FilterKind::Trendline => Self::Trendline {
                accumulated: 0.0,
                smoothed: 0.0,
                points: VecDeque::new(),
                slope: 0.0,
            },
            FilterKind::Kalman => Self::Kalman {
                m_hat: 0.0,
                e: p.e0,
                var_v_hat: 1.0,
                departures: VecDeque::new(),
            },
        }
    }

    /// Takes a spacing, and gives the new estimate.
    pub(super) fn update(&mut self, spacing: Spacing, p: &Parameters) -> f64 {
        let d = spacing.arrival_ms - spacing.departure_ms;
        match self {
            Self::Trendline {
                accumulated,
                smoothed,
                points,
                slope,
            } => {
                *accumulated += d;
                *smoothed = p.smoothing * *smoothed + (1.0 - p.smoothing) * *accumulated;
                points.push_front((spacing.arrived, *smoothed));
                points.truncate(p.window_size);
                if points.len() == p.window_size {
                    let relative = points
                        .iter()
                        .map(|(time, delay)| (time.seconds_since(spacing.arrived) * 1e3, *delay));
                    *slope = fit_line(relative).map_or(*slope, |(slope, _)| slope);
                }
                *slope * p.threshold_gain
            }
            Self::Kalman {
                m_hat,
                e,
                var_v_hat,
                departures,
            } => {
                departures.push_front(spacing.departure_ms);
                departures.truncate(RATE_GROUPS);
                let shortest_ms = departures.iter().copied().fold(f64::INFINITY, f64::min);
                let alpha = (1.0 - p.chi).powf(30.0 * shortest_ms / 1e3);
                let z = d - *m_hat;
                let bounded = z.abs().min(3.0 * var_v_hat.sqrt());
                *var_v_hat = (alpha * *var_v_hat + (1.0 - alpha) * bounded * bounded).max(1.0);
                let k = (*e + p.q) / (*var_v_hat + *e + p.q);
                *m_hat += z * k;
                *e = (1.0 - k) * (*e + p.q);
                *m_hat
            }
        }
    }
}
