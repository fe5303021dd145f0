//! What each part of the testbed reports on itself. A run's `health` is worked out from these.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{FORMAT, FlowKind, LatenessSummary};
use crate::wire::Ssrc;
use crate::{DataSize, Timestamp};

/// A part of the testbed that writes files.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The sending end of a flow.
    Sender,
    /// The receiving end of a flow.
    Receiver,
    /// The network between them.
    Link,
}

impl Role {
    /// The file that holds this part's [`Status`].
    pub fn status_file(self) -> &'static str {
        match self {
            Self::Sender => "sender.json",
            Self::Receiver => "receiver.json",
            Self::Link => "link.json",
        }
    }
}

/// How much a part has written to each of its files, so that a reader can tell when one is damaged.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Inventory {
    /// The rows of each log and table, without the header. Rows outlast a change of separators or line endings.
    pub rows: BTreeMap<String, u64>,
    /// The size of every other file.
    pub bytes: BTreeMap<String, u64>,
}

/// One part's account of itself. It is replaced about once a second, so it outlives a crash.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// The version of the stored format.
    pub format: u32,
    /// When the part began to send or listen.
    #[serde(rename = "from_s")]
    pub from: Timestamp,
    /// Until when its files are known to be whole.
    #[serde(rename = "until_s")]
    pub until: Timestamp,
    /// False while it runs, and so after a crash.
    pub finished: bool,
    /// Parts with the same name here read the same clock.
    pub clock: Option<String>,
    /// What a sender sends.
    pub kind: Option<FlowKind>,
    /// A sender's stream.
    pub ssrc: Option<Ssrc>,
    /// A sender's retransmission stream.
    pub repair_ssrc: Option<Ssrc>,
    /// The audio stream of a browser's call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audio_ssrc: Option<Ssrc>,
    /// A sender's FEC stream, or the one that a receiver was told of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fec_ssrc: Option<Ssrc>,
    /// The same of padding, once any has been asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub padding_ssrc: Option<Ssrc>,
    /// The IP, UDP and RTP headers on each of a sender's packets.
    pub overhead_bytes: Option<DataSize>,
    /// How late a sender's pacer, or a link, let packets go.
    pub lateness: Option<LatenessSummary>,
    /// Datagrams that the host dropped because this part's socket was full.
    pub socket_drops: u64,
    /// Datagrams that the host refused to send.
    pub send_failures: u64,
    /// Packets that were logged as sent, but that QUIC's flow control had no room for.
    pub transport_drops: u64,
    /// Datagrams that were not RTP or RTCP, were cut short, or came from a stranger.
    pub ignored_datagrams: u64,
    /// Bytes of records that were given up because the disk did not keep pace.
    pub unwritten_bytes: u64,
    /// Anything else that makes the run's results doubtful, in words.
    pub problems: Vec<String>,
    /// Why the part failed, if it did. The run then ends with exit code 1.
    pub failure: Option<String>,
    /// What it had written by then. A running part's files may hold more.
    pub files: Inventory,
    /// What a sender of a group reports of the streams after its first.
    #[serde(skip)]
    pub members: Vec<Status>,
}

impl Status {
    /// The status of a part that began at `from`, on the clock called `clock`.
    pub fn new(from: Timestamp, clock: Option<String>) -> Self {
        Self {
            format: FORMAT,
            from,
            until: from,
            clock,
            ..Self::default()
        }
    }

    /// The status of the flow at `place` in a group, of which this is the first flow's.
    ///
    /// They share a socket, so the hosts' drops may have been of any flow's packets.
    pub fn member(&self, place: usize) -> Self {
        let own = place.checked_sub(1).and_then(|at| self.members.get(at));
        Self {
            from: self.from,
            until: self.until,
            finished: self.finished,
            clock: self.clock.clone(),
            overhead_bytes: self.overhead_bytes,
            socket_drops: self.socket_drops,
            send_failures: self.send_failures,
            transport_drops: self.transport_drops,
            format: self.format,
            ..own.cloned().unwrap_or_default()
        }
    }

    /// Whether the part ran to its end and did not fail.
    pub fn ended_well(&self) -> bool {
        self.finished && self.failure.is_none()
    }
}
