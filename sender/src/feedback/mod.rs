//! Turns feedback packets into the packet results that controllers see.

mod remote_clock;
mod skew;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::wire::{CompactNtp, Sequence, Ssrc, ccfb};
use rtpbed_common::{DataSize, Timestamp};

use crate::control::{Arrival, Fate, Feedback, PacketResult};
use remote_clock::RemoteClock;

/// Half the sequence numbers, so that feedback on a packet not yet sent cannot be taken for an old one.
const MAX_PACKETS: usize = 1 << 15;
/// How long a packet that was reported on is remembered, in case it was lost and turns up.
const MEMORY: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy)]
struct Sent {
    time: Timestamp,
    size: DataSize,
    reported_lost: bool,
}

/// The packets that were sent lately, and what has been reported of them.
#[derive(Debug)]
pub(crate) struct History {
    ssrc: Ssrc,
    first_sequence: Sequence,
    packets: VecDeque<Sent>,
    /// The number of `packets[0]`.
    oldest: u64,
    /// Reports have covered or passed every packet before this one.
    unreported: u64,
    last_report: Option<(Ssrc, CompactNtp)>,
    clock: RemoteClock,
}

impl History {
    pub(crate) fn new(ssrc: Ssrc, first_sequence: Sequence) -> Self {
        Self {
            ssrc,
            first_sequence,
            packets: VecDeque::new(),
            oldest: 0,
            unreported: 0,
            last_report: None,
            clock: RemoteClock::default(),
        }
    }

    pub(crate) fn on_sent(&mut self, now: Timestamp, size: DataSize) {
        while let Some(first) = self.packets.front() {
            let done = self.oldest < self.unreported && first.time + MEMORY < now;
            if !done && self.packets.len() < MAX_PACKETS {
                break;
            }
            self.packets.pop_front();
            self.oldest += 1;
        }
        self.packets.push_back(Sent {
            time: now,
            size,
            reported_lost: false,
        });
    }

    /// What is new in an RFC 8888 report that arrived at `arrival`, if anything.
    pub(crate) fn on_ccfb(
        &mut self,
        arrival: Timestamp,
        report: &ccfb::Report,
    ) -> Option<Feedback> {
        let mut news = Vec::new();
        for block in &report.blocks {
            if block.ssrc == self.ssrc {
                self.collect_news(block.begin, &block.metrics, &mut news);
            }
        }
        if news.is_empty() {
            return None;
        }
        let last = self.last_report.replace((report.sender, report.timestamp));
        let last = last.filter(|(reporter, _)| *reporter == report.sender);
        let reported = self.clock.on_report(
            arrival,
            last.map(|(_, time)| report.timestamp.seconds_since(time)),
        );

        let mut rtt = None;
        let result = |(number, sent, metric): (u64, Sent, Option<ccfb::Metric>)| {
            let arrived = metric.map(|metric| {
                let held = metric.offset.duration();
                rtt = held
                    .map(|held| (arrival - sent.time).saturating_sub(held))
                    .or(rtt);
                let time = held.map(|held| self.clock.on_arrival(sent.time, reported - held));
                Arrival {
                    time,
                    ecn: metric.ecn,
                }
            });
            let fate = match arrived {
                None => Fate::Lost,
                Some(arrival) if sent.reported_lost => Fate::Late(arrival),
                Some(arrival) => Fate::Arrived(arrival),
            };
            PacketResult {
                number,
                sent: sent.time,
                size: sent.size,
                fate,
            }
        };
        let packets = news.into_iter().map(result).collect();
        Some(Feedback {
            packets,
            reported: self.clock.corrected(reported),
            rtt,
        })
    }

    /// Adds the packets of a run from `begin` of which `reports` says something new, as they were known before.
    ///
    /// A run that reaches past the last packet sent is not about our stream, and is passed over whole.
    fn collect_news<T: Copy>(
        &mut self,
        begin: Sequence,
        reports: &[Option<T>],
        news: &mut Vec<(u64, Sent, Option<T>)>,
    ) {
        let next = self.oldest + self.packets.len() as u64;
        let offset = Sequence(begin.0.wrapping_sub(self.first_sequence.0));
        let first = offset.unwrap_before(next as i64);
        if first < 0 || first as u64 + reports.len() as u64 > next {
            return;
        }
        // Packets after the last that arrived may still be on their way.
        let known = reports
            .iter()
            .rposition(Option::is_some)
            .map_or(0, |last| last + 1);
        for (number, report) in (first as u64..).zip(&reports[..known]) {
            let Some(index) = number.checked_sub(self.oldest) else {
                continue;
            };
            let sent = &mut self.packets[index as usize];
            if number >= self.unreported || sent.reported_lost && report.is_some() {
                news.push((number, *sent, *report));
                sent.reported_lost = report.is_none();
                self.unreported = self.unreported.max(number + 1);
            }
        }
    }
}
