//! The network that a scenario asks for: hops in a row, and the path of each flow over them.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rtpbed_common::record::{CapacityStep, Direction, LinkInfo};
use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, InputError, Seed};

use crate::profile::{Capacity, Offset, Profile, StationConfig, WifiConfig};

const MAX_HOPS: usize = 8;
/// The changes of a traced delay that `run.json` has room for.
const MAX_DELAY_STEPS: usize = 100_000;

/// One bottleneck, in both directions.
#[derive(Debug, Clone, PartialEq)]
pub struct Hop {
    forward: Profile,
    backward: Profile,
}

impl Hop {
    /// Whether its link in `direction` loses packets at random, by a key or by its trace.
    pub fn has_loss(&self, direction: Direction) -> bool {
        match direction {
            Direction::Forward => self.forward.has_loss(),
            Direction::Backward => self.backward.has_loss(),
        }
    }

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
        if settings.has("wifi") {
            return Err(settings.error("wifi", "put it in one of the [[hop]] tables"));
        }
        let hops = settings.tables("hop", Self::read)?;
        match hops.len() {
            1..=MAX_HOPS => Ok(hops),
            _ => Err(settings.error("hop", format!("a scenario has 1 to {MAX_HOPS} hops"))),
        }
    }

    fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        let wifi = WifiConfig::read(settings)?.map(Arc::new);
        let forward = settings.table("forward", |s| {
            Profile::read(s, &Profile::default(), wifi.as_ref())
        })?;
        let backward = settings.table("backward", |s| Profile::read(s, &forward, wifi.as_ref()))?;
        Ok(Self { forward, backward })
    }

    /// Draws where its traces start. Both directions get the same place, since they were measured together.
    fn draw_offset(&mut self, seed: Seed) {
        let period = self
            .forward
            .trace_period()
            .max(self.backward.trace_period());
        let millis = period.unwrap_or_default().as_millis().max(1) as u64;
        let offset = Duration::from_millis(seed.rng("trace offset").random_range(0..millis));
        for link in [&mut self.forward, &mut self.backward] {
            if link.trace_offset == Offset::Random {
                link.trace_offset = Offset::At(offset);
            }
        }
    }

    pub(crate) fn link(&self, direction: Direction) -> &Profile {
        match direction {
            Direction::Forward => &self.forward,
            Direction::Backward => &self.backward,
        }
    }
}

/// One end of a flow. As a number, it indexes a pair.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum End {
    /// Where its data comes from.
    Source,
    /// Where its data goes, and its feedback comes from.
    Sink,
}

impl End {
    pub(crate) fn other(self) -> Self {
        match self {
            Self::Source => Self::Sink,
            Self::Sink => Self::Source,
        }
    }
}

/// The way that one flow takes.
#[derive(Debug, Clone, PartialEq)]
pub struct Path {
    /// The way that its data goes.
    pub direction: Direction,
    /// The hops that it crosses, from 1.
    pub hops: RangeInclusive<usize>,
    /// The link, the same both ways, that joins its source to the first of them.
    access: Option<Profile>,
    /// Its station on any Wi-Fi hop.
    pub(crate) station: StationConfig,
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
                if !hops[first - 1..last]
                    .iter()
                    .any(|hop| matches!(hop.forward.capacity, Capacity::Wifi(_)))
                {
                    settings.warn_void("wifi", "the flow crosses no Wi-Fi hop");
                }
                Ok(Self {
                    direction,
                    hops: first..=last,
                    access: Profile::read_access(settings)?,
                    station: StationConfig::read(settings)?,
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

    /// The way along the row of hops that its packets go to reach the end `to`.
    pub(crate) fn way(&self, to: End) -> Direction {
        match to {
            End::Sink => self.direction,
            End::Source => self.direction.reversed(),
        }
    }
}

/// Every link of a network, and which of them each flow's packets cross.
#[derive(Debug)]
pub(crate) struct Wiring<'a> {
    /// The hops' links, as [`Topology::configs`] lists them, and then the flows' access links.
    pub(crate) links: Vec<&'a Profile>,
    /// For each flow, the indices of the links on the way to each [`End`].
    pub(crate) routes: Vec<[Vec<usize>; 2]>,
}

impl Wiring<'_> {
    /// A time in which no packet crosses the network.
    pub(crate) fn min_delay(&self) -> Duration {
        self.min_over_routes(|route| route.iter().map(|link| self.delay(*link)).sum())
    }

    /// A time in which no packet crosses the last link on its way.
    pub(crate) fn min_last_delay(&self) -> Duration {
        self.min_over_routes(|route| {
            route
                .last()
                .map_or(Duration::ZERO, |link| self.delay(*link))
        })
    }

    fn min_over_routes(&self, of_route: impl Fn(&Vec<usize>) -> Duration) -> Duration {
        self.routes
            .iter()
            .flatten()
            .map(of_route)
            .min()
            .unwrap_or_default()
    }

    fn delay(&self, link: usize) -> Duration {
        self.links[link].delay.values().min().unwrap_or_default()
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
    pub(crate) fn configs(&self) -> impl Iterator<Item = (usize, Direction, &Profile)> {
        self.hops.iter().zip(1..).flat_map(|(hop, number)| {
            [Direction::Forward, Direction::Backward].map(|way| (number, way, hop.link(way)))
        })
    }

    /// The network as a run with `seed` has it, with the random starts of its traces drawn.
    pub(crate) fn drawn(&self, seed: Seed) -> Self {
        let mut drawn = self.clone();
        for (hop, number) in drawn.hops.iter_mut().zip(1..) {
            hop.draw_offset(seed.derive(&format!("hop {number}")));
        }
        drawn
    }

    pub(crate) fn wiring(&self) -> Wiring<'_> {
        let mut links: Vec<_> = self.configs().map(|(_, _, profile)| profile).collect();
        let mut routes = Vec::new();
        for path in &self.paths {
            routes.push([End::Source, End::Sink].map(|to| {
                let hops = path.hops.clone();
                let mut route: Vec<usize> = match path.way(to) {
                    Direction::Forward => hops.map(|hop| 2 * hop - 2).collect(),
                    Direction::Backward => hops.rev().map(|hop| 2 * hop - 1).collect(),
                };
                if let Some(access) = &path.access {
                    let place = if to == End::Sink { 0 } else { route.len() };
                    route.insert(place, links.len());
                    links.push(access);
                }
                route
            }));
        }
        Wiring { links, routes }
    }

    /// The longest propagation delay, with jitter, that any flow's data can meet.
    pub fn max_delay(&self) -> Duration {
        let wiring = self.wiring();
        let routes = wiring.routes.iter().map(|ends| &ends[End::Sink as usize]);
        let total = |route: &Vec<usize>| route.iter().map(|at| wiring.links[*at].max_delay()).sum();
        routes.map(total).max().unwrap_or_default()
    }

    /// Whether nothing on `path` delays or loses a packet, either way.
    pub fn is_perfect(&self, path: &Path) -> bool {
        let crossed = self.configs().filter(|(hop, ..)| path.hops.contains(hop));
        let mut links = crossed.map(|(.., link)| link).chain(&path.access);
        links.all(Profile::is_perfect)
    }

    /// The links as `run.json` describes them, for a run with `seed` that lasts for `duration`.
    pub fn links(&self, seed: Seed, duration: Duration) -> Vec<LinkInfo> {
        let step = |&(time, bps): &(Duration, Bitrate)| CapacityStep {
            from_s: time.as_secs_f64(),
            bps,
        };
        let info = |(hop, direction, config): (usize, Direction, &Profile)| LinkInfo {
            hop,
            direction,
            capacity: match &config.capacity {
                Capacity::Rate(rate) => rate.steps().iter().map(step).collect(),
                _ => Vec::new(),
            },
            traced_delay: traced_delay(config, duration),
        };
        self.drawn(seed).configs().map(info).collect()
    }
}

/// The steps of a delay that follows a trace. If they are too many, its minimum stands for them.
fn traced_delay(link: &Profile, duration: Duration) -> Vec<(f64, f64)> {
    let steps = link
        .delay
        .traced(link.offset())
        .take_while(|step| step.0 <= duration);
    let mut steps = Vec::from_iter(steps.take(MAX_DELAY_STEPS + 1));
    if steps.len() > MAX_DELAY_STEPS {
        steps = Vec::from_iter(
            link.delay
                .values()
                .min()
                .map(|delay| (Duration::ZERO, delay)),
        );
    }
    steps.dedup_by_key(|step| step.1);
    Vec::from_iter(
        steps
            .iter()
            .map(|(time, delay)| (time.as_secs_f64(), delay.as_nanos() as f64 / 1e6)),
    )
}
