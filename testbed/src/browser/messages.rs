//! What the driver and `page.html` tell each other. Times are milliseconds of the Unix clock.

use rtpbed_common::wire::RtpTime;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// To a page.
#[derive(Debug, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Order {
    /// Makes it the sender, which opens its camera and offers a call with no media yet.
    Offer {
        ip: String,
        codec: String,
        audio: bool,
        min_bps: f64,
        start_bps: f64,
        max_bps: f64,
    },
    /// What the other page said.
    Signal {
        data: Value,
    },
    /// Adds the media streams, which stay silent.
    Negotiate,
    Send {
        active: bool,
    },
    /// Asks for the last statistics.
    Finish,
}

/// From a page.
#[derive(Debug, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Report {
    Loaded,
    Signal {
        data: Value,
    },
    /// The sender has its camera and the receiver's answer, and ICE begins.
    Answered {
        fps: f64,
    },
    Connected,
    /// The sender's offer with the media streams, once it has been answered.
    Negotiated {
        sdp: String,
    },
    Stats {
        time: f64,
        stats: Vec<Value>,
        last: bool,
    },
    Frames {
        frames: Vec<Frame>,
    },
    Error {
        message: String,
    },
}

/// A frame as it left the encoder, or as it became whole at the receiver.
#[derive(Debug, Clone, Copy, Deserialize)]
pub(super) struct Frame {
    pub(super) timestamp: RtpTime,
    /// When it left the encoder, or the arrival of its last packet.
    pub(super) time: f64,
    pub(super) bytes: u64,
    pub(super) key: bool,
}
