//! When congestion control feedback is due, and in which format: the one that the packets call for.

use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::wire::ccfb::{self, Counting};
use rtpbed_common::wire::receiver_params::ReceiverParams;
use rtpbed_common::wire::rtcp::Message;
use rtpbed_common::wire::{CompactNtp, Sequence, Ssrc};
use rtpbed_common::{Ratio, Timestamp};

use crate::arrivals::{Arrivals, MAX_PER_REPORT};
use crate::remote::Arrived;

const DEFAULT_INTERVAL: Duration = Duration::from_millis(100);
const MAX_REPAIRS_PER_REPORT: usize = 64;
/// As many as a group can have: eight flows with retransmissions and FEC, and padding.
const MAX_OTHER_STREAMS: usize = 25;

#[derive(Debug, Default)]
pub(crate) struct Reporter {
    media: Arrivals,
    /// Retransmissions, FEC and padding, and in a group every stream.
    others: Vec<(Ssrc, Arrivals)>,
    /// Set once the packets are known to carry transport-wide numbers.
    transport: Option<Arrivals>,
    twcc_reports: u8,
    last_sent: Timestamp,
    frame_ended: bool,
    /// The share of the interval by which the second report comes early.
    phase: Option<Ratio>,
}

impl Reporter {
    pub(crate) fn with_phase(phase: Ratio) -> Self {
        Self {
            phase: Some(phase),
            ..Self::default()
        }
    }

    /// Forgets the stream's own numbers, which have restarted or are not the ones to report.
    pub(crate) fn forget_media(&mut self) {
        self.media = Arrivals::default();
    }

    /// Forgets the transport-wide numbers, which may have restarted.
    pub(crate) fn forget_transport(&mut self) {
        self.transport = None;
    }

    /// Whether it reports for the whole transport.
    pub(crate) fn has_transport(&self) -> bool {
        self.transport.is_some()
    }

    pub(crate) fn on_media(&mut self, index: i64, arrival: Timestamp, ecn: Ecn, marker: bool) {
        self.media.on_packet(index, arrival, ecn);
        self.frame_ended |= marker;
    }

    pub(crate) fn on_other(
        &mut self,
        Arrived {
            packet,
            arrival,
            ecn,
            ..
        }: &Arrived,
    ) {
        let at = self
            .others
            .iter()
            .position(|(ssrc, _)| *ssrc == packet.ssrc);
        if at.is_none() && self.others.len() == MAX_OTHER_STREAMS {
            self.others.remove(0);
        }
        let (_, arrivals) = match at {
            Some(at) => &mut self.others[at],
            None => self.others.push_mut((packet.ssrc, Arrivals::default())),
        };
        arrivals.on_packet(arrivals.unwrap(packet.sequence), *arrival, *ecn);
    }

    /// Notes the arrival of a frame's last packet.
    pub(crate) fn on_frame_end(&mut self) {
        self.frame_ended = true;
    }

    /// Takes a packet of any stream on the transport.
    pub(crate) fn on_transport(&mut self, sequence: Sequence, arrival: Timestamp, marker: bool) {
        let transport = self.transport.get_or_insert_default();
        transport.on_packet(transport.unwrap(sequence), arrival, Ecn::NotEct);
        self.frame_ended |= marker;
    }

    fn pending(&self) -> usize {
        let others = self.others.iter().map(|(_, arrivals)| arrivals.pending());
        let by_stream = self.media.pending() + others.sum::<usize>();
        by_stream + self.transport.as_ref().map_or(0, Arrivals::pending)
    }

    pub(crate) fn next_deadline(&self, params: &ReceiverParams) -> Option<Timestamp> {
        let enough = params
            .feedback_packets
            .map_or(MAX_PER_REPORT, |count| MAX_PER_REPORT.min(count as usize));
        match self.pending() {
            0 => None,
            pending
                if pending >= enough
                    || self.frame_ended && params.feedback_per_frame == Some(true) =>
            {
                Some(self.last_sent)
            }
            _ => Some(self.last_sent + params.feedback_interval.unwrap_or(DEFAULT_INTERVAL)),
        }
    }

    /// The feedback that is due at `now`, from the stream `us` on the stream `media`.
    pub(crate) fn poll(
        &mut self,
        now: Timestamp,
        params: &ReceiverParams,
        (us, media): (Ssrc, Ssrc),
    ) -> Option<Message> {
        self.next_deadline(params).filter(|due| *due <= now)?;
        let message = match self
            .transport
            .as_mut()
            .filter(|transport| transport.pending() > 0)
        {
            Some(transport) => {
                self.twcc_reports = self.twcc_reports.wrapping_add(1);
                Message::Twcc(transport.twcc(us, media, self.twcc_reports.wrapping_sub(1), now))
            }
            None => {
                let mut blocks = Vec::from_iter(self.media.ccfb(media, now, MAX_PER_REPORT));
                for (ssrc, arrivals) in &mut self.others {
                    let taken: usize = blocks.iter().map(|block| block.metrics.len()).sum();
                    let mut room = MAX_PER_REPORT + MAX_REPAIRS_PER_REPORT - taken;
                    if params.repair_ssrc == Some(*ssrc) {
                        room = room.min(MAX_REPAIRS_PER_REPORT);
                    }
                    blocks.extend(arrivals.ccfb(*ssrc, now, room));
                }
                Message::Ccfb(ccfb::Report {
                    sender: us,
                    timestamp: CompactNtp::at(now),
                    blocks,
                    counting: Some(params.num_reports.unwrap_or(Counting::All)),
                })
            }
        };
        // What did not fit follows at once.
        let done = self.pending() == 0;
        self.last_sent = if done { now } else { Timestamp::default() };
        if let Some(phase) = self.phase.take_if(|_| done) {
            let interval = params.feedback_interval.unwrap_or(DEFAULT_INTERVAL);
            self.last_sent = now - interval.mul_f64(phase.fraction());
        }
        self.frame_ended &= !done;
        Some(message)
    }
}
