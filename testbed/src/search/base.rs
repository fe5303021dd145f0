//! The scenario that a search starts from, and a network as a scenario of its own.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rtpbed_common::record::FlowInfo;
use rtpbed_common::settings::Tree;
use rtpbed_common::{Bitrate, InputError, Seed, Timestamp};
use rtpbed_sender::control::Controllers;
use serde_json::{Value as Json, json};

use super::network::{Feature, Kind, Network, Unit};
use crate::scenario::{ControllerChoice, Draft, builtin};

/// The names of the flows that the search adds.
const RIVAL: &str = "search-rival";
const UDP: &str = "search-udp";
const TCP: &str = "search-tcp";
/// The flow of a search that is given no scenario. RFC 8593's bursts alone would freeze its picture.
const OWN_FLOW: &str = "[[flow]]\nname = 'video'\nk_b = '4KB'\nburst_threshold = '50%'\n";

/// What a search's scenario fixes.
#[derive(Debug)]
pub(super) struct Base {
    /// What a network's scenario extends.
    extends: Option<String>,
    /// The first hop as it was written.
    hop: Tree,
    /// The scenario's `[[hop]]` tables as resolved. A scenario that extends it must give them all again.
    hops: Option<Json>,
    pub(super) duration: Option<Duration>,
    /// The video flows under test.
    tested: Vec<FlowInfo>,
    /// The sums of their minimum and of their maximum rates.
    pub(super) rates: [Bitrate; 2],
}

/// Sets a key with dots in it.
fn set(table: &mut Json, key: &str, value: impl Into<Json>) {
    *key.split('.').fold(table, |table, part| &mut table[part]) = value.into();
}

/// A schedule whose value at each time is `value_at`, and may change at `times`.
fn schedule(unit: Unit, times: impl Iterator<Item = f64>, value_at: impl Fn(f64) -> f64) -> String {
    let mut steps = Vec::from_iter(times.chain([0.0]).map(|time| (time, value_at(time))));
    steps.sort_by(|a, b| a.0.total_cmp(&b.0));
    steps.dedup_by_key(|step| step.1);
    let step = |&(time, value): &(f64, f64)| match time {
        0.0 => unit.show(value),
        _ => format!("{}@{}", unit.show(value), Unit::Time.show(time)),
    };
    Vec::from_iter(steps.iter().map(step)).join(", ")
}

/// The schedule of a quantity that begins at `first`, is set by the features of `kind`, and is `during` in those of `interruption`.
fn course(network: &Network, first: f64, kind: Kind, interruption: Option<(Kind, f64)>) -> String {
    let acts = |feature: &&Feature, time: f64| {
        feature.span().0 <= time && feature.span().1.is_none_or(|end| time < end)
    };
    let is_relevant = |feature: &&Feature| {
        feature.kind == kind || interruption.is_some_and(|(other, _)| feature.kind == other)
    };
    let times = network
        .features
        .iter()
        .filter(is_relevant)
        .flat_map(|feature| [Some(feature.span().0), feature.span().1]);
    schedule(kind.unit(), times.flatten(), |time| {
        let interrupted = interruption
            .filter(|(other, _)| network.of_kind(*other).any(|feature| acts(&feature, time)));
        let set = network
            .of_kind(kind)
            .filter(|feature| acts(feature, time))
            .last();
        interrupted
            .map(|(_, during)| during)
            .or(set.map(|feature| feature.value))
            .unwrap_or(first)
    })
}

impl Base {
    /// Reads `scenario`, or takes one video flow.
    pub(super) fn open(
        scenario: Option<&Path>,
        controller: &str,
        controllers: &Controllers,
    ) -> Result<Self, InputError> {
        // Findings lie in another folder, so they name a file by its whole path.
        let whole = |path: &Path| match path.to_str().and_then(builtin::text) {
            Some(_) => path.to_owned(),
            None => path.canonicalize().unwrap_or(path.to_owned()),
        };
        let extends: Option<PathBuf> = scenario.map(whole);
        let mut draft = extends
            .as_deref()
            .map_or_else(|| Draft::parse(OWN_FLOW), Draft::open)?;
        let flows = draft.flows_under_test(|_| Ok(()))?;
        flows
            .into_iter()
            .try_for_each(|flow| ControllerChoice::parse(controller)?.apply(flow))?;
        let first_hop = draft.tree.tables_mut("hop").into_iter().next().cloned();
        let (has_duration, hop) = (
            draft.tree.text("duration").is_some(),
            first_hop.unwrap_or(draft.tree.clone()),
        );
        let experiment = draft.resolve(controllers)?;
        let mut tested = experiment
            .manifest("sim", Seed(0), Timestamp::default())
            .flows;
        tested.retain(|flow| flow.max_rate_bps.is_some() && !flow.competitor);
        if tested.is_empty() {
            return Err(InputError::new(format!(
                "{} has no video flow under test",
                experiment.name
            )));
        }
        let total = |rate: fn(&FlowInfo) -> Option<Bitrate>| {
            tested
                .iter()
                .filter_map(rate)
                .fold(Bitrate::ZERO, |sum, rate| sum + rate)
        };
        Ok(Self {
            extends: extends.map(|path| path.display().to_string()),
            hop,
            hops: experiment.resolved.get("hop").cloned(),
            duration: has_duration.then_some(experiment.duration),
            rates: [
                total(|flow| flow.min_rate_bps),
                total(|flow| flow.max_rate_bps),
            ],
            tested,
        })
    }

    /// Whether two of its flows under test have controllers of their own.
    pub(super) fn has_rivals(&self) -> bool {
        self.tested[1..]
            .iter()
            .any(|flow| flow.group.is_none() || flow.group != self.tested[0].group)
    }

    /// Whether the scenario sets what a feature of this `kind` would.
    pub(super) fn fixes(&self, kind: Kind) -> bool {
        let has = |way: &str, keys: &[&str]| {
            self.hop
                .table(way)
                .is_some_and(|link| keys.iter().any(|key| link.has(key)))
        };
        let losses = ["loss", "gilbert_elliott", "loss_trace"];
        match kind {
            Kind::RateStep | Kind::Stall => {
                has("forward", &["rate", "trace"]) || self.hop.has("wifi")
            }
            Kind::DelayStep => has("forward", &["delay", "delay_trace"]),
            Kind::Outage | Kind::Loss => has("forward", &losses),
            Kind::FeedbackLoss => has("backward", &losses),
            Kind::Jitter => has("forward", &["jitter", "jitter_std"]),
            Kind::Reorder => has("forward", &["reorder"]),
            Kind::Queue => has("forward", &["queue"]),
            Kind::Aqm => has("forward", &["aqm"]) || self.hop.has("wifi"),
            Kind::Policer => has("forward", &["policer"]),
            // A scenario fixes the flows. Without one they are free.
            Kind::Udp | Kind::Tcp | Kind::Rival => self.extends.is_some(),
        }
    }

    /// The flows under test on `network`, as a check names them.
    pub(super) fn pattern(&self, network: &Network) -> String {
        let rival = network.of_kind(Kind::Rival).map(|_| RIVAL);
        Vec::from_iter(
            self.tested
                .iter()
                .map(|flow| flow.name.as_str())
                .chain(rival),
        )
        .join(",")
    }

    fn links(&self, hop: &mut Json, network: &Network) {
        let has = |kind| network.of_kind(kind).next().is_some();
        if let Some(rate) = network.rate_bps {
            set(
                hop,
                "forward.rate",
                course(network, rate, Kind::RateStep, Some((Kind::Stall, 0.0))),
            );
        }
        if let Some(delay) = network.delay_s {
            set(
                hop,
                "forward.delay",
                course(network, delay, Kind::DelayStep, None),
            );
            if !self
                .hop
                .table("backward")
                .is_some_and(|link| link.has("delay") || link.has("delay_trace"))
            {
                set(
                    hop,
                    "backward.delay",
                    course(network, delay, Kind::DelayStep, None),
                );
            }
        }
        if has(Kind::Loss) || has(Kind::Outage) {
            set(
                hop,
                "forward.loss",
                course(network, 0.0, Kind::Loss, Some((Kind::Outage, 1.0))),
            );
        }
        for feature in &network.features {
            let value = feature.kind.unit().show(feature.value);
            match feature.kind {
                Kind::FeedbackLoss => set(
                    hop,
                    "backward.loss",
                    course(network, 0.0, feature.kind, None),
                ),
                Kind::Jitter => {
                    set(hop, "forward.jitter", "nr-bpdv");
                    set(hop, "forward.jitter_std", value);
                }
                Kind::Reorder => set(hop, "forward.reorder", value),
                Kind::Queue => set(hop, "forward.queue", value),
                Kind::Aqm => set(hop, "forward.aqm", feature.aqm()),
                Kind::Policer => set(hop, "forward.policer.rate", value),
                _ => {}
            }
        }
    }

    fn flows(&self, network: &Network) -> Vec<Json> {
        let own: Json = toml::from_str(OWN_FLOW).unwrap_or_default();
        let timed = |mut flow: Json, name: &str, feature: &Feature| {
            set(&mut flow, "name", name);
            for (key, time) in [
                ("start", Some(feature.span().0)),
                ("stop", feature.span().1),
            ] {
                time.filter(|time| *time > 0.0)
                    .into_iter()
                    .for_each(|time| set(&mut flow, key, Unit::Time.show(time)));
            }
            flow
        };
        let added = network.features.iter().filter_map(|feature| {
            let value = feature.kind.unit().show(feature.value);
            Some(match feature.kind {
                Kind::Udp => timed(
                    json!({"name": UDP, "kind": "udp", "rate": value}),
                    UDP,
                    feature,
                ),
                Kind::Tcp => timed(
                    json!({"name": TCP, "kind": "tcp", "count": feature.value as u32}),
                    TCP,
                    feature,
                ),
                Kind::Rival => {
                    let mut flow = timed(own["flow"][0].clone(), RIVAL, feature);
                    set(&mut flow, "extra_delay", value);
                    flow
                }
                _ => return None,
            })
        });
        let first = own["flow"].get(0).filter(|_| self.extends.is_none());
        first.cloned().into_iter().chain(added).collect()
    }

    /// `network` as a scenario with `check`. Its flows are yet to be given a controller.
    pub(super) fn scenario(&self, network: &Network, check: Json) -> Json {
        let mut scenario = json!({"description": network.sentence()});
        self.extends
            .iter()
            .for_each(|base| set(&mut scenario, "extends", base.as_str()));
        network
            .duration_s
            .iter()
            .for_each(|seconds| set(&mut scenario, "duration", format!("{seconds}s")));
        match &self.hops {
            Some(hops) => {
                set(&mut scenario, "hop", hops.clone());
                self.links(&mut scenario["hop"][0], network);
            }
            None => self.links(&mut scenario, network),
        }
        if let flows @ [_, ..] = &self.flows(network)[..] {
            set(&mut scenario, "flow", flows);
        }
        set(&mut scenario, "check", vec![check]);
        scenario
    }

    /// Has `scenario` run `choice` wherever a flow names no controller of its own, so that `--controller` can replace it.
    pub(super) fn set_default_controller(scenario: &mut Json, choice: &ControllerChoice<'_>) {
        set(scenario, "defaults.video.controller", choice.name);
        // The flow's own keys, such as `ecn`, would stay when another controller is tried.
        for (key, value) in choice.settings.iter().filter(|(key, _)| key.contains('.')) {
            set(scenario, &format!("defaults.video.{key}"), *value);
        }
    }
}
