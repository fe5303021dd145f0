//! The sender's side of an RTP session: its counts, its reports, and what it makes of the receiver's.

mod clock;
mod totals;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rand::RngExt;
use rtpbed_common::record::Journal;
use rtpbed_common::record::tables::ReceiverReport;
use rtpbed_common::wire::rtcp::{self, ClockSample, Message, Reading, ReportBlock, SenderReport};
use rtpbed_common::wire::{RtpTime, Ssrc};
use rtpbed_common::{Bitrate, DataSize, Millis, Rng, Timestamp};

use crate::control::Feedback;
use crate::media::MediaClock;
use clock::RrtrRequests;
pub use totals::Totals;

/// How many FIR commands are remembered, so that a repeat is known even if it comes out of order.
const REMEMBERED_FIRS: usize = 8;

#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) ssrc: Ssrc,

    pub(crate) clock: MediaClock,
    pub(crate) cname: String,
    rng: Rng,
    totals: Totals,
    /// A copy of the totals for another thread, renewed as packets leave and feedback comes.
    watched: Option<Arc<Mutex<Totals>>>,
    rrtr: Option<RrtrRequests>,
    next_report: Timestamp,
    has_reported: bool,
    /// The side streams that have sent anything, each with its packets and payload.
    sides: Vec<(Ssrc, (u64, DataSize))>,
    firs: VecDeque<(Ssrc, u8)>,
}

impl Session {
    /// A session with `ssrc` or a random one, in a run that began at `start`, whose first report is at `begins`.
    pub(crate) fn new(
        start: Timestamp,
        begins: Timestamp,
        clock_rate: u32,
        ssrc: Option<Ssrc>,
        mut rng: Rng,
    ) -> Self {
        // It is drawn in any case, so that the key changes nothing else.
        let random = Ssrc(rng.random());
        Self {
            ssrc: ssrc.unwrap_or(random),

            clock: MediaClock {
                start,
                first: RtpTime(rng.random()),
                rate: clock_rate,
            },
            cname: rtcp::random_cname(&mut rng),
            rng,
            totals: Totals::default(),
            watched: None,
            rrtr: None,
            next_report: begins,
            has_reported: false,
            sides: Vec::new(),
            firs: VecDeque::new(),
        }
    }

    /// Counts a packet that is leaving.
    pub(crate) fn count(&mut self, payload: DataSize) {
        self.totals.sent_packets += 1;
        self.totals.sent += payload;
        self.publish();
    }

    /// Counts a packet of retransmissions, FEC or padding.
    pub(crate) fn count_side(&mut self, ssrc: Ssrc, payload: DataSize) {
        match self.sides.iter_mut().find(|(own, _)| *own == ssrc) {
            Some((_, sent)) => *sent = (sent.0 + 1, sent.1 + payload),
            None => self.sides.push((ssrc, (1, payload))),
        }
    }

    /// Makes the next report due no later than `now`.
    pub(crate) fn report_by(&mut self, now: Timestamp) {
        self.next_report = self.next_report.min(now);
    }

    /// Counts what feedback tells, after which the controller's target is `target`.
    pub(crate) fn count_feedback(&mut self, feedback: &Feedback, target: Bitrate) {
        self.totals.add(feedback, target);
        self.publish();
    }

    pub(crate) fn watch(&mut self) -> Arc<Mutex<Totals>> {
        Arc::clone(self.watched.get_or_insert_default())
    }

    fn publish(&self) {
        if let Some(watched) = &self.watched {
            *watched.lock().unwrap_or_else(PoisonError::into_inner) = self.totals;
        }
    }

    /// Asks for the receiver's clock from `from` on.
    pub(crate) fn compare_clocks(&mut self, from: Timestamp) {
        self.rrtr = Some(RrtrRequests::new(from, self.next_report));
        self.next_report = self.next_report.min(from);
    }

    pub(crate) fn on_clock(
        &mut self,
        arrival: Timestamp,
        reading: &Reading,
    ) -> Option<ClockSample> {
        self.rrtr.as_mut()?.on_answer(arrival, self.ssrc, reading)
    }

    pub(crate) fn has_sent(&self) -> bool {
        self.totals.sent_packets > 0
    }

    pub(crate) fn next_report(&self) -> Timestamp {
        let request = self.rrtr.as_ref().map(|rrtr| rrtr.next);
        request.map_or(self.next_report, |next| next.min(self.next_report))
    }

    /// An RRTR request, if one is due and `last` is not BYE. Else a compound packet: SR, SDES and `last`.
    ///
    /// The first packet is always compound (RFC 5506, section 3.4). Each side stream has its own
    /// SR and BYE, and the same CNAME (RFC 4588, sections 5.3 and 6).
    pub(crate) fn report(&mut self, now: Timestamp, last: Message) -> Vec<Message> {
        if let Some(rrtr) = &mut self.rrtr
            && rrtr.next <= now
            && self.has_reported
            && !matches!(last, Message::Bye(_))
        {
            return vec![Message::Clock(rrtr.ask(now, self.ssrc, &mut self.rng))];
        }
        self.next_report = rtcp::next_report_time(now, &mut self.rng);
        self.has_reported = true;
        let report = |ssrc, (packets, payload): (u64, DataSize)| {
            Message::SenderReport(SenderReport::new(
                ssrc,
                now,
                self.clock.at(now),
                packets,
                payload.bytes(),
            ))
        };
        let own = (self.ssrc, (self.totals.sent_packets, self.totals.sent));
        let streams = [own].into_iter().chain(self.sides.iter().copied());
        let is_leaving = matches!(last, Message::Bye(_));
        let goodbyes = self
            .sides
            .iter()
            .filter(|_| is_leaving)
            .map(|(ssrc, _)| Message::Bye(*ssrc));
        let reports = streams.clone().map(|(ssrc, sent)| report(ssrc, sent));
        let names = streams.map(|(ssrc, _)| Message::Cname(ssrc, self.cname.clone()));
        reports.chain(names).chain([last]).chain(goodbyes).collect()
    }

    /// Records a report on the stream, and gives the round-trip time that it shows.
    pub(crate) fn on_report_block(
        &mut self,
        arrival: Timestamp,
        block: &ReportBlock,
        journal: &mut Journal,
    ) -> Option<Duration> {
        let rtt = block.round_trip(arrival);
        journal.row(&ReceiverReport {
            time: arrival,
            rtt_ms: rtt.map(Millis::millis),
            fraction_lost: f64::from(block.fraction_lost) / 256.0,
            packets_lost: block.total_lost,
            jitter_ms: (f64::from(block.jitter) * 1e6 / f64::from(self.clock.rate)).round() / 1e3,
        });
        rtt
    }

    /// Whether a FIR is a new command, and not a repeat (RFC 5104, section 4.3.1.1).
    pub(crate) fn is_new_fir(&mut self, requester: Ssrc, number: u8) -> bool {
        let new = !self.firs.contains(&(requester, number));
        if new {
            self.firs.push_front((requester, number));
            self.firs.truncate(REMEMBERED_FIRS);
        }
        new
    }
}
