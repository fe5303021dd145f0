//! The bounds of a search, and random networks within them.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_distr::StandardNormal;
use rtpbed_common::settings::{Value, nearest};
use rtpbed_common::{InputError, Origin, Rng};

use super::base::Base;
use super::network::{AQMS, Feature, Kind, Network, Unit, rounded};

/// The length of a network, unless the scenario sets one.
const DURATION_S: u32 = 30;
/// A feature begins at least this long before the end, so that its effect shows.
const TAIL_S: u32 = 4;
/// A mutation multiplies a value by e to the power of a normal variable with this deviation.
const STEP: f64 = 0.5;

/// A range of values, both ends above zero, which is searched on a logarithmic scale.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Bound(f64, f64);

impl Bound {
    fn draw(self, rng: &mut Rng) -> f64 {
        self.hold(rounded(self.0 * (self.1 / self.0).powf(rng.random()), 2))
    }

    fn nudge(self, value: f64, rng: &mut Rng) -> f64 {
        self.hold(rounded(
            value * (STEP * rng.sample::<f64, _>(StandardNormal)).exp(),
            2,
        ))
    }

    pub(super) fn hold(self, value: f64) -> f64 {
        value.clamp(self.0, self.1)
    }
}

/// The networks that a search may try.
#[derive(Debug, Clone)]
pub(super) struct Space {
    /// `None` where the scenario sets it.
    pub(super) rate: Option<Bound>,
    pub(super) delay: Option<Bound>,
    pub(super) kinds: BTreeMap<Kind, Bound>,
    max_features: usize,
    duration_s: u32,
    is_duration_free: bool,
    /// Whether every network has a second call, as fairness needs.
    pub(super) needs_rival: bool,
}

/// The values that a scenario accepts for `kind`.
fn limits(kind: Kind) -> Bound {
    match (kind, kind.unit()) {
        (Kind::Aqm, _) => Bound(1.0, AQMS.len() as f64),
        (Kind::Jitter, _) => Bound(1e-6, 0.5),
        (_, Unit::Rate) => Bound(1e3, 1e10),
        (_, Unit::Time) => Bound(1e-6, 60.0),
        (_, Unit::Share) => Bound(1e-6, 1.0),
        (_, Unit::Count) => Bound(1.0, 32.0),
    }
}

impl Space {
    /// What `base` leaves free, within `bounds` as `--bound` gives them, and else within those of plausible networks.
    pub(super) fn new(
        base: &Base,
        bounds: &[String],
        needs_rival: bool,
    ) -> Result<Self, InputError> {
        // Below the flows' minimum every controller fails, and far above their maximum none does.
        let [min, max] = base.rates.map(|rate| rate.bps());
        let rate = Bound(
            rounded((1.3 * min).max(200e3), 2),
            rounded((3.0 * max).max(1e6), 2),
        );
        let mut space = Self {
            rate: (!base.fixes(Kind::RateStep)).then_some(rate),
            delay: (!base.fixes(Kind::DelayStep)).then_some(Bound(0.005, 0.15)),
            kinds: BTreeMap::new(),
            max_features: 4,
            duration_s: base
                .duration
                .map_or(DURATION_S, |duration| duration.as_secs() as u32),
            is_duration_free: base.duration.is_none(),
            needs_rival,
        };
        let usual = |kind| match kind {
            Kind::RateStep | Kind::Policer => rate,
            Kind::DelayStep => Bound(0.005, 0.15),
            Kind::Stall | Kind::Outage => Bound(0.1, 3.0),
            Kind::Loss => Bound(0.002, 0.1),
            Kind::FeedbackLoss => Bound(0.02, 0.5),
            Kind::Jitter => Bound(0.001, 0.02),
            Kind::Reorder => Bound(0.001, 0.05),
            Kind::Queue => Bound(0.02, 2.0),
            Kind::Aqm => limits(kind),
            Kind::Udp => Bound(rate.0 / 4.0, rate.1 / 2.0),
            Kind::Tcp => Bound(1.0, 2.0),
            Kind::Rival => Bound(0.001, 0.1),
        };
        space.kinds = Kind::ALL
            .into_iter()
            .filter(|kind| !base.fixes(*kind))
            .map(|kind| (kind, usual(kind)))
            .collect();
        // A bound on the link holds for its steps too, unless they have their own.
        let is_general = |bound: &&String| {
            ["rate", "delay"].contains(&bound.split('=').next().unwrap_or_default().trim())
        };
        for bound in bounds
            .iter()
            .filter(is_general)
            .chain(bounds.iter().filter(|bound| !is_general(bound)))
        {
            space
                .set(bound)
                .map_err(|cause| InputError::at(Origin::Flag(format!("--bound {bound}")), cause))?;
        }
        if needs_rival && !(space.kinds.contains_key(&Kind::Rival) && space.max_features > 0) {
            return Err(InputError::new(
                "fairness needs two flows under test: give a scenario that has them, or leave `rival` on",
            ));
        }
        if space.rate.is_none()
            && space.delay.is_none()
            && (space.kinds.is_empty() || space.max_features == 0)
        {
            return Err(InputError::new(
                "the scenario and --bound leave nothing to search",
            ));
        }
        Ok(space)
    }

    fn set(&mut self, text: &str) -> Result<(), String> {
        let (name, range) = text
            .split_once('=')
            .ok_or("write it as NAME=MIN..MAX, NAME=VALUE or NAME=off")?;
        let (name, range) = (name.trim(), range.trim());
        let kind = match name {
            "features" => return u8::parse(range).map(|count| self.max_features = count.into()),
            "rate" => Kind::RateStep,
            "delay" => Kind::DelayStep,
            _ => Kind::parse(name).map_err(|_| {
                let kinds = Kind::ALL.map(|kind| kind.show());
                let names = ["rate", "delay", "features"]
                    .into_iter()
                    .chain(kinds.iter().map(String::as_str));
                match nearest(name, names.clone()) {
                    Some(near) => {
                        format!("unknown bound `{name}`; the nearest known one is `{near}`")
                    }
                    None => format!(
                        "`{name}` is not one of {}",
                        Vec::from_iter(names).join(", ")
                    ),
                }
            })?,
        };
        let general = match name {
            "rate" => Some(&mut self.rate),
            "delay" => Some(&mut self.delay),
            _ => None,
        };
        if range == "off" {
            self.kinds.remove(&kind);
            return general.map_or(Ok(()), |_| {
                Err(format!(
                    "a link always has one; give one value, or {name}_step=off"
                ))
            });
        }
        let (min, max) = range.split_once("..").unwrap_or((range, range));
        let parse = |text: &str| match kind {
            Kind::Aqm => AQMS
                .iter()
                .position(|aqm| *aqm == text.trim())
                .map(|at| at as f64 + 1.0)
                .ok_or(format!("`{text}` is not one of {}", AQMS.join(", "))),
            _ => kind.unit().parse(text),
        };
        let (bound, limits) = (Bound(parse(min)?, parse(max)?), limits(kind));
        if bound.0 > bound.1 {
            return Err("its minimum is above its maximum".into());
        }
        if bound.0 < limits.0 || bound.1 > limits.1 {
            let [min, max] = [limits.0, limits.1].map(|end| kind.unit().show(end));
            return Err(format!(
                "it must lie within {min}..{max}, since the search is on a logarithmic scale and can also leave a feature out"
            ));
        }
        let free = self
            .kinds
            .get_mut(&kind)
            .into_iter()
            .chain(general.and_then(Option::as_mut));
        match free.map(|own| *own = bound).count() {
            0 => Err("the scenario sets it, or another --bound has turned it off".into()),
            _ => Ok(()),
        }
    }

    /// Whether `network` is one of its own, as one that was read from a file must be.
    pub(super) fn holds(&self, network: &Network) -> bool {
        let within = |bound: Option<&Bound>, value: Option<f64>| {
            bound.map(|bound| value.map(|value| bound.hold(value))) == value.map(Some)
        };
        let is_timely = |feature: &Feature| {
            feature.from_s <= self.duration_s
                && feature.for_s.is_none_or(|length| length <= self.duration_s)
        };
        within(self.rate.as_ref(), network.rate_bps)
            && within(self.delay.as_ref(), network.delay_s)
            && network.duration_s == self.is_duration_free.then_some(self.duration_s)
            && network.features.len() <= self.max_features
            && network.features.iter().all(|feature| {
                within(self.kinds.get(&feature.kind), Some(feature.value)) && is_timely(feature)
            })
    }

    fn start(&self, rng: &mut Rng) -> u32 {
        rng.random_range(1..=self.duration_s.saturating_sub(TAIL_S).max(1))
    }

    fn feature(&self, kind: Kind, rng: &mut Rng) -> Feature {
        let bound = self.kinds[&kind];
        let value = match kind.unit() {
            Unit::Count => f64::from(rng.random_range(bound.0 as u32..=bound.1 as u32)),
            _ => bound.draw(rng),
        };
        let is_timed = kind.repeats() || kind.has_start() && rng.random();
        let for_s =
            (is_timed && kind.has_end() && rng.random()).then(|| self.start(rng).div_ceil(2));
        let from_s = if is_timed { self.start(rng) } else { 0 };
        Feature {
            kind,
            value,
            // A call that joins near the end would show only its ramp-up.
            from_s: if kind == Kind::Rival {
                from_s / 3
            } else {
                from_s
            },
            for_s,
        }
    }

    fn add_feature(&self, network: &mut Network, rng: &mut Rng) {
        let free = self
            .kinds
            .keys()
            .filter(|kind| kind.repeats() || network.of_kind(**kind).next().is_none());
        if let Some(kind) = Vec::from_iter(free).choose(rng) {
            network.features.push(self.feature(**kind, rng));
        }
    }

    /// The plain link in the middle of the bounds, and what is always on it.
    pub(super) fn centre(&self) -> Network {
        let middle = |bound: Bound| bound.hold(rounded((bound.0 * bound.1).sqrt(), 2));
        let rival = self.needs_rival.then(|| Feature {
            kind: Kind::Rival,
            value: middle(self.kinds[&Kind::Rival]),
            from_s: 0,
            for_s: None,
        });
        Network {
            duration_s: self.is_duration_free.then_some(self.duration_s),
            rate_bps: self.rate.map(middle),
            delay_s: self.delay.map(middle),
            features: rival.into_iter().collect(),
        }
    }

    pub(super) fn random(&self, rng: &mut Rng) -> Network {
        let mut network = Network {
            rate_bps: self.rate.map(|rate| rate.draw(rng)),
            delay_s: self.delay.map(|delay| delay.draw(rng)),
            features: Vec::new(),
            ..self.centre()
        };
        if self.needs_rival {
            network.features.push(self.feature(Kind::Rival, rng));
        }
        for _ in network.features.len()..rng.random_range(0..=self.max_features) {
            self.add_feature(&mut network, rng);
        }
        network.features.sort_by_key(|feature| feature.from_s);
        network
    }

    /// `parent` with one or a few random changes.
    pub(super) fn mutate(&self, parent: &Network, rng: &mut Rng) -> Network {
        let mut network = parent.clone();
        // Some changes are void, as when there is no feature to drop. With every bound a single value, all are.
        for _ in 0..32 {
            self.change(&mut network, rng);
            network.features.sort_by_key(|feature| feature.from_s);
            if network != *parent && rng.random() {
                break;
            }
        }
        network
    }

    fn change(&self, network: &mut Network, rng: &mut Rng) {
        let count = network.features.len();
        let at = (count > 0).then(|| rng.random_range(0..count));
        let may_go = |at: usize| !(self.needs_rival && network.features[at].kind == Kind::Rival);
        match (rng.random_range(0..10), at) {
            (0 | 1, _) => {
                network.rate_bps = network
                    .rate_bps
                    .zip(self.rate)
                    .map(|(rate, bound)| bound.nudge(rate, rng))
            }
            (2, _) => {
                network.delay_s = network
                    .delay_s
                    .zip(self.delay)
                    .map(|(delay, bound)| bound.nudge(delay, rng))
            }
            (3 | 4, _) if count < self.max_features => self.add_feature(network, rng),
            (4 | 5, Some(at)) if may_go(at) => _ = network.features.remove(at),
            (6, Some(at)) => {
                let fresh = self.feature(network.features[at].kind, rng);
                network.features[at] = Feature {
                    value: network.features[at].value,
                    ..fresh
                };
            }
            (_, Some(at)) => {
                let feature = &mut network.features[at];
                feature.value = match feature.kind.unit() {
                    Unit::Count => self.feature(feature.kind, rng).value,
                    _ => self.kinds[&feature.kind].nudge(feature.value, rng),
                };
            }
            _ => {}
        }
    }
}
