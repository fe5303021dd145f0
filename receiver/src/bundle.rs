//! Congestion control feedback on all the streams of a group together, as one controller needs it.

use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::Datagram;
use rtpbed_common::record::Journal;
use rtpbed_common::wire::receiver_params::{Announcement, ReceiverParams};
use rtpbed_common::wire::{Sequence, Ssrc};

use crate::feedback::Reporter;
use crate::remote::Arrived;
use crate::return_path::ReturnPath;

#[derive(Debug)]
pub(crate) struct Bundle {
    /// The group's first stream, in whose records the feedback is.
    lead: Ssrc,
    /// The latest of any stream. They agree on all that concerns feedback.
    pub(crate) params: ReceiverParams,
    reporter: Reporter,
}

impl Bundle {
    pub(crate) fn new(lead: &Announcement, reporter: Reporter) -> Self {
        Self {
            lead: lead.ssrc,
            params: lead.params,
            reporter,
        }
    }

    /// Takes a packet of any stream, with its transport-wide number if it has one.
    pub(crate) fn on_packet(&mut self, arrived: &Arrived, number: Option<Sequence>) {
        match number {
            Some(number) => self.reporter.on_transport(number, arrived.arrival, false),
            None => self.reporter.on_other(arrived),
        }
        if arrived.packet.marker {
            self.reporter.on_frame_end();
        }
    }

    pub(crate) fn next_deadline(&self) -> Timestamp {
        self.reporter
            .next_deadline(&self.params)
            .unwrap_or(Timestamp::NEVER)
    }

    /// The feedback from `us` that is due at `now`. It is `Some(None)` if `path` has no room for it.
    pub(crate) fn poll(
        &mut self,
        now: Timestamp,
        us: Ssrc,
        path: &mut ReturnPath,
        journal: &mut Journal,
    ) -> Option<Option<Datagram>> {
        let message = self.reporter.poll(now, &self.params, (us, self.lead))?;
        Some(path.send(now, self.lead, &[message], journal))
    }
}
