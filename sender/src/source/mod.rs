//! Video sources (RFC 8593). A new one is a file here and a line in [`SOURCES`].

mod cbr;
mod fit;
mod format;
mod gop_cursor;
mod hybrid;
mod ladder;
mod noise;
mod screen;
mod statistical;
mod svbr;
mod trace;
mod transient;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rtpbed_common::record::tables::ClipInfo;
use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::wire::video::Codec;
use rtpbed_common::{Bitrate, DataSize, InputError, Seed};

pub use fit::{Comparison, Fit, Statistics};
pub use format::{Resolution, Steering};

/// `fs_min` of RFC 8593, section 6.2.1.
const MIN_FRAME: DataSize = DataSize::from_bytes(10);

/// One encoded picture.
#[derive(Debug, Clone, PartialEq)]
pub struct Frame {
    /// The length of its `data`, or else the payload bytes of all its packets.
    pub size: DataSize,
    /// Whether it is an I-frame.
    pub key: bool,
    /// The time until the next picture is captured.
    pub interval: Duration,
    /// The picture's mean absolute difference from its prediction or its reconstruction, as the flow's `mad` chooses.
    /// Only a source that has pictures gives one.
    pub mad: Option<f64>,
    /// Its real bytes. Without them, filler is sent.
    pub data: Option<Bytes>,
    /// Its quantizer, if it comes from a quantizer ladder.
    pub quantizer: Option<u32>,
}

impl Frame {
    /// A frame of filler.
    pub fn new(size: DataSize, key: bool, interval: Duration) -> Self {
        Self {
            size,
            key,
            interval,
            mad: None,
            data: None,
            quantizer: None,
        }
    }
}

/// What a source can do with its next picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Readiness {
    /// Encode it.
    Ready,
    /// Only skip it, since its stored frame depends on one that was skipped.
    Unable,
    /// Only skip it, since it falls between two frames of a frame rate below the camera's.
    Resting,
}

/// An encoder on a thread of its own. Frames come out in the order in which they were begun.
pub trait Background {
    /// Begins the next picture, and gives the time until the one after.
    fn begin(&mut self) -> Duration;

    /// How long after its capture a frame is due.
    fn encode_time(&self) -> Duration;

    /// The oldest frame that was begun, if it is done or if it is to `wait` for that.
    fn collect(&mut self, wait: bool) -> Result<Option<Frame>, String>;
}

/// A live encoder, or a model of one (RFC 8593, section 4).
pub trait Source: Send {
    /// Asks for a new rate, `elapsed` after the start of the run.
    fn set_target(&mut self, elapsed: Duration, rate: Bitrate);

    /// Asks for a frame rate, which is at most the one that it was made with.
    fn set_frame_rate(&mut self, fps: f64);

    /// Asks for one of the resolutions that it was made with. A request for an I-frame follows.
    fn set_resolution(&mut self, _index: usize) {}

    /// Makes the very next frame an I-frame.
    fn request_key_frame(&mut self);

    /// Encodes the next picture.
    fn next_frame(&mut self) -> Frame;

    /// Passes over the next picture, and gives the time until the one after.
    fn skip_frame(&mut self) -> Duration;

    /// Whether the next picture can be encoded.
    fn readiness(&self) -> Readiness {
        Readiness::Ready
    }

    /// The next picture's place in the clip, if its frames are real.
    fn picture(&self) -> u32 {
        0
    }

    /// The rate that its next frame can use whatever the target, if its content sets such a limit.
    fn demand(&self) -> Option<Bitrate> {
        None
    }

    /// Learns the length of the sender's queue in full packets, just before a target.
    fn set_backlog(&mut self, _packets: f64) {}

    /// Learns what the packets of its last frame added to it, as headers or stuffing.
    fn on_overhead(&mut self, _size: DataSize) {}

    /// Its encoder, if [`Source::next_frame`] takes too long for a sender to wait for.
    fn background(&mut self) -> Option<&mut dyn Background> {
        None
    }
}

/// The rates between which an encoder works: `R_min` and `R_max`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct RateRange {
    /// The lowest rate.
    pub min: Bitrate,
    /// The highest rate.
    pub max: Bitrate,
}

impl RateRange {
    /// The example of RFC 8593, figure 2, which RFC 8867 and RFC 8698 share.
    #[doc(hidden)]
    pub const DEFAULT: Self = Self {
        min: Bitrate::from_kbps(150.0),
        max: Bitrate::from_mbps(1.5),
    };

    /// The rates that any setting may have.
    #[doc(hidden)]
    pub const LIMITS: std::ops::RangeInclusive<Bitrate> =
        Bitrate::from_kbps(1.0)..=Bitrate::from_mbps(20_000.0);

    /// The rate within the range that is nearest to `rate`.
    pub fn clamp(self, rate: Bitrate) -> Bitrate {
        rate.min(self.max).max(self.min)
    }

    fn read(settings: &mut Settings<'_>, default: Self) -> Result<Self, InputError> {
        let min = settings.within("min_rate", default.min, Self::LIMITS)?;
        let max = settings.within("max_rate", default.max, Self::LIMITS)?;
        if min > max {
            let key = if settings.has("max_rate") {
                "max_rate"
            } else {
                "min_rate"
            };
            let cause = format!(
                "min_rate, {}, is above max_rate, {}",
                min.show(),
                max.show()
            );
            return Err(settings.error(key, cause));
        }
        Ok(Self { min, max })
    }
}

/// What every source is told.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Encoder {
    /// Frames a second. Of several frame rates, a source is made with the highest.
    pub fps: f64,
    /// Its range of rates.
    pub range: RateRange,
}

impl Encoder {
    /// The reference frame interval, `t0`.
    pub fn interval(&self) -> Duration {
        Duration::from_secs_f64(1.0 / self.fps)
    }

    /// The reference frame size at `rate` in bytes, `B0`.
    pub(crate) fn frame_bytes(&self, rate: Bitrate) -> f64 {
        rate.bps() / 8.0 / self.fps
    }
}

type Factory = Arc<dyn Fn(Bitrate, Seed) -> Box<dyn Source> + Send + Sync>;

/// A source as its keys describe it. One serves every flow of a kind.
#[derive(Clone)]
pub struct Model {
    factory: Factory,
    /// The rates that its content allows, if that limits them.
    range: Option<RateRange>,
    /// What its pictures are made from, if they are real.
    footage: Option<ClipInfo>,
    /// Whether it slows down by itself while the sender's queue is long.
    drains: bool,
}

impl Model {
    /// `build` makes a source from its first target and its seed.
    pub fn new<S: Source + 'static>(
        build: impl Fn(Bitrate, Seed) -> S + Send + Sync + 'static,
    ) -> Self {
        Self {
            factory: Arc::new(move |rate, seed| Box::new(build(rate, seed))),
            range: None,
            footage: None,
            drains: false,
        }
    }

    /// The same, whose frames hold real pictures of `footage`.
    pub fn showing(self, footage: ClipInfo) -> Self {
        let footage = Some(footage);
        Self { footage, ..self }
    }
}

/// A source that a flow can name.
pub struct Entry {
    /// Its name.
    pub name: &'static str,
    /// The keys that `read` asks for. A scenario may hold them while another source is chosen.
    pub keys: &'static [&'static str],
    /// Reads them, for a flow with these resolutions. With none, the source chooses its own.
    pub read: fn(&mut Settings<'_>, Encoder, &[Resolution]) -> Result<Model, InputError>,
}

const SOURCES: &[Entry] = &[
    statistical::ENTRY,
    trace::ENTRY,
    hybrid::ENTRY,
    svbr::ENTRY,
    cbr::ENTRY,
    screen::ENTRY,
];

/// A flow's choice of source, checked and with its files read.
#[derive(Clone)]
pub struct SourceConfig {
    /// The source's name.
    pub name: &'static str,
    /// Its frame rate and range of rates.
    pub encoder: Encoder,
    steering: Steering,
    model: Model,
}

impl SourceConfig {
    /// Reads `source`, which is one of ours or of `others`, and that source's keys.
    ///
    /// `range` is the default of `min_rate` and `max_rate`.
    pub fn read(
        settings: &mut Settings<'_>,
        others: &[Entry],
        range: RateRange,
    ) -> Result<Self, InputError> {
        let entries = || SOURCES.iter().chain(others);
        let default = if settings.has("trace") {
            "trace"
        } else {
            "statistical"
        };
        let name = settings.get("source", default.to_owned())?;
        let Some(entry) = entries().find(|entry| entry.name.eq_ignore_ascii_case(name.trim()))
        else {
            let names: Vec<_> = entries().map(|entry| entry.name).collect();
            return Err(settings.error(
                "source",
                format!("`{name}` is not one of {}", names.join(", ")),
            ));
        };
        let steering = Steering::read(settings)?;
        let encoder = Encoder {
            fps: steering.frame_rates().1,
            range: RateRange::read(settings, range)?,
        };
        let model = (entry.read)(settings, encoder, steering.resolutions())?;
        let reason = format!("the source is `{}`", entry.name);
        for key in entries().flat_map(|entry| entry.keys) {
            settings.ignore(key, &reason);
        }
        Ok(Self {
            name: entry.name,
            encoder,
            steering,
            model,
        })
    }

    /// A source whose first target is `rate`.
    pub fn build(&self, rate: Bitrate, seed: Seed) -> Box<dyn Source> {
        (self.model.factory)(rate, seed)
    }

    /// What sets that source's frame rate and resolution.
    pub fn steering(&self) -> Steering {
        self.steering.clone()
    }

    /// The range that the controller is told: the flow's, narrowed to what the content allows.
    pub(crate) fn range(&self) -> RateRange {
        let flow = self.encoder.range;
        let slowest = self.slowest().fps / self.encoder.fps;
        self.model.range.map_or(flow, |content| RateRange {
            min: flow.clamp(content.min * slowest),
            max: flow.clamp(content.max),
        })
    }

    /// The encoder at its lowest frame rate.
    pub(crate) fn slowest(&self) -> Encoder {
        let fps = self.steering.frame_rates().0;
        Encoder {
            fps,
            ..self.encoder
        }
    }

    pub(crate) fn footage(&self) -> Option<&ClipInfo> {
        self.model.footage.as_ref()
    }

    /// Filler is framed as H.264.
    pub(crate) fn codec(&self) -> Codec {
        self.footage().map_or(Codec::H264, |footage| footage.codec)
    }

    pub(crate) fn is_screen(&self) -> bool {
        self.name == screen::ENTRY.name
    }

    pub(crate) fn drains(&self) -> bool {
        self.model.drains
    }
}

impl fmt::Debug for SourceConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}", self.name, self.encoder)
    }
}

/// The source that the TOML `keys` describe, at `kbps`.
#[cfg(test)]
fn test_source(keys: &str, kbps: f64) -> Box<dyn Source> {
    let config = crate::read_toml(keys, |settings| {
        SourceConfig::read(settings, &[], RateRange::DEFAULT)
    });
    config.unwrap().build(Bitrate::from_kbps(kbps), Seed(1))
}
