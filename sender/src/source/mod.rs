//! Video sources (RFC 8593). A new one is a file here and a line in [`SOURCES`].

mod cbr;
mod fit;
mod hybrid;
mod ladder;
mod noise;
mod statistical;
mod svbr;
mod trace;
mod transient;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::{Bitrate, DataSize, InputError, Seed};

pub use fit::{Comparison, Figures, Fit};

/// `fs_min` of RFC 8593, section 6.2.1.
const MIN_FRAME: DataSize = DataSize::from_bytes(10);

/// One encoded picture.
#[derive(Debug, Clone, PartialEq)]
pub struct Frame {
    /// The payload bytes of all its packets.
    pub size: DataSize,
    /// Whether it is an I-frame.
    pub key: bool,
    /// The time until the next picture is captured.
    pub interval: Duration,
    /// The picture's mean absolute difference from the one before, where the source has pictures.
    pub mad: Option<f64>,
}

/// A live encoder, or a model of one (RFC 8593, section 4).
pub trait Source: Send {
    /// Asks for a new rate, `elapsed` after the start of the run.
    fn set_target(&mut self, elapsed: Duration, rate: Bitrate);

    /// Makes the very next frame an I-frame.
    fn request_key_frame(&mut self);

    /// Encodes the next picture.
    fn next_frame(&mut self) -> Frame;

    /// Passes over the next picture, and gives the time until the one after.
    fn skip_frame(&mut self) -> Duration;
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
    pub const DEFAULT: Self = Self {
        min: Bitrate::from_kbps(150.0),
        max: Bitrate::from_mbps(1.5),
    };

    /// The rates that any setting may have.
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
    /// Frames a second.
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
    pub fn frame_bytes(&self, rate: Bitrate) -> f64 {
        rate.bps() / 8.0 / self.fps
    }
}

/// Makes a source from its first target and its seed. One serves every flow of a kind.
type Factory = Arc<dyn Fn(Bitrate, Seed) -> Box<dyn Source> + Send + Sync>;

struct Entry {
    name: &'static str,
    /// The keys that `read` asks for. A scenario may hold them while another source is chosen.
    keys: &'static [&'static str],
    read: fn(&mut Settings<'_>, Encoder) -> Result<Factory, InputError>,
}

const SOURCES: &[Entry] = &[
    statistical::ENTRY,
    trace::ENTRY,
    hybrid::ENTRY,
    svbr::ENTRY,
    cbr::ENTRY,
];

/// A flow's choice of source, checked and with its files read.
#[derive(Clone)]
pub struct SourceConfig {
    /// The source's name.
    pub name: &'static str,
    /// Its frame rate and range of rates.
    pub encoder: Encoder,
    factory: Factory,
}

impl SourceConfig {
    /// Reads `source` and that source's keys. `range` is the default of `min_rate` and `max_rate`.
    pub fn read(settings: &mut Settings<'_>, range: RateRange) -> Result<Self, InputError> {
        let default = if settings.has("trace") {
            "trace"
        } else {
            "statistical"
        };
        let name = settings.get("source", default.to_owned())?;
        let Some(entry) = SOURCES
            .iter()
            .find(|entry| entry.name.eq_ignore_ascii_case(name.trim()))
        else {
            let names: Vec<_> = SOURCES.iter().map(|entry| entry.name).collect();
            return Err(settings.error(
                "source",
                format!("`{name}` is not one of {}", names.join(", ")),
            ));
        };
        let encoder = Encoder {
            fps: settings.within("fps", 30.0, 0.1..=1_000.0)?,
            range: RateRange::read(settings, range)?,
        };
        let factory = (entry.read)(settings, encoder)?;
        let reason = format!("the source is `{}`", entry.name);
        for key in SOURCES.iter().flat_map(|entry| entry.keys) {
            settings.ignore(key, &reason);
        }
        Ok(Self {
            name: entry.name,
            encoder,
            factory,
        })
    }

    /// A source whose first target is `rate`.
    pub fn build(&self, rate: Bitrate, seed: Seed) -> Box<dyn Source> {
        (self.factory)(rate, seed)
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
        SourceConfig::read(settings, RateRange::DEFAULT)
    });
    config.unwrap().build(Bitrate::from_kbps(kbps), Seed(1))
}
