//! The record of which packets arrived when, from which congestion control feedback is made.

use std::collections::VecDeque;

use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::Ecn;
use rtpbed_common::wire::ccfb::{ArrivalOffset, Block, Metric};
use rtpbed_common::wire::{Sequence, Ssrc, twcc};

/// The maximum number of packets in one report, so that it fits 1,200 bytes with all else that may go with it.
pub(crate) const MAX_PER_REPORT: usize = 400;
/// How far back a packet that comes late is still reported.
const REORDER_WINDOW: i64 = 256;
/// The maximum length of a gap that is reported: a quarter of the sequence numbers.
const MAX_SPAN: i64 = 16_384;

type Slot = Option<(Timestamp, Ecn)>;

#[derive(Debug, Default)]
pub(crate) struct Arrivals {
    slots: VecDeque<Slot>,
    /// The unwrapped number of `slots[0]`.
    base: i64,
    /// The first packet that the next report must cover.
    unreported: i64,
}

impl Arrivals {
    fn end(&self) -> i64 {
        self.base + self.slots.len() as i64
    }

    /// The unwrapped number of a packet for which nothing but its sequence number is known.
    ///
    /// One that is too far back to be late has come after a long outage.
    pub(crate) fn unwrap(&self, sequence: Sequence) -> i64 {
        sequence.unwrap_before(self.end() + i64::from(u16::MAX) - MAX_SPAN)
    }

    pub(crate) fn on_packet(&mut self, index: i64, arrival: Timestamp, ecn: Ecn) {
        if self.slots.is_empty() {
            (self.base, self.unreported) = (index, index);
        }
        self.forget_before(index + 1 - MAX_SPAN);
        let Ok(place) = usize::try_from(index - self.base) else {
            return;
        };
        if place == self.slots.len() {
            // The usual case only writes, so it does not wait for memory that has left the cache.
            return self.slots.push_back(Some((arrival, ecn)));
        }
        if place > self.slots.len() {
            self.slots.resize(place + 1, None);
        }
        match &mut self.slots[place] {
            // Of copies, the first one's time counts, and a mark on any.
            Some((_, first)) if ecn == Ecn::Ce => *first = ecn,
            Some(_) => {}
            empty => {
                *empty = Some((arrival, ecn));
                self.unreported = self.unreported.min(index);
            }
        }
    }

    /// The number of packets that wait to be reported on.
    pub(crate) fn pending(&self) -> usize {
        (self.end() - self.unreported) as usize
    }

    /// The next block, of at most `limit` packets, of an RFC 8888 report made at `now`.
    pub(crate) fn ccfb(&mut self, ssrc: Ssrc, now: Timestamp, limit: usize) -> Option<Block> {
        let metric = |(arrival, ecn)| Metric {
            ecn,
            offset: ArrivalOffset::from_seconds(now.seconds_since(arrival)),
        };
        let metrics: Vec<_> = self
            .waiting()
            .take(limit)
            .map(|slot| slot.map(metric))
            .collect();
        let begin = Sequence::wrap(self.unreported);
        self.advance(metrics.len());
        (!metrics.is_empty()).then_some(Block {
            ssrc,
            begin,
            metrics,
        })
    }

    /// The next transport-wide report, from `sender` on the stream `media`.
    pub(crate) fn twcc(
        &mut self,
        sender: Ssrc,
        media: Ssrc,
        count: u8,
        now: Timestamp,
    ) -> twcc::Report {
        let times: Vec<_> = self
            .waiting()
            .take(MAX_PER_REPORT)
            .map(|slot| slot.map(|(time, _)| time))
            .collect();
        let report = twcc::Report::new(
            sender,
            media,
            count,
            Sequence::wrap(self.unreported),
            &times,
            now,
        );
        self.advance(report.metrics.len());
        report
    }

    fn waiting(&self) -> impl Iterator<Item = &Slot> {
        self.slots.range((self.unreported - self.base) as usize..)
    }

    fn advance(&mut self, reported: usize) {
        self.unreported += reported as i64;
        self.forget_before(self.unreported - REORDER_WINDOW);
    }

    fn forget_before(&mut self, index: i64) {
        if index > self.base {
            self.slots
                .drain(..self.slots.len().min((index - self.base) as usize));
            self.base = index;
            self.unreported = self.unreported.max(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(arrivals: &mut Arrivals, numbers: &[u16]) -> (u16, Vec<bool>) {
        let now = Timestamp::from_secs(1);
        for number in numbers {
            arrivals.on_packet(arrivals.unwrap(Sequence(*number)), now, Ecn::NotEct);
        }
        let block = arrivals.ccfb(Ssrc(1), now, MAX_PER_REPORT).unwrap();
        (
            block.begin.0,
            block.metrics.iter().map(Option::is_some).collect(),
        )
    }

    #[test]
    fn a_loss_is_reported_once_and_a_late_packet_by_an_overlap() {
        let arrivals = &mut Arrivals::default();
        assert_eq!(
            report(arrivals, &[65_534, 0]),
            (65_534, vec![true, false, true])
        );
        assert_eq!(report(arrivals, &[1, 0]), (1, vec![true]));
        assert_eq!(report(arrivals, &[65_535]), (65_535, vec![true; 3]));
        assert_eq!(arrivals.pending(), 0);
    }

    #[test]
    fn a_huge_gap_gives_bounded_reports() {
        let arrivals = &mut Arrivals::default();
        report(arrivals, &[0]);
        assert_eq!(report(arrivals, &[40_000]).1.len(), MAX_PER_REPORT);
        assert_eq!(arrivals.pending(), 16_384 - MAX_PER_REPORT);
    }

    #[test]
    fn a_copy_keeps_the_first_time_and_any_mark() {
        let mut arrivals = Arrivals::default();
        arrivals.on_packet(1, Timestamp::from_secs(1), Ecn::Ect0);
        arrivals.on_packet(1, Timestamp::from_secs(2), Ecn::Ce);
        let expected = Metric {
            ecn: Ecn::Ce,
            offset: ArrivalOffset::from_seconds(2.0),
        };
        assert_eq!(
            arrivals
                .ccfb(Ssrc(1), Timestamp::from_secs(3), 9)
                .unwrap()
                .metrics,
            [Some(expected)]
        );
    }
}
