//! Turns feedback packets of either format into the packet results that controllers see.

mod history;
mod remote_clock;
mod skew;
#[cfg(test)]
mod tests;
mod usability;

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::Ecn;
use rtpbed_common::wire::{CompactNtp, Sequence, Ssrc, ccfb, twcc};

use crate::control::{Arrival, Fate, Feedback, PacketKind, PacketResult};
use history::Sent;
pub(crate) use history::{History, Space};
use remote_clock::RemoteClock;
pub(crate) use usability::Unusable;
use usability::Usability;

/// Of this many transport-wide reports, the quickest is taken to have left as its last packet arrived.
const RECENT_REPORTS: usize = 8;

/// A packet that arrived: how long before its report's time, if that is known, and its ECN bits.
type Seen = (Option<Duration>, Ecn);

/// The time of a report on the receiver's clock.
#[derive(Debug, Clone, Copy)]
enum Stamp {
    Ccfb(CompactNtp),
    /// The reference time, and the seconds from it to the last arrival.
    Twcc(twcc::ReferenceTime, f64),
}

impl Stamp {
    fn seconds_since(self, earlier: Self) -> Option<f64> {
        match (self, earlier) {
            (Self::Ccfb(time), Self::Ccfb(earlier)) => Some(time.seconds_since(earlier)),
            (Self::Twcc(time, offset), Self::Twcc(earlier, before)) => {
                Some(time.seconds_since(earlier) + offset - before)
            }
            _ => None,
        }
    }
}

#[derive(Debug)]
pub(crate) struct FeedbackAdapter {
    pub(crate) history: History,
    pub(crate) usability: Usability,
    streams: Vec<(Ssrc, Space)>,
    last_report: Option<(Ssrc, Stamp)>,
    clock: RemoteClock,
    /// The seconds, with any offset, from the last arrival in each recent transport-wide report until we had it.
    returns: VecDeque<f64>,
}

impl FeedbackAdapter {
    /// An adapter whose transport-wide numbers begin with `first`.
    pub(crate) fn new(first: Sequence) -> Self {
        Self {
            history: History::new(first),
            usability: Usability::default(),
            streams: Vec::new(),
            last_report: None,
            clock: RemoteClock::default(),
            returns: VecDeque::new(),
        }
    }

    /// Adds the RTP stream `ssrc`, whose packets are of one `kind` and whose numbers begin with `first`.
    pub(crate) fn add_stream(&mut self, ssrc: Ssrc, kind: PacketKind, first: Sequence) -> Space {
        self.streams
            .push_mut((ssrc, self.history.add_space(kind, first)))
            .1
    }

    /// The space of `ssrc`, if it is one of our streams.
    pub(crate) fn space(&self, ssrc: Ssrc) -> Option<Space> {
        self.streams
            .iter()
            .find(|(own, _)| *own == ssrc)
            .map(|(_, space)| *space)
    }

    /// What is new in an RFC 8888 report that arrived at `arrival`, if anything.
    pub(crate) fn on_ccfb(
        &mut self,
        arrival: Timestamp,
        report: &ccfb::Report,
    ) -> Option<Feedback> {
        let (mut reports, mut is_usable, mut cause) = (Vec::new(), false, None);
        for block in &report.blocks {
            let Some(space) = self.space(block.ssrc) else {
                cause = cause.or(Some(Unusable::OtherStream(block.ssrc)));
                continue;
            };
            let Some(located) = self.history.locate(space, block.begin, &block.metrics) else {
                cause = Some(Unusable::NeverSent(block.begin));
                continue;
            };
            is_usable = true;
            let seen = |metric: ccfb::Metric| (metric.offset.duration(), metric.ecn);
            reports.reserve(block.metrics.len());
            reports.extend(located.map(|(number, metric)| (number, metric.map(seen))));
        }
        match cause {
            _ if is_usable => self.usability.on_usable(),
            Some(cause) => self.usability.on_unusable(cause),
            None => {}
        }
        self.interpret(
            arrival,
            report.sender,
            Stamp::Ccfb(report.timestamp),
            reports,
        )
    }

    /// The same for a transport-wide report.
    pub(crate) fn on_twcc(
        &mut self,
        arrival: Timestamp,
        report: &twcc::Report,
    ) -> Option<Feedback> {
        // Some receivers name no stream.
        if self.space(report.media).is_none() && ![Ssrc(0), Ssrc(u32::MAX)].contains(&report.media)
        {
            self.usability
                .on_unusable(Unusable::OtherStream(report.media));
            return None;
        }
        let times = report
            .metrics
            .iter()
            .filter_map(|metric| metric.as_ref()?.seconds());
        let last = times.reduce(f64::max).unwrap_or(0.0);
        let seen = |metric: twcc::Metric| {
            (
                metric
                    .seconds()
                    .map(|time| Duration::from_secs_f64(last - time)),
                Ecn::NotEct,
            )
        };
        let Some(located) = self
            .history
            .locate(Space::TRANSPORT, report.begin, &report.metrics)
        else {
            self.usability
                .on_unusable(Unusable::NeverSent(report.begin));
            return None;
        };
        self.usability.on_usable();
        let reports = located
            .map(|(number, metric)| (number, metric.map(seen)))
            .collect();
        self.interpret(
            arrival,
            report.sender,
            Stamp::Twcc(report.reference, last),
            reports,
        )
    }

    /// Takes a reading of the receiver's clock that left it at `sent`, and that arrived at `arrival`.
    pub(crate) fn on_clock(&mut self, sent: Timestamp, arrival: Timestamp) {
        self.clock.skew.on_reading(sent, arrival);
    }

    fn interpret(
        &mut self,
        arrival: Timestamp,
        reporter: Ssrc,
        stamp: Stamp,
        reports: Vec<(u64, Option<Seen>)>,
    ) -> Option<Feedback> {
        let news = Some(self.history.take_news(reports)).filter(|news| !news.is_empty())?;
        let last = self
            .last_report
            .replace((reporter, stamp))
            .filter(|(last, _)| *last == reporter);
        let reported = self.clock.on_report(
            arrival,
            last.and_then(|(_, last)| stamp.seconds_since(last)),
        );
        let waited = match stamp {
            Stamp::Ccfb(_) => Duration::ZERO,
            Stamp::Twcc(..) => self.wait_after_last_arrival(arrival.seconds_since(reported)),
        };
        let mut rtt = None;
        let result = |(number, sent, seen): (u64, Sent, Option<Seen>)| {
            let arrived = seen.map(|(age, ecn)| {
                rtt = age
                    .map(|age| (arrival - sent.time).saturating_sub(age + waited))
                    .or(rtt);
                Arrival {
                    time: age.map(|age| self.clock.on_arrival(sent.time, reported - age)),
                    ecn,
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
                kind: sent.kind,
                cluster: sent.cluster,
            }
        };
        let packets = news.into_iter().map(result).collect();
        Some(Feedback {
            packets,
            reported: self.clock.corrected(reported),
            rtt,
        })
    }

    /// How long the receiver held a transport-wide report, which does not say so itself.
    fn wait_after_last_arrival(&mut self, returned_in: f64) -> Duration {
        self.returns.push_front(returned_in);
        self.returns.truncate(RECENT_REPORTS);
        Duration::from_secs_f64(
            returned_in - self.returns.iter().copied().fold(returned_in, f64::min),
        )
    }
}
