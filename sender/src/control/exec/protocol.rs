//! The JSON lines that a plug-in reads, as `docs/plugins.md` describes them.

use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::Ecn;
use serde_json::{Value as Json, json};

use crate::control::{Context, Fate, Feedback, PacketResult, Setup};

pub(super) const VERSION: u32 = 1;

fn ecn_name(ecn: Ecn) -> &'static str {
    ["not-ect", "ect1", "ect0", "ce"][ecn as usize]
}

pub(super) fn init(setup: &Setup) -> Json {
    json!({
        "type": "init",
        "protocol": VERSION,
        "min_rate_bps": setup.range.min,
        "max_rate_bps": setup.range.max,
        "start_rate_bps": setup.start_rate,
        "fps": setup.fps,
        "priority": setup.priority,
        "max_payload_bytes": setup.max_payload,
        "ecn": ecn_name(setup.ecn),
    })
}

/// A `feedback` message, or else a `tick`. Times count from `start`.
pub(super) fn event(feedback: Option<&Feedback>, context: &Context, start: Timestamp) -> Json {
    let packet = |packet: &PacketResult| {
        let (fate, arrival) = match packet.fate {
            Fate::Arrived(arrival) => ("arrived", Some(arrival)),
            Fate::Lost => ("lost", None),
            Fate::Late(arrival) => ("late", Some(arrival)),
        };
        json!({
            "number": packet.number,
            "bytes": packet.size,
            "sent_s": packet.sent.seconds_since(start),
            "fate": fate,
            "arrived_s": arrival.and_then(|arrival| arrival.time).map(|time| time.seconds_since(start)),
            "ecn": arrival.map(|arrival| ecn_name(arrival.ecn)),
        })
    };
    json!({
        "type": if feedback.is_some() { "feedback" } else { "tick" },
        "time_s": context.now.seconds_since(start),
        "rtt_s": context.rtt.as_ref().map(Duration::as_secs_f64),
        "queued_bytes": context.queued,
        "in_flight_bytes": context.in_flight,
        "packets": feedback.iter().flat_map(|feedback| &feedback.packets).map(packet).collect::<Vec<_>>(),
    })
}
