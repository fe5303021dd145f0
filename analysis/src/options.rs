//! What to analyse, and how.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rtpbed_common::settings::Value;
use rtpbed_common::wire::sdp::Media;
use rtpbed_common::{Bitrate, DataSize, InputError};

use crate::Playout;
use crate::read::{End, Hints};
use crate::window::INTERVAL;

/// The files to analyse.
#[derive(Debug, Clone, Default)]
pub struct Input {
    /// A run's folder; or folders that `send` and `recv` wrote; or one log or capture, taken as a receiver's.
    pub paths: Vec<PathBuf>,
    /// A sender's log or capture.
    pub sent: Option<PathBuf>,
    /// A receiver's log or capture.
    pub received: Option<PathBuf>,
    /// The capacity of the first link: a schedule, or the name of a file of times and rates.
    pub capacity: Option<String>,
    /// What a bare 1 stands for among that file's rates.
    pub capacity_unit: Option<Bitrate>,
    /// The name or the place of that file's column of rates.
    pub capacity_column: Option<String>,
    /// The media sections of the captured calls' session descriptions.
    pub sdp: Vec<Media>,
    /// The length of SRTP's authentication tag in the captures.
    pub srtp_tag: Option<DataSize>,
}

impl Input {
    /// The sender's and the receiver's file, where they are named by themselves and not by a folder.
    pub(crate) fn loose_files(&self) -> Result<[Option<(&Path, Hints)>; 2], InputError> {
        let (sent, mut received) = (self.sent.as_deref(), self.received.as_deref());
        if let Some(file) = self.paths.iter().find(|path| !path.is_dir()) {
            if self.paths.len() > 1 || sent.is_some() || received.is_some() {
                let cause = "say which end this file is from, with --sent or --received";
                return Err(InputError::file(file, cause));
            }
            received = Some(file);
        }
        let several = self.paths.len() + self.sent.iter().chain(&self.received).count() > 1;
        let mut extensions = self.sdp.iter().flat_map(|media| &media.extensions);
        let transport_wide = extensions.find(|(_, uri)| uri.contains("transport-wide-cc"));
        let hints = |end| Hints {
            ours: false,
            rows: None,
            srtp_tag: self.srtp_tag.map(|tag| tag.bytes() as u16),
            is_srtp: self.sdp.iter().any(|media| media.is_secure),
            transport_id: transport_wide.map(|(id, _)| *id),
            end: if several { end } else { End::Only },
        };
        Ok([
            sent.map(|path| (path, hints(End::Sending))),
            received.map(|path| (path, hints(End::Receiving))),
        ])
    }
}

/// The choices that metrics depend on.
#[derive(Debug, Clone, PartialEq)]
pub struct Options {
    /// Where the analysis starts, from the start of the run.
    pub from: Option<Duration>,
    /// Where it ends.
    pub to: Option<Duration>,
    /// A packet whose one-way delay is above this is discarded.
    pub deadline: Duration,
    /// What counts as an oscillation, in place of the scenario's own or the default.
    pub watermarks: Option<Watermarks>,
    /// Whether two hosts' clocks are known to agree, so that their times are taken as they are.
    pub trust_clocks: bool,
    /// How the viewer's player times its frames.
    pub playout: Playout,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            from: None,
            to: None,
            deadline: Duration::from_millis(400),
            watermarks: None,
            trust_clocks: false,
            playout: Playout::default(),
        }
    }
}

/// A sending rate oscillates when it goes from one of two levels to the other within a window.
///
/// It is written as `500kbit,2mbit,500ms`, which is RFC 8868's example and the default.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Watermarks {
    pub(crate) low: Bitrate,
    pub(crate) high: Bitrate,
    pub(crate) window: Duration,
}

impl Watermarks {
    pub(crate) fn new(low: Bitrate, high: Bitrate, window: Duration) -> Result<Self, String> {
        match (low < high, window >= INTERVAL) {
            (false, _) => Err("the low watermark must be below the high one".into()),
            (_, false) => Err("the watermarks' window must be at least 200ms".into()),
            _ => Ok(Self { low, high, window }),
        }
    }
}

impl Default for Watermarks {
    fn default() -> Self {
        Self {
            low: Bitrate::from_kbps(500.0),
            high: Bitrate::from_mbps(2.0),
            window: Duration::from_millis(500),
        }
    }
}

impl Value for Watermarks {
    fn parse(text: &str) -> Result<Self, String> {
        let (low, high, window) = match text.split(',').collect::<Vec<_>>()[..] {
            [low, high] => (low, high, Self::default().window),
            [low, high, window] => (low, high, Duration::parse(window)?),
            _ => return Err("write LOW,HIGH or LOW,HIGH,WINDOW, as in 500kbit,2mbit,500ms".into()),
        };
        Self::new(Bitrate::parse(low)?, Bitrate::parse(high)?, window)
    }

    fn show(&self) -> String {
        [self.low.show(), self.high.show(), self.window.show()].join(",")
    }
}
