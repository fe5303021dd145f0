//! The JSON lines that a plug-in reads, as `docs/plugins.md` describes them.

use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::Ecn;
use serde_json::{Value as Json, json};

use crate::control::{Context, EncodedFrame, Fate, Feedback, PacketKind, PacketResult, Setup};

pub(super) const VERSION: u32 = 1;

fn ecn_name(ecn: Ecn) -> &'static str {
    ["not-ect", "ect1", "ect0", "ce"][ecn as usize]
}

pub(super) fn init(setup: &Setup, params: &Json) -> Json {
    json!({
        "type": "init",
        "protocol": VERSION,
        "min_rate_bps": setup.range.min,
        "max_rate_bps": setup.range.max,
        "start_rate_bps": setup.start_rate,
        "fps": setup.fps,
        "priority": setup.priority,
        "max_payload_bytes": setup.max_payload,
        "overhead_bytes": setup.overhead,
        "ecn": ecn_name(setup.ecn),
        "params": params,
    })
}

/// Any line after the first.
#[derive(Debug, Clone, Copy)]
pub(super) enum Message<'a> {
    Feedback(&'a Feedback),
    Tick,
    Timer,
    Frame(&'a EncodedFrame),
    Pause,
    Resume,
}

impl Message<'_> {
    /// Times count from `start`. Every type has the keys of `feedback`, so a plug-in may treat them alike.
    pub(super) fn json(self, context: &Context, start: Timestamp) -> Json {
        let (name, packets) = match self {
            Self::Feedback(feedback) => ("feedback", &feedback.packets[..]),
            Self::Tick => ("tick", &[][..]),
            Self::Timer => ("timer", &[][..]),
            Self::Frame(_) => ("frame", &[][..]),
            Self::Pause => ("pause", &[][..]),
            Self::Resume => ("resume", &[][..]),
        };
        let mut json = json!({
            "type": name,
            "time_s": context.now.seconds_since(start),
            "rtt_s": context.rtt.as_ref().map(Duration::as_secs_f64),
            "queued_bytes": context.queued,
            "in_flight_bytes": context.in_flight,
            "packets": Vec::from_iter(packets.iter().map(|each| packet(each, start))),
        });
        if let Self::Frame(frame) = self {
            json["bytes"] = json!(frame.size);
            json["key"] = json!(frame.key);
            json["target_bps"] = json!(frame.target);
        }
        json
    }
}

fn packet(packet: &PacketResult, start: Timestamp) -> Json {
    let (fate, arrival) = match packet.fate {
        Fate::Arrived(arrival) => ("arrived", Some(arrival)),
        Fate::Lost => ("lost", None),
        Fate::Late(arrival) => ("late", Some(arrival)),
    };
    let kind = match packet.kind {
        PacketKind::Video => "video",
        PacketKind::Audio => "audio",
        PacketKind::Retransmission => "retransmission",
        PacketKind::Fec => "fec",
        PacketKind::Padding => "padding",
    };
    json!({
        "number": packet.number,
        "bytes": packet.size,
        "sent_s": packet.sent.seconds_since(start),
        "fate": fate,
        "arrived_s": arrival.and_then(|arrival| arrival.time).map(|time| time.seconds_since(start)),
        "ecn": arrival.map(|arrival| ecn_name(arrival.ecn)),
        "kind": kind,
        "cluster": packet.cluster,
    })
}
