//! Feedback that arrives but cannot be used. A controller without feedback looks merely slow, so the cause is named.

use std::fmt;
use std::mem::discriminant;
use std::net::SocketAddr;

use rtpbed_common::wire::rtcp::ReportBlock;
use rtpbed_common::wire::{Sequence, Ssrc};

/// Fewer packets than this may be strays.
const MIN_PACKETS: u64 = 3;
/// Damaged feedback matters once there is one packet of it for this many that are usable.
const MAX_USABLE_PER_DAMAGED: u64 = 10;

/// Why an RTCP packet told the controller nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unusable {
    OtherStream(Ssrc),
    NeverSent(Sequence),
    Malformed,
    TransportWide,
    OtherAddress(SocketAddr),
    /// A receiver report, which says nothing of single packets.
    ReportOnly,
}

impl fmt::Display for Unusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OtherStream(Ssrc(ssrc)) => write!(
                f,
                "they report on SSRC {ssrc}, which is not ours; if the receiver always does, set ssrc={ssrc}"
            ),
            Self::NeverSent(Sequence(begin)) => write!(
                f,
                "they report on sequence numbers that were not sent, such as {begin}; if the receiver counts from 0, set first_sequence=0"
            ),
            Self::Malformed => f.write_str("they are malformed or encrypted"),
            Self::TransportWide => f.write_str("they are transport-wide feedback; set feedback=twcc"),
            Self::OtherAddress(source) => write!(
                f,
                "they come from {source}, which is not the target; for RTCP on its own port, use --rtcp-port"
            ),
            Self::ReportOnly => f.write_str(
                "they are receiver reports, with no per-packet feedback; the receiver may need feedback=twcc and its twcc_id"
            ),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Usability {
    usable: u64,
    /// The highest sequence number in the last receiver report.
    highest: Option<u32>,
    /// The first example of each cause, with its count.
    causes: Vec<(Unusable, u64)>,
}

impl Usability {
    pub(crate) fn on_usable(&mut self) {
        self.usable += 1;
    }

    pub(crate) fn on_unusable(&mut self, cause: Unusable) {
        let mut causes = self.causes.iter_mut();
        match causes.find(|(known, _)| discriminant(known) == discriminant(&cause)) {
            Some((_, count)) => *count += 1,
            None => self.causes.push((cause, 1)),
        }
    }

    /// Takes a receiver report. One that shows no new packet, as in an outage, calls for no feedback.
    pub(crate) fn on_report(&mut self, block: &ReportBlock) {
        if self.highest.replace(block.highest_sequence) != Some(block.highest_sequence) {
            self.on_unusable(Unusable::ReportOnly);
        }
    }

    pub(crate) fn has_usable(&self) -> bool {
        self.usable > 0
    }

    /// The main cause, if the controller has gone short of feedback.
    pub(crate) fn problem(&self) -> Option<String> {
        let matters = |(cause, count): &&(Unusable, u64)| match cause {
            _ if *count < MIN_PACKETS => false,
            Unusable::NeverSent(_) | Unusable::Malformed => {
                count * MAX_USABLE_PER_DAMAGED >= self.usable
            }
            // These come beside usable feedback in a healthy session.
            _ => self.usable == 0,
        };
        let causes = self.causes.iter().filter(matters);
        let (cause, count) =
            causes.max_by_key(|(cause, count)| (*cause != Unusable::ReportOnly, *count))?;
        Some(format!(
            "{count} RTCP packets could not be used as feedback: {cause}"
        ))
    }
}
