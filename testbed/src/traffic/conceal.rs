//! A receiver that reports less congestion than it saw, to test a sender against it (RFC 9743, section 7.6).

use rtpbed_common::endpoint::{Datagram, Ecn, Endpoint};
use rtpbed_common::record::{Journal, Status};
use rtpbed_common::settings::Settings;
use rtpbed_common::wire::Packet;
use rtpbed_common::wire::rtcp::{self, Message};
use rtpbed_common::{InputError, Timestamp, forward};

rtpbed_common::keywords! {
    /// What a flow's receiver leaves out of its feedback. Its logs stay true.
    pub(super) enum Concealment {
        Nothing = "nothing",
        Loss = "loss",
        Marks = "marks",
        Both = "both",
    }
}

impl Concealment {
    pub(super) fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        Ok(settings
            .optional("receiver_hides")?
            .unwrap_or(Self::Nothing))
    }

    pub(super) fn apply(self, receiver: Box<dyn Endpoint>) -> Box<dyn Endpoint> {
        match self {
            Self::Nothing => receiver,
            hidden => Box::new(Concealing {
                receiver,
                hidden,
                codepoint: Ecn::Ect0,
            }),
        }
    }
}

struct Concealing {
    receiver: Box<dyn Endpoint>,
    hidden: Concealment,
    /// What the sender's unmarked packets carry.
    codepoint: Ecn,
}

/// Reports each missing packet as having arrived together with the next one that did.
fn fill<T: Copy>(arrivals: &mut [Option<T>]) {
    let mut next = None;
    for arrival in arrivals.iter_mut().rev() {
        next = arrival.or(next);
        *arrival = next;
    }
}

fn hide_loss(message: &mut Message) {
    match message {
        Message::Ccfb(report) => report
            .blocks
            .iter_mut()
            .for_each(|block| fill(&mut block.metrics)),
        Message::Twcc(report) => fill(&mut report.metrics),
        Message::ReceiverReport(_, blocks) => {
            blocks
                .iter_mut()
                .for_each(|block| (block.fraction_lost, block.total_lost) = (0, 0));
        }
        _ => {}
    }
}

fn hide_marks(message: &mut Message, codepoint: Ecn) {
    if let Message::Ccfb(report) = message {
        let arrivals = report
            .blocks
            .iter_mut()
            .flat_map(|block| block.metrics.iter_mut().flatten());
        arrivals
            .filter(|arrival| arrival.ecn == Ecn::Ce)
            .for_each(|arrival| arrival.ecn = codepoint);
    }
}

impl Endpoint for Concealing {
    fn handle_datagram(&mut self, now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        if matches!(datagram.ecn, Ecn::Ect0 | Ecn::Ect1) {
            self.codepoint = datagram.ecn;
        }
        self.receiver.handle_datagram(now, arrival, datagram);
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        let mut datagram = self.receiver.poll_transmit(now)?;
        if let Ok(Packet::Rtcp(mut messages)) = Packet::parse(datagram.payload.clone()) {
            for message in &mut messages {
                if self.hidden != Concealment::Marks {
                    hide_loss(message);
                }
                if self.hidden != Concealment::Loss {
                    hide_marks(message, self.codepoint);
                }
            }
            datagram.payload = rtcp::to_bytes(&messages);
        }
        Some(datagram)
    }

    forward!(receiver: next_deadline, close, is_finished, journal, report);
}
