//! The network that a scenario asks for: hops in a row, and the path of each flow over them.

use std::ops::RangeInclusive;
use std::time::Duration;

use rtpbed_common::record::{CapacityStep, Direction, LinkInfo};
use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::{Bitrate, DataSize, InputError, Ratio, Schedule};

const MAX_HOPS: usize = 8;

/// How much a bottleneck's queue holds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum QueueLimit {
    /// What the link sends in this time at its present rate (RFC 8868, section 4.3).
    Time(Duration),
    Size(DataSize),
    Packets(usize),
}

impl Value for QueueLimit {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let packets = text
            .strip_suffix(['p', 'P'])
            .and_then(|n| usize::parse(n).ok());
        let has_unit = text.ends_with(char::is_alphabetic);
        (packets.map(Self::Packets))
            .or_else(|| Duration::parse(text).ok().map(Self::Time))
            .or_else(|| DataSize::parse(text).ok().map(Self::Size))
            .filter(|_| has_unit)
            .ok_or_else(|| format!("`{text}` is not a queue length, such as 300ms, 64KB or 100p"))
    }

    fn show(&self) -> String {
        match self {
            Self::Time(time) => time.show(),
            Self::Size(size) => size.show(),
            Self::Packets(count) => format!("{count}p"),
        }
    }
}

/// One direction of one hop.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct LinkConfig {
    pub(crate) rate: Option<Schedule<Bitrate>>,
    pub(crate) queue: QueueLimit,
    pub(crate) delay: Schedule<Duration>,
    pub(crate) loss: Schedule<Ratio>,
}

impl LinkConfig {
    fn read(settings: &mut Settings<'_>, delay: Schedule<Duration>) -> Result<Self, InputError> {
        Ok(Self {
            rate: settings.optional("rate")?,
            queue: settings.get("queue", QueueLimit::Time(Duration::from_millis(300)))?,
            delay: settings.get("delay", delay)?,
            loss: settings.get("loss", Schedule::constant(Ratio::ZERO))?,
        })
    }
}

/// One bottleneck, in both directions.
#[derive(Debug, Clone, PartialEq)]
pub struct Hop {
    forward: LinkConfig,
    backward: LinkConfig,
}

impl Hop {
    /// Reads a scenario's `[[hop]]` tables, or its `[forward]` and `[backward]`.
    pub fn read_all(settings: &mut Settings<'_>) -> Result<Vec<Self>, InputError> {
        if !settings.has("hop") {
            settings.allow("hop");
            return Ok(vec![Self::read(settings)?]);
        }
        if settings.has("forward") || settings.has("backward") {
            return Err(settings.error(
                "hop",
                "use [[hop]] tables or [forward] and [backward], not both",
            ));
        }
        let hops = settings.tables("hop", Self::read)?;
        match hops.len() {
            1..=MAX_HOPS => Ok(hops),
            _ => Err(settings.error("hop", format!("a scenario has 1 to {MAX_HOPS} hops"))),
        }
    }

    fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        let no_delay = Schedule::constant(Duration::ZERO);
        let forward = settings.table("forward", |s| LinkConfig::read(s, no_delay))?;
        let backward =
            settings.table("backward", |s| LinkConfig::read(s, forward.delay.clone()))?;
        Ok(Self { forward, backward })
    }

    pub(crate) fn link(&self, direction: Direction) -> &LinkConfig {
        match direction {
            Direction::Forward => &self.forward,
            Direction::Backward => &self.backward,
        }
    }
}

/// One end of a flow.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum End {
    /// Where its data comes from.
    Source,
    /// Where its data goes, and its feedback comes from.
    Sink,
}

/// The way that one flow takes.
#[derive(Debug, Clone, PartialEq)]
pub struct Path {
    /// The way that its data goes.
    pub direction: Direction,
    /// The hops that it crosses, from 1.
    pub hops: RangeInclusive<usize>,
}

impl Path {
    /// Reads a flow's keys, in a scenario with these hops.
    pub fn read(settings: &mut Settings<'_>, hops: &[Hop]) -> Result<Self, InputError> {
        let direction = settings.get("direction", Direction::Forward)?;
        let all = || (1..=hops.len()).collect();
        let chosen: Vec<usize> = settings.list("hops")?.unwrap_or_else(all);
        let in_a_row = chosen
            .windows(2)
            .all(|pair| pair[1].checked_sub(pair[0]) == Some(1));
        match (chosen.first(), chosen.last()) {
            (Some(&first), Some(&last)) if in_a_row && first >= 1 && last <= hops.len() => {
                Ok(Self {
                    direction,
                    hops: first..=last,
                })
            }
            _ => Err(settings.error(
                "hops",
                format!(
                    "list neighbouring hops in rising order, from 1 to {}",
                    hops.len()
                ),
            )),
        }
    }
}

/// A whole network. A flow is known by the index of its path.
#[derive(Debug, Clone, PartialEq)]
pub struct Topology {
    /// The bottlenecks, in order.
    pub hops: Vec<Hop>,
    /// One path a flow.
    pub paths: Vec<Path>,
}

impl Topology {
    /// Every link with its hop number and direction: each hop forward, then backward.
    pub(crate) fn configs(&self) -> impl Iterator<Item = (usize, Direction, &LinkConfig)> {
        self.hops.iter().zip(1..).flat_map(|(hop, number)| {
            [Direction::Forward, Direction::Backward].map(|way| (number, way, hop.link(way)))
        })
    }

    /// The links as `run.json` describes them.
    pub fn links(&self) -> Vec<LinkInfo> {
        let step = |&(time, bps): &(Duration, Bitrate)| CapacityStep {
            from_s: time.as_secs_f64(),
            bps,
        };
        let info = |(hop, direction, config): (usize, Direction, &LinkConfig)| LinkInfo {
            hop,
            direction,
            capacity: config
                .rate
                .iter()
                .flat_map(Schedule::steps)
                .map(step)
                .collect(),
        };
        self.configs().map(info).collect()
    }
}
