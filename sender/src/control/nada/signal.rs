//! NADA's receiver-side algorithm (RFC 8698, sections 4.2 and 5.1), run at the sender on packet results.
//!
//! Delays are in seconds.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::{Bitrate, DataSize, Timestamp};

use super::parameters::{Parameters, Reading};
use crate::control::base_delay::BaseDelay;
use crate::control::loss_intervals::{self, LossIntervals};
use crate::control::{Fate, Feedback, PacketResult};

/// The loss intervals in the mean (RFC 5348, section 5.4).
const LOSS_INTERVALS: usize = 8;

/// What a NADA receiver would report (section 5.3), with the terms that it is made of.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Report {
    pub(super) ramp_up: bool,
    pub(super) x_curr: f64,
    pub(super) r_recv: Bitrate,
    pub(super) d_queue: f64,
    pub(super) d_tilde: f64,
    pub(super) p_loss: f64,
    pub(super) p_mark: f64,
    pub(super) loss_int: Option<f64>,
}

/// Counts for one packet that arrived and the gap before it, or for all within LOGWIN.
#[derive(Debug, Clone, Copy, Default)]
struct Counts {
    packets: i64,
    lost: i64,
    marked: i64,
    queued: i64,
    bytes: i64,
}

impl Counts {
    fn add(&mut self, other: Self, sign: i64) {
        self.packets += sign * other.packets;
        self.lost += sign * other.lost;
        self.marked += sign * other.marked;
        self.queued += sign * other.queued;
        self.bytes += sign * other.bytes;
    }
}

#[derive(Debug)]
pub(super) struct Signal {
    parameters: Parameters,
    base: BaseDelay,
    recent_delays: VecDeque<f64>,
    window: VecDeque<(Timestamp, Counts)>,
    totals: Counts,
    /// Losses that wait for the arrival that shows their gap.
    gap: i64,
    intervals: LossIntervals,
    packets_since_loss: u64,
    /// The number of the newest packet that was reported.
    newest: u64,
    /// The packets since the last arrival whose report was lost.
    unreported: u64,
    last_arrival: Option<Timestamp>,
    d_queue: f64,
    p_loss: f64,
    p_mark: f64,
}

impl Signal {
    pub(super) fn new(parameters: Parameters) -> Self {
        Self {
            parameters,
            base: BaseDelay::new(parameters.base_window),
            recent_delays: VecDeque::new(),
            window: VecDeque::new(),
            totals: Counts::default(),
            gap: 0,
            intervals: LossIntervals::default(),
            packets_since_loss: 0,
            newest: 0,
            unreported: 0,
            last_arrival: None,
            d_queue: 0.0,
            p_loss: 0.0,
            p_mark: 0.0,
        }
    }

    pub(super) fn update(&mut self, feedback: &Feedback, rtt: Duration) -> Report {
        for packet in &feedback.packets {
            let is_overtaken = packet.number < self.newest;
            self.unreported += packet.number.saturating_sub(self.newest + 1);
            self.newest = self.newest.max(packet.number);
            match packet.fate {
                Fate::Arrived(arrival) => {
                    if let Some(time) = arrival.time {
                        self.on_delay(time, time.seconds_since(packet.sent));
                    }
                    let newest = self.window.back().map(|(time, _)| *time);
                    let time = arrival.time.or(newest).unwrap_or(feedback.reported);
                    self.assume_unreported(time, feedback);
                    // A packet whose report was overtaken has been assumed already.
                    let size = if is_overtaken {
                        DataSize::ZERO
                    } else {
                        packet.size
                    };
                    self.on_arrival(time, size, arrival.ecn);
                }
                Fate::Lost => self.on_loss(packet, rtt),
                // Packets out of order stay losses (section 5.1.2).
                Fate::Late(_) => {}
            }
        }
        self.expire(feedback.reported);
        if self.parameters.reading == Reading::Authors {
            self.smooth_ratios();
        }
        self.report()
    }

    /// A receiver's `r_recv` would count the packets whose report was lost. They are taken to have arrived evenly
    /// until `now`, with the mean size of those in `feedback`.
    fn assume_unreported(&mut self, now: Timestamp, feedback: &Feedback) {
        let count = std::mem::take(&mut self.unreported);
        let Some(last) = self.last_arrival.replace(now).filter(|_| count > 0) else {
            return;
        };
        let total: DataSize = feedback.packets.iter().map(|packet| packet.size).sum();
        let counts = Counts {
            bytes: (total.bytes() / feedback.packets.len() as u64) as i64,
            ..Counts::default()
        };
        let spacing = (now - last).div_f64((count + 1) as f64);
        for place in 1..=count {
            self.window
                .push_back((last + spacing.mul_f64(place as f64), counts));
            self.totals.add(counts, 1);
        }
    }

    fn on_loss(&mut self, packet: &PacketResult, rtt: Duration) {
        let received = std::mem::take(&mut self.packets_since_loss);
        match self.parameters.reading {
            // The packets before the first loss are no loss interval (RFC 5348, section 6.3.1).
            Reading::Ours => {
                self.intervals.on_loss(packet, rtt, || None);
            }
            // Each gap closes an interval, however soon it follows the last.
            Reading::Authors if self.gap == 0 => {
                self.intervals
                    .on_loss(packet, Duration::ZERO, || Some(received as f64));
            }
            Reading::Authors => {}
        }
        self.gap += 1;
    }

    fn on_delay(&mut self, now: Timestamp, d_fwd: f64) {
        if self.recent_delays.len() == self.parameters.filter_samples {
            self.recent_delays.pop_front();
        }
        self.recent_delays
            .push_back(self.base.queuing_delay(now, d_fwd));
        self.d_queue = self
            .recent_delays
            .iter()
            .copied()
            .fold(f64::INFINITY, f64::min);
    }

    fn on_arrival(&mut self, now: Timestamp, size: DataSize, ecn: Ecn) {
        let lost = std::mem::take(&mut self.gap);
        // Table 1 calls `d_fwd` filtered, while section 4.2 computes it from one packet.
        let delay = match self.parameters.reading {
            Reading::Ours => self.d_queue,
            Reading::Authors => self.recent_delays.back().copied().unwrap_or_default(),
        };
        let counts = Counts {
            packets: 1 + lost,
            lost,
            marked: (ecn == Ecn::Ce).into(),
            queued: (delay >= self.parameters.qeps.as_secs_f64()).into(),
            bytes: size.bytes() as i64,
        };
        self.expire(now);
        self.window.push_back((now, counts));
        self.totals.add(counts, 1);
        self.packets_since_loss += 1;
        if self.parameters.reading == Reading::Ours {
            self.smooth_ratios();
        }
    }

    /// Equation 10.
    fn smooth_ratios(&mut self) {
        if self.totals.packets == 0 {
            return;
        }
        let (alpha, packets) = (self.parameters.alpha, self.totals.packets as f64);
        self.p_loss += alpha * (self.totals.lost as f64 / packets - self.p_loss);
        self.p_mark += alpha * (self.totals.marked as f64 / packets - self.p_mark);
    }

    fn expire(&mut self, now: Timestamp) {
        let oldest = now - self.parameters.logwin;
        while let Some((_, counts)) = self.window.pop_front_if(|(time, _)| *time <= oldest) {
            self.totals.add(counts, -1);
        }
    }

    /// With the open interval, the mean grows so fast that no loss ever expires. Our reading leaves it out.
    fn loss_int(&self) -> Option<f64> {
        match self.parameters.reading {
            Reading::Ours => self.intervals.closed_mean(),
            Reading::Authors => self
                .intervals
                .mean(self.newest, loss_intervals::weights(LOSS_INTERVALS)),
        }
    }

    /// The queuing delay, warped by equation 1 while a loss is recent, and eased back over one more interval.
    fn d_tilde(&self) -> f64 {
        let qth = self.parameters.qth.as_secs_f64();
        let Some(loss_int) = self.loss_int().filter(|_| self.d_queue >= qth) else {
            return self.d_queue;
        };
        let warped = qth * (-self.parameters.lambda * (self.d_queue - qth) / qth).exp();
        let expired = self.packets_since_loss as f64 / loss_int - self.parameters.multiloss;
        warped + (self.d_queue - warped) * expired.clamp(0.0, 1.0)
    }

    fn report(&self) -> Report {
        let p = &self.parameters;
        let d_tilde = self.d_tilde();
        // Equation 2.
        let x_curr = d_tilde
            + p.dmark.as_secs_f64() * (self.p_mark / p.pmrref.fraction()).powi(2)
            + p.dloss.as_secs_f64() * (self.p_loss / p.plrref.fraction()).powi(2);
        Report {
            ramp_up: self.totals.lost == 0 && self.totals.queued == 0,
            x_curr: x_curr.min(p.xmax.as_secs_f64()),
            r_recv: DataSize::from_bytes(self.totals.bytes as u64) / p.logwin,
            d_queue: self.d_queue,
            d_tilde,
            p_loss: self.p_loss,
            p_mark: self.p_mark,
            loss_int: self.loss_int(),
        }
    }
}
