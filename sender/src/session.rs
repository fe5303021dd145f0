//! The sender's side of an RTP session: its counts, its reports, and what it makes of the receiver's.

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;
use rtpbed_common::record::Journal;
use rtpbed_common::record::tables::ReceiverReport;
use rtpbed_common::wire::rtcp::{self, Message, Reception, SenderReport};
use rtpbed_common::wire::rtp::VIDEO_CLOCK_RATE;
use rtpbed_common::wire::{RtpTime, Ssrc};
use rtpbed_common::{DataSize, Millis, Rng, Timestamp};

use crate::media::MediaClock;

/// How many FIR commands are remembered, so that a repeat is known even if it comes out of order.
const REMEMBERED_FIRS: usize = 8;

#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) ssrc: Ssrc,

    pub(crate) clock: MediaClock,
    cname: String,
    rng: Rng,
    packets: u64,
    octets: u64,
    next_report: Timestamp,
    rtt: Option<Duration>,
    firs: VecDeque<(Ssrc, u8)>,
}

impl Session {
    /// A session with random identifiers, in a run that began at `start`, whose first report is at `begins`.
    pub(crate) fn new(start: Timestamp, begins: Timestamp, mut rng: Rng) -> Self {
        Self {
            ssrc: Ssrc(rng.random()),

            clock: MediaClock {
                start,
                first: RtpTime(rng.random()),
            },
            cname: rtcp::random_cname(&mut rng),
            rng,
            packets: 0,
            octets: 0,
            next_report: begins,
            rtt: None,
            firs: VecDeque::new(),
        }
    }

    /// Counts a packet that is leaving.
    pub(crate) fn count(&mut self, payload: DataSize) {
        self.packets += 1;
        self.octets += payload.bytes();
    }

    pub(crate) fn has_sent(&self) -> bool {
        self.packets > 0
    }

    pub(crate) fn next_report(&self) -> Timestamp {
        self.next_report
    }

    /// A compound packet: SR, SDES and `last`.
    pub(crate) fn report(&mut self, now: Timestamp, last: Message) -> [Message; 3] {
        self.next_report = rtcp::next_report_time(now, &mut self.rng);
        let report = SenderReport::new(
            self.ssrc,
            now,
            self.clock.at(now),
            self.packets,
            self.octets,
        );
        [
            Message::SenderReport(report),
            Message::Cname(self.ssrc, self.cname.clone()),
            last,
        ]
    }

    pub(crate) fn on_reception(
        &mut self,
        arrival: Timestamp,
        block: &Reception,
        journal: &mut Journal,
    ) {
        let rtt = block.round_trip(arrival);
        // Feedback gives far more samples, so a report's only serves until there is one.
        self.rtt = self.rtt.or(rtt);
        journal.row(&ReceiverReport {
            time: arrival,
            rtt_ms: rtt.map(Millis::millis),
            fraction_lost: f64::from(block.fraction_lost) / 256.0,
            packets_lost: block.total_lost,
            jitter_ms: (f64::from(block.jitter) * 1e6 / f64::from(VIDEO_CLOCK_RATE)).round() / 1e3,
        });
    }

    /// Smooths with a gain of 1/8, as TCP does (RFC 6298).
    pub(crate) fn on_rtt(&mut self, sample: Duration) {
        self.rtt = Some(self.rtt.map_or(sample, |rtt| (rtt * 7 + sample) / 8));
    }

    pub(crate) fn rtt(&self) -> Option<Duration> {
        self.rtt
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
