//! How much may be sent back to a sender.

use std::net::SocketAddr;

use rtpbed_common::endpoint::{Datagram, udp_ip_overhead};
use rtpbed_common::record::Journal;
use rtpbed_common::record::tables::Feedback;
use rtpbed_common::wire::Ssrc;
use rtpbed_common::wire::rtcp::{self, Message};
use rtpbed_common::{DataSize, Timestamp};

/// Feedback on so few first bytes may be held back unremarked, as if it were lost. H.264 opens with
/// parameter sets that are smaller than a report on them.
const OPENING: DataSize = DataSize::from_bytes(256);

/// To which port of a sender its RTCP goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum RtcpRoute {
    /// Where its own RTCP comes from, and until then where its RTP does (RFC 5761).
    #[default]
    Multiplexed,
    /// Where its own RTCP comes from, and until then the port after its RTP's (RFC 3550, section 11).
    NextPort,
    /// This port, for a sender that does not listen where it sends from.
    Port(u16),
}

impl RtcpRoute {
    /// The address for a sender whose RTP comes from `rtp`, and whose RTCP has come from `rtcp`.
    pub(crate) fn address(self, mut rtp: SocketAddr, rtcp: Option<SocketAddr>) -> SocketAddr {
        rtp.set_port(match (self, rtcp) {
            (Self::Port(port), _) => port,
            (_, Some(rtcp)) => rtcp.port(),
            (Self::NextPort, None) => rtp.port().saturating_add(1),
            (Self::Multiplexed, None) => rtp.port(),
        });
        rtp
    }
}

/// The way back to a sender. No more goes along it than came, with or without headers, so that a forged
/// source address cannot turn the receiver into an amplifier.
#[derive(Debug)]
pub(crate) struct ReturnPath {
    address: SocketAddr,
    payload_left: DataSize,
    ip_left: DataSize,
    /// All the payload that has come.
    earned: DataSize,
    /// Congestion control feedback that did not fit.
    withheld: u64,
}

impl ReturnPath {
    pub(crate) fn new(address: SocketAddr) -> Self {
        Self {
            address,
            payload_left: DataSize::ZERO,
            ip_left: DataSize::ZERO,
            earned: DataSize::ZERO,
            withheld: 0,
        }
    }

    /// Starts afresh at another address, which has earned nothing yet.
    pub(crate) fn move_to(&mut self, address: SocketAddr) {
        *self = Self {
            withheld: self.withheld,
            ..Self::new(address)
        };
    }

    /// Goes on to another port of the same host.
    pub(crate) fn set_port(&mut self, port: u16) {
        self.address.set_port(port);
    }

    /// The feedback packets that have been held back since the last call.
    pub(crate) fn take_withheld(&mut self) -> u64 {
        std::mem::take(&mut self.withheld)
    }

    pub(crate) fn earn(&mut self, payload: DataSize) {
        self.earned += payload;
        self.payload_left += payload;
        self.ip_left += payload + udp_ip_overhead(self.address);
    }

    /// `messages` about the stream `ssrc` as a datagram to the sender, which is recorded, if there is room for it.
    pub(crate) fn send(
        &mut self,
        now: Timestamp,
        ssrc: Ssrc,
        messages: &[Message],
        journal: &mut Journal,
    ) -> Option<Datagram> {
        let Some(datagram) = self.spend(rtcp::to_bytes(messages)) else {
            let is_feedback =
                |message: &Message| matches!(message, Message::Ccfb(_) | Message::Twcc(_));
            self.withheld += u64::from(self.earned > OPENING && messages.iter().any(is_feedback));
            return None;
        };
        let contents = match messages {
            [only] => only.name().into(),
            _ => Vec::from_iter(messages.iter().map(Message::name))
                .join(" ")
                .into(),
        };
        journal.row(&Feedback {
            time: now,
            ssrc,
            ip_bytes: datagram.ip_size(),
            contents,
        });
        Some(datagram)
    }

    /// `payload` as a datagram to the sender, if that much has been earned.
    fn spend(&mut self, payload: bytes::Bytes) -> Option<Datagram> {
        let datagram = Datagram::plain(self.address, payload);
        let (size, ip_size) = (DataSize::of(&datagram.payload), datagram.ip_size());
        (size <= self.payload_left && ip_size <= self.ip_left).then(|| {
            self.payload_left -= size;
            self.ip_left -= ip_size;
            datagram
        })
    }
}
