//! A flow of other people's programs while it runs, and the logs that its captured packets become.

use rtpbed_analysis::LiveCapture;
use rtpbed_common::record::tables::Feedback;
use rtpbed_common::record::{FlowKind, Journal, LogLine, RECEIVED_LOG, SENT_LOG, Status};
use rtpbed_common::{DataSize, Timestamp};
use rtpbed_netem::{Captured, End};

/// The log of each [`End`].
const LOGS: [&str; 2] = [SENT_LOG, RECEIVED_LOG];

/// How far the run has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Sending,
    /// The senders are to stop.
    Draining,
    /// So are the receivers.
    Ending,
}

/// The programs at the two ends of a flow.
pub(crate) trait Peers: Send {
    /// Whether the run may begin. It is asked until it says so, or fails.
    fn is_ready(&mut self, _journals: &mut [Journal; 2]) -> bool {
        true
    }

    /// What a reader of the results should know of them, once they are ready.
    fn note(&self) -> Option<String> {
        None
    }

    /// Has them do what is due at `now`, in a run that begins at `start`.
    fn tend(
        &mut self,
        now: Timestamp,
        start: Timestamp,
        stage: Stage,
        capture: &mut LiveCapture<End>,
        journals: &mut [Journal; 2],
    );

    fn is_running(&self, end: End) -> bool;

    fn failure(&self, end: End) -> Option<&String>;

    /// Takes an RTP packet that was seen at `end`.
    fn on_packet(&mut self, _end: End, _packet: &LogLine) {}

    /// Adds to the sender's status.
    fn report(&self, status: &mut Status);
}

pub(crate) struct CommandFlow {
    pub(crate) peers: Box<dyn Peers>,
    capture: LiveCapture<End>,
}

impl CommandFlow {
    pub(crate) fn new(peers: impl Peers + 'static, srtp_tag: DataSize) -> Self {
        Self {
            peers: Box::new(peers),
            capture: LiveCapture::new(srtp_tag),
        }
    }

    pub(crate) fn journals() -> [Journal; 2] {
        LOGS.map(Journal::with_file)
    }

    pub(crate) fn tend(
        &mut self,
        now: Timestamp,
        start: Timestamp,
        stage: Stage,
        journals: &mut [Journal; 2],
    ) {
        self.peers
            .tend(now, start, stage, &mut self.capture, journals);
    }

    pub(crate) fn on_packet(&mut self, packet: Captured<'_>, journals: &mut [Journal; 2]) {
        if packet.to == End::Sink {
            self.capture
                .on_frame(packet.at, packet.time, packet.frame, |end, line| {
                    self.peers.on_packet(end, line);
                    journals[end as usize].log(LOGS[end as usize], line);
                });
        } else if packet.at == End::Sink
            && let Some((ssrc, ip_bytes)) = self.capture.feedback(packet.frame)
        {
            journals[End::Sink as usize].row(&Feedback {
                time: packet.time,
                ssrc,
                ip_bytes,
                contents: "rtcp".into(),
            });
        }
    }

    pub(crate) fn report(&self, end: End, status: &mut Status) {
        status.failure = self.peers.failure(end).cloned();
        if end == End::Source {
            status.kind = Some(FlowKind::Command);
            status.overhead_bytes = self.capture.overhead();
            self.peers.report(status);
        }
    }
}
