//! What a TFRC receiver would work out (RFC 5348, sections 5 and 6), from packet results at the sender.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::{Bitrate, DataSize, Timestamp};

use super::equation;
use crate::control::loss_intervals::LossIntervals;
use crate::control::{Fate, Feedback, PacketResult};

/// The segment size is the mean over this many loss intervals (section 4.1).
const SIZE_INTERVALS: usize = 4;

#[derive(Debug, Default)]
pub(super) struct Receiver {
    intervals: LossIntervals,
    /// The segment size, if it is not to be measured.
    fixed_size: Option<DataSize>,
    /// Whether the first loss interval is of the last round trip's receive rate, and not of the highest.
    rfc3448_start: bool,
    /// Missing packets that too few have passed yet, each with the count of arrivals before it.
    suspects: VecDeque<(PacketResult, u64)>,
    arrivals: u64,
    newest: u64,
    /// Bytes and packets in the open loss interval and in those before it.
    sizes: VecDeque<(f64, f64)>,
    bytes: DataSize,
    /// When each recent report was made, with the bytes that had arrived by then.
    reports: VecDeque<(Timestamp, DataSize)>,
    highest_x_recv: Bitrate,
}

impl Receiver {
    pub(super) fn new(fixed_size: Option<DataSize>, rfc3448_start: bool) -> Self {
        Self {
            fixed_size,
            rfc3448_start,
            ..Self::default()
        }
    }

    /// Takes the packets of a feedback packet, and tells whether they show a new loss event.
    pub(super) fn observe(&mut self, feedback: &Feedback, rtt: Duration, ndupack: u64) -> bool {
        let mut new_event = false;
        for packet in &feedback.packets {
            self.newest = self.newest.max(packet.number);
            let arrival = match packet.fate {
                Fate::Lost => {
                    self.suspects.push_back((*packet, self.arrivals));
                    continue;
                }
                Fate::Late(arrival) => {
                    self.suspects
                        .retain(|(suspect, _)| suspect.number != packet.number);
                    arrival
                }
                Fate::Arrived(arrival) => arrival,
            };
            self.count(packet.size);
            let marked = arrival.ecn == Ecn::Ce;
            while let Some((lost, _)) = self
                .suspects
                .pop_front_if(|(_, before)| marked || self.arrivals - *before >= ndupack)
            {
                new_event |= self.on_loss(&lost, feedback.reported, rtt);
            }
            new_event |= marked && self.on_loss(packet, feedback.reported, rtt);
        }
        new_event
    }

    fn count(&mut self, size: DataSize) {
        self.arrivals += 1;
        self.bytes += size;
        match self.sizes.front_mut() {
            Some((bytes, packets)) => (*bytes, *packets) = (*bytes + size.as_f64(), *packets + 1.0),
            None => self.sizes.push_front((size.as_f64(), 1.0)),
        }
    }

    fn on_loss(&mut self, packet: &PacketResult, now: Timestamp, rtt: Duration) -> bool {
        let s = self.segment_size().unwrap_or(packet.size.as_f64());
        let x_recv = match self.rfc3448_start {
            true => self.x_recv(now, rtt),
            false => self.highest_x_recv,
        };
        let x_target = x_recv.max(Bitrate::from_bps(0.5 * 8.0 * s / rtt.as_secs_f64()));
        let new_event = self.intervals.on_loss(packet, rtt, || {
            Some(equation::interval_for(x_target, s, rtt))
        });
        if new_event {
            self.sizes.push_front((0.0, 0.0));
            self.sizes.truncate(SIZE_INTERVALS + 1);
        }
        new_event
    }

    /// The mean size of recent packets, once one has arrived.
    pub(super) fn segment_size(&self) -> Option<f64> {
        let (bytes, packets) = self
            .sizes
            .iter()
            .fold((0.0, 0.0), |(b, p), (bytes, packets)| {
                (b + bytes, p + packets)
            });
        self.fixed_size
            .map(DataSize::as_f64)
            .or((packets > 0.0).then_some(bytes / packets))
    }

    /// The loss event rate over as many loss intervals as there are `weights`. Before any loss, `None`.
    pub(super) fn loss_event_rate(
        &self,
        weights: impl Iterator<Item = f64> + Clone,
    ) -> Option<f64> {
        self.intervals
            .mean(self.newest, weights)
            .map(|mean| 1.0 / mean.max(1.0))
    }

    /// Whether a round trip has passed since the last report.
    pub(super) fn is_due(&self, now: Timestamp, rtt: Duration) -> bool {
        self.reports
            .back()
            .is_none_or(|(time, _)| *time + rtt <= now)
    }

    /// The rate since the last report that is a round trip old (section 6.2).
    fn x_recv(&mut self, now: Timestamp, rtt: Duration) -> Bitrate {
        while self
            .reports
            .get(1)
            .is_some_and(|(time, _)| *time + rtt <= now)
        {
            self.reports.pop_front();
        }
        self.reports.front().map_or(Bitrate::ZERO, |(time, bytes)| {
            (self.bytes - *bytes) / (now - *time).max(rtt)
        })
    }

    /// `X_recv` for a report made at `now`.
    pub(super) fn report(&mut self, now: Timestamp, rtt: Duration) -> Bitrate {
        let x_recv = self.x_recv(now, rtt);
        self.reports.push_back((now, self.bytes));
        self.highest_x_recv = self.highest_x_recv.max(x_recv);
        x_recv
    }
}
