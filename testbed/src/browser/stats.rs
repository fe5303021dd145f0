//! What `getStats()` says, as records of the flow.

use rtpbed_common::record::{CONTROLLER_CSV, Journal};
use rtpbed_common::{DataSize, Timestamp};
use rtpbed_netem::End;
use serde_json::{Value, json};

/// The file of each [`End`].
const FILES: [&str; 2] = ["sender_stats.jsonl", "receiver_stats.jsonl"];
/// The time between two stored reports, less some room for a timer that is early.
const STORED_INTERVAL_S: f64 = 0.9;
/// Each column of `controller.csv`, with its end, its dictionary and member in W3C's webrtc-stats, and a factor.
const COLUMNS: [(&str, End, &str, &str, f64); 9] = [
    (
        "target_bps",
        End::Source,
        "outbound-rtp",
        "targetBitrate",
        1.0,
    ),
    (
        "rtt_ms",
        End::Source,
        "remote-inbound-rtp",
        "roundTripTime",
        1e3,
    ),
    (
        "available_bps",
        End::Source,
        "candidate-pair",
        "availableOutgoingBitrate",
        1.0,
    ),
    (
        "frame_width",
        End::Source,
        "outbound-rtp",
        "frameWidth",
        1.0,
    ),
    (
        "frame_height",
        End::Source,
        "outbound-rtp",
        "frameHeight",
        1.0,
    ),
    (
        "sent_fps",
        End::Source,
        "outbound-rtp",
        "framesPerSecond",
        1.0,
    ),
    (
        "decoded_fps",
        End::Sink,
        "inbound-rtp",
        "framesPerSecond",
        1.0,
    ),
    ("freeze_count", End::Sink, "inbound-rtp", "freezeCount", 1.0),
    (
        "frozen_s",
        End::Sink,
        "inbound-rtp",
        "totalFreezesDuration",
        1.0,
    ),
];

/// The latest report of each end.
#[derive(Debug, Default)]
pub(super) struct Stats {
    latest: [Vec<Value>; 2],
    stored: [Option<Timestamp>; 2],
}

impl Stats {
    /// Takes a report. One a second is stored whole, and so is the last.
    pub(super) fn add(
        &mut self,
        end: End,
        time: Timestamp,
        stats: Vec<Value>,
        is_last: bool,
        journal: &mut Journal,
    ) {
        let stored = &mut self.stored[end as usize];
        if is_last || stored.is_none_or(|stored| time.seconds_since(stored) >= STORED_INTERVAL_S) {
            *stored = Some(time);
            let line = json!({"time_s": time.whole_micros(), "stats": stats});
            journal.bytes(FILES[end as usize], format!("{line}\n").as_bytes());
        }
        self.latest[end as usize] = stats;
    }

    /// Records the latest values as a row of `controller.csv`.
    pub(super) fn write_row(&self, time: Timestamp, journal: &mut Journal) {
        let cells = COLUMNS.map(|(name, end, kind, member, factor)| {
            (
                name,
                self.number(end, kind, member)
                    .map_or(f64::NAN, |value| value * factor),
            )
        });
        journal.columns(CONTROLLER_CSV, time, cells.iter().copied());
    }

    fn member(&self, end: End, kind: &str, member: &str) -> Option<&Value> {
        let entries = self.latest[end as usize].iter();
        entries
            .filter(|entry| entry["type"] == kind && entry["kind"] != "audio")
            .find_map(|entry| entry.get(member))
    }

    /// A member of the dictionary `kind`, for the video.
    pub(super) fn number(&self, end: End, kind: &str, member: &str) -> Option<f64> {
        self.member(end, kind, member)?.as_f64()
    }

    /// The length of SRTP's tag, once DTLS has chosen a cipher (RFC 5764, section 4.1.2; RFC 7714, section 14.2).
    pub(super) fn srtp_tag(&self) -> Option<DataSize> {
        let cipher = self
            .member(End::Source, "transport", "srtpCipher")?
            .as_str()?;
        Some(DataSize::from_bytes(match cipher {
            _ if cipher.contains("GCM") => 16,
            _ if cipher.ends_with("_32") => 4,
            _ => 10,
        }))
    }
}
