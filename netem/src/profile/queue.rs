//! The size of a bottleneck's queue, and the settings of its active management.

use std::mem::discriminant;
use std::time::Duration;

use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::{Bitrate, DataSize, Ratio};

use super::Result;

/// How much a queue holds. The packet that is being sent is not in it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum QueueSize {
    /// What the link sends in this time at its present rate (RFC 8868, section 4.3).
    Time(Duration),
    /// IP bytes.
    Bytes(DataSize),
    /// Packets of any size.
    Packets(u64),
}

impl QueueSize {
    pub(crate) const DEFAULT: Self = Self::Time(Duration::from_millis(300));

    /// Packets if it counts those, and otherwise bytes on a link of `rate`.
    pub(crate) fn amount(self, rate: Bitrate) -> f64 {
        match self {
            Self::Time(time) => rate.bps() * time.as_secs_f64() / 8.0,
            Self::Bytes(bytes) => bytes.as_f64(),
            Self::Packets(packets) => packets as f64,
        }
    }

    /// How long a link of `rate` takes to empty it, when it is full of packets of `packet`.
    pub fn drain_time(self, rate: Bitrate, packet: DataSize) -> Duration {
        match self {
            Self::Time(time) => time,
            Self::Bytes(bytes) => bytes / rate,
            Self::Packets(packets) => DataSize::from_bytes(packets * packet.bytes()) / rate,
        }
    }

    fn quarters(self, count: u32) -> Self {
        let part = |whole: u64| (whole * u64::from(count)).div_ceil(4);
        match self {
            Self::Time(time) => Self::Time(time * count / 4),
            Self::Bytes(bytes) => Self::Bytes(DataSize::from_bytes(part(bytes.bytes()))),
            Self::Packets(packets) => Self::Packets(part(packets)),
        }
    }

    /// Whether it is less than `other`, if the two are in the same unit.
    fn is_below(self, other: Self) -> Option<bool> {
        let any = Bitrate::from_mbps(1.0);
        (discriminant(&self) == discriminant(&other)).then(|| self.amount(any) < other.amount(any))
    }
}

impl Value for QueueSize {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let packets = text.strip_suffix(['p', 'P']);
        let size = (packets.and_then(|n| u64::parse(n).ok()).map(Self::Packets))
            .or_else(|| Duration::parse(text).ok().map(Self::Time))
            .or_else(|| DataSize::parse(text).ok().map(Self::Bytes))
            .filter(|_| text.ends_with(char::is_alphabetic))
            .ok_or_else(|| {
                format!("`{text}` is not a queue length, such as 300ms, 64KB or 100p")
            })?;
        let possible = match size {
            Self::Time(time) => !time.is_zero() && time <= Duration::from_secs(60),
            Self::Bytes(bytes) => (1..=1_000_000_000).contains(&bytes.bytes()),
            Self::Packets(packets) => (1..=1_000_000).contains(&packets),
        };
        let bounds = "a queue is above zero and at most 60s, 1GB or 1000000p";
        possible
            .then_some(size)
            .ok_or(format!("`{text}`: {bounds}"))
    }

    fn show(&self) -> String {
        match self {
            Self::Time(time) => time.show(),
            Self::Bytes(size) => size.show(),
            Self::Packets(count) => format!("{count}p"),
        }
    }
}

/// The delay that an AQM aims at, and the time scale on which it acts.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Timing {
    pub(crate) target: Duration,
    pub(crate) interval: Duration,
}

impl Timing {
    fn read(settings: &mut Settings<'_>, target_ms: u64, interval_ms: u64) -> Result<Self> {
        let mut time = |key, default| {
            let range = Duration::from_micros(100)..=Duration::from_secs(10);
            settings.within(key, Duration::from_millis(default), range)
        };
        Ok(Self {
            target: time("target", target_ms)?,
            interval: time("interval", interval_ms)?,
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct RedConfig {
    pub(crate) min: QueueSize,
    pub(crate) max: QueueSize,
    /// The probability of a signal at `max`; with `adaptive`, its starting value.
    pub(crate) probability: Ratio,
    pub(crate) gentle: bool,
    pub(crate) adaptive: bool,
}

impl RedConfig {
    fn read(settings: &mut Settings<'_>, queue: QueueSize) -> Result<Self> {
        let min = settings.get("red_min", queue.quarters(1))?;
        let max = settings.get("red_max", queue.quarters(3))?;
        if min.is_below(max) != Some(true) || queue.is_below(max) == Some(true) {
            let key = if settings.has("red_min") {
                "red_min"
            } else {
                "red_max"
            };
            let (min, max) = (min.show(), max.show());
            let rule = "in the same unit, and both within the queue";
            let cause = format!("red_min ({min}) must be below red_max ({max}), {rule}");
            return Err(settings.error(key, cause));
        }
        let probabilities = Ratio::new(1e-4)..=Ratio::new(1.0);
        Ok(Self {
            min,
            max,
            probability: settings.within("red_probability", Ratio::new(0.1), probabilities)?,
            gentle: settings.get("red_gentle", true)?,
            adaptive: settings.get("red_adaptive", true)?,
        })
    }
}

/// A queue discipline with its settings.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Aqm {
    DropTail,
    Codel(Timing),
    FqCodel(Timing),
    Pie(Timing),
    Red(RedConfig),
    DualPi2 { timing: Timing, threshold: Duration },
    Paqm(Timing, RedConfig),
}

/// The keys that only some disciplines have, and the names of those.
const OWN_KEYS: [(&[&str], &[&str]); 4] = [
    (
        &["ecn"],
        &["codel", "fqcodel", "pie", "red", "dualpi2", "paqm"],
    ),
    (
        &["target", "interval"],
        &["codel", "fqcodel", "pie", "dualpi2", "paqm"],
    ),
    (&["l4s_threshold"], &["dualpi2"]),
    (
        &[
            "red_min",
            "red_max",
            "red_probability",
            "red_gentle",
            "red_adaptive",
        ],
        &["red", "paqm"],
    ),
];

impl Aqm {
    /// Reads the discipline, and whether it marks.
    pub(super) fn read(settings: &mut Settings<'_>, queue: QueueSize) -> Result<(Self, bool)> {
        let name = settings.get("aqm", String::from("droptail"))?;
        let plain = name.to_lowercase().replace(['-', '_', ' '], "");
        let aqm = match plain.as_str() {
            "droptail" => Self::DropTail,
            "codel" => Self::Codel(Timing::read(settings, 5, 100)?),
            "fqcodel" => Self::FqCodel(Timing::read(settings, 5, 100)?),
            "pie" => Self::Pie(Timing::read(settings, 15, 15)?),
            "red" => Self::Red(RedConfig::read(settings, queue)?),
            "paqm" => Self::Paqm(
                Timing::read(settings, 10, 40)?,
                RedConfig::read(settings, queue)?,
            ),
            "dualpi2" => {
                let range = Duration::from_micros(10)..=Duration::from_secs(1);
                let timing = Timing::read(settings, 15, 100)?;
                let threshold =
                    settings.within("l4s_threshold", Duration::from_micros(800), range)?;
                Self::DualPi2 { timing, threshold }
            }
            _ => {
                let known = "droptail, codel, fq_codel, pie, red, dualpi2, paqm";
                return Err(settings.error("aqm", format!("`{name}` is not one of {known}")));
            }
        };
        let foreign = OWN_KEYS
            .iter()
            .filter(|(_, owners)| !owners.contains(&&*plain));
        if let Some(key) = foreign.flat_map(|row| row.0).find(|key| settings.has(key)) {
            return Err(settings.error(key, format!("the aqm `{name}` has no such setting")));
        }
        let ecn = aqm != Self::DropTail && settings.get("ecn", true)?;
        if !ecn && matches!(aqm, Self::DualPi2 { .. }) {
            return Err(settings.error("ecn", "dualpi2 cannot work without marks"));
        }
        Ok((aqm, ecn))
    }
}
