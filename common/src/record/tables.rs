//! The rows of every CSV file with fixed columns. A file exists once it has a row.

use std::borrow::Cow;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{Cell, Direction, Table};
use crate::wire::video::{Codec, Packing};
use crate::wire::{RtpTime, Sequence, Ssrc};
use crate::{Bitrate, DataSize, Timestamp};

macro_rules! table {
    ($(#[$meta:meta])* $name:ident in $file:literal { $($(#[$about:meta])* pub $field:ident: $type:ty,)* }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
        pub struct $name {
            /// When, on the clock of the end that wrote the row.
            #[serde(rename = "time_s")]
            pub time: Timestamp,
            $($(#[$about])* pub $field: $type,)*
        }

        impl Table for $name {
            const FILE: &'static str = $file;
            const HEADER: &'static str = concat!("time_s", $(",", stringify!($field)),*);

            fn time(&self) -> Timestamp {
                self.time
            }

            fn truncate_times(&mut self) {
                self.time = self.time.whole_micros();
            }

            fn write(&self, out: &mut Vec<u8>) {
                self.time.write(out);
                $(
                    out.push(b',');
                    self.$field.write(out);
                )*
                out.push(b'\n');
            }
        }
    };
}

/// Truth as 0 or 1, which every plotting tool reads.
mod bit {
    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn serialize<S: Serializer>(truth: &bool, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_u8((*truth).into())
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
        Ok(u8::deserialize(input)? != 0)
    }
}

table! {
    /// A frame at the moment of its capture, before the sender's queue.
    SentFrame in "sent_frames.csv" {
        /// Its stream.
        pub ssrc: Ssrc,
        /// Its RTP timestamp, which its packets have in the logs.
        pub rtp_timestamp: RtpTime,
        /// The payload of all its packets.
        pub bytes: DataSize,
        /// The number of its packets. Zero: it was skipped because the sender's queue was full.
        pub packets: u32,
        /// Whether it is a key frame.
        #[serde(with = "bit")]
        pub key: bool,
    }
}

table! {
    /// A picture of a real video at its capture. The encoded ones lie end to end in the stored bitstream.
    SentPicture in "sent_pictures.csv" {
        /// The RTP timestamp of its frame.
        pub rtp_timestamp: RtpTime,
        /// Its place in the clip, from 0. A clip that is shorter than that was repeated.
        pub picture: u32,
        /// Its size in the bitstream. Zero: it was not encoded.
        pub bytes: DataSize,
        /// Whether it is a key frame.
        #[serde(with = "bit")]
        pub key: bool,
        /// Its quantizer, if it comes from a quantizer ladder.
        pub quantizer: Option<u32>,
        /// Its mean absolute difference from its prediction or its reconstruction, as the flow's `mad` chooses, if it
        /// was encoded live.
        pub mad: Option<f64>,
    }
}

/// What real pictures were made from.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ClipInfo {
    /// What they are encoded with.
    pub codec: Codec,
    /// The clip. Without one, they are generated.
    pub clip: Option<PathBuf>,
    /// The width and the height of its pictures, if it is raw YUV.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub raw_size: Option<[u32; 2]>,
    /// Whether it was converted to the limited colour range. If not, that was left to ffmpeg's version.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub limited_range: bool,
    /// How many of the clip's pictures are played before it starts again, unless that is all of them.
    pub pictures: Option<u32>,
    /// The width that it was scaled to, unless that follows from the height.
    pub width: Option<u32>,
    /// The height. Of several resolutions, the highest.
    pub height: u32,
    /// The rate at which its pictures are played.
    pub fps: f64,
}

impl ClipInfo {
    /// The file that holds it in a ladder with bitstreams.
    pub const LADDER_FILE: &str = "ladder.json";
}

/// What it takes to read [`SentPicture`] and the bitstream, and to tell which packet held which bytes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SentVideo {
    /// What the pictures were made from.
    pub footage: ClipInfo,
    /// How they were cut into packets.
    pub packing: Packing,
}

impl SentVideo {
    /// The file that holds it.
    pub const FILE: &str = "sent_video.json";
    /// The file, beside that, in which `rtpbed quality` leaves its scores for the report.
    pub const QUALITY_FILE: &str = "quality.json";
}

table! {
    /// A frame of which some arrived, at the arrival of the last of its packets that did.
    ReceivedFrame in "received_frames.csv" {
        /// Its stream.
        pub ssrc: Ssrc,
        /// Its RTP timestamp.
        pub rtp_timestamp: RtpTime,
        /// The payload that arrived.
        pub bytes: DataSize,
        /// The number of packets that arrived.
        pub packets: u32,
        /// Whether it is a key frame.
        #[serde(with = "bit")]
        pub key: bool,
        /// Whether all of it arrived.
        #[serde(with = "bit")]
        pub complete: bool,
        /// Whether it and every frame back to a key frame are complete.
        #[serde(with = "bit")]
        pub decodable: bool,
    }
}

table! {
    /// An RTCP datagram that the receiver sent.
    Feedback in "feedback.csv" {
        /// The stream that it is about.
        pub ssrc: Ssrc,
        /// Its size with UDP and IP headers.
        pub ip_bytes: DataSize,
        /// What it holds, with spaces between: `rr`, `sdes`, `ccfb`, `twcc`, `fir`, `pli`, `nack`, `bye`.
        pub contents: Cow<'static, str>,
    }
}

impl Feedback {
    /// Whether the datagram had a message of the kind `name`.
    #[inline]
    pub fn holds(&self, name: &str) -> bool {
        let mut parts = self.contents.as_bytes().split(|byte| *byte == b' ');
        parts.any(|part| part == name.as_bytes())
    }
}

table! {
    /// The ECN bits of the packets that arrived since the last row. There are no rows without ECN.
    EcnCounts in "ecn.csv" {
        /// The stream.
        pub ssrc: Ssrc,
        /// Packets that were not ECN-capable.
        pub not_ect: u64,
        /// Packets with ECT(0).
        pub ect0: u64,
        /// Packets with ECT(1).
        pub ect1: u64,
        /// Packets marked CE.
        pub ce: u64,
    }
}

table! {
    /// A receiver report, as the sender got it.
    ReceiverReport in "receiver_reports.csv" {
        /// The round-trip time that it gives (RFC 3550, section 6.4.1).
        pub rtt_ms: Option<f64>,
        /// The share of packets lost since the report before, from 0 to 1.
        pub fraction_lost: f64,
        /// Packets lost since the start.
        pub packets_lost: i32,
        /// Interarrival jitter.
        pub jitter_ms: f64,
    }
}

table! {
    /// Something that happened to the sender.
    Event in "events.csv" {
        /// `key_frame_requested`, `no_feedback`, `receiver_left`, `num_reports_mismatch` or `circuit_breaker`.
        pub event: String,
        /// More about it, for people.
        pub detail: String,
    }
}

impl Event {
    /// The event `event` at `time`.
    pub fn new(time: Timestamp, event: &str, detail: impl Into<String>) -> Self {
        let (event, detail) = (event.to_owned(), detail.into());
        Self {
            time,
            event,
            detail,
        }
    }
}

table! {
    /// A retransmission (RFC 4588) as it was sent, and the packet that it stands for.
    Repair in "repairs.csv" {
        /// The retransmission stream.
        pub ssrc: Ssrc,
        /// The retransmission's own number.
        pub sequence: Sequence,
        /// The media stream.
        pub original_ssrc: Ssrc,
        /// The number of the packet that was lost.
        pub original_sequence: Sequence,
    }
}

table! {
    /// A packet that the receiver rebuilt from FEC. It may have been only late.
    Recovered in "recovered.csv" {
        /// The media stream.
        pub ssrc: Ssrc,
        /// The packet's number.
        pub sequence: Sequence,
        /// Its RTP timestamp.
        pub rtp_timestamp: RtpTime,
        /// Its payload.
        pub bytes: DataSize,
    }
}

table! {
    /// A video flow's share of its group's target, each time that the target is divided.
    Allocation in "allocation.csv" {
        /// The rate for its source and its repair packets.
        pub target_bps: Bitrate,
    }
}

table! {
    /// The sending end of a TCP or QUIC flow, over all its connections. Counts are totals since the start.
    Transport in "transport.csv" {
        /// Connections that are open.
        pub connections: u32,
        /// Bytes sent, retransmissions included: TCP payload, or QUIC packets.
        pub sent_bytes: DataSize,
        /// Segments or packets sent.
        pub sent_packets: u64,
        /// TCP segments sent again, or QUIC packets declared lost.
        pub retransmitted_packets: u64,
        /// The mean smoothed round-trip time of the open connections.
        pub rtt_ms: Option<f64>,
        /// The sum of their congestion windows.
        pub cwnd_bytes: DataSize,
    }
}

table! {
    /// The receiving end of a TCP or QUIC flow.
    Delivered in "delivered.csv" {
        /// Bytes that the application has read since the start.
        pub bytes: DataSize,
    }
}

table! {
    /// One direction of one hop. Sizes are IP bytes, and counts are totals since the start.
    LinkSample in "link.csv" {
        /// The hop, from 1.
        pub hop: usize,
        /// Which way.
        pub direction: Direction,
        /// The mean capacity since the row before. Empty: no limit.
        pub capacity_bps: Option<Bitrate>,
        /// Bytes waiting in the bottleneck's queue.
        pub queue_bytes: DataSize,
        /// Packets waiting in it.
        pub queue_packets: u64,
        /// Bytes that have left the bottleneck.
        pub sent_bytes: DataSize,
        /// Packets that have left it.
        pub sent_packets: u64,
        /// Packets that the queue dropped.
        pub queue_drops: u64,
        /// Packets that the loss model dropped.
        pub random_losses: u64,
        /// Packets marked CE.
        pub marks: u64,
        /// Bytes that have left the bottleneck and were not lost after it.
        #[serde(default)]
        pub delivered_bytes: Option<DataSize>,
    }
}

table! {
    /// The frames to or from one Wi-Fi station. Counts are totals since the start.
    WifiSample in "wifi.csv" {
        /// The hop, from 1.
        pub hop: usize,
        /// The place in `run.json`, from 1, of the station's flow.
        pub flow: usize,
        /// Forward is the downlink.
        pub direction: Direction,
        /// The station's MCS index.
        pub mcs: u8,
        /// Packets waiting in this queue.
        pub queue_packets: u64,
        /// The time on the air, with preambles, acknowledgments and collisions.
        pub airtime_ms: f64,
        /// Transmissions: single frames, A-MPDUs and block-ack requests.
        pub transmissions: u64,
        /// Those that collided.
        pub collisions: u64,
        /// Data frames (MPDUs) sent, retries included.
        pub frames: u64,
        /// Those that were retries.
        pub retries: u64,
        /// Packets given up at the retry limit.
        pub retry_drops: u64,
    }
}

table! {
    /// A short TCP or QUIC transfer, when its sender learned that all of it had arrived.
    Completion in "transfers.csv" {
        /// Its size.
        pub bytes: DataSize,
        /// The time since its connection was opened, handshake included.
        pub duration_ms: f64,
    }
}

crate::keywords! {
    /// What a packet carries, as far as a link can tell.
    #[derive(Serialize, Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub enum PacketKind {
        /// Media and retransmissions.
        Rtp = "rtp",
        /// Reports and feedback.
        Rtcp = "rtcp",
        /// TCP, QUIC and all else.
        Other = "other",
        /// A copy of any of those that a link made.
        Duplicate = "duplicate",
    }
}

table! {
    /// What one link did with one flow's packets of one kind, over a whole run.
    LinkAccount in "link_flows.csv" {
        /// The flow's place in `run.json`, from 1.
        pub flow: usize,
        /// The hop, from 1. Zero: the flow's own access link.
        pub hop: usize,
        /// Which way.
        pub direction: Direction,
        /// What the packets carried.
        pub kind: PacketKind,
        /// Packets that came to the link.
        pub entered: u64,
        /// Those that its queue dropped.
        pub queue_drops: u64,
        /// Those that its loss model dropped.
        pub random_losses: u64,
        /// Those that were still in it at the end.
        pub in_flight: u64,
        /// Those that reached its far side.
        pub delivered: u64,
        /// Their IP bytes.
        pub delivered_bytes: DataSize,
    }
}

table! {
    /// An RTP packet that was still in the network when the run ended.
    InFlight in "in_flight.csv" {
        /// Its flow's place in `run.json`, from 1.
        pub flow: usize,
        /// Its stream.
        pub ssrc: Ssrc,
        /// Its sequence number.
        pub sequence: Sequence,
        /// Its RTP timestamp.
        pub rtp_timestamp: RtpTime,
    }
}
