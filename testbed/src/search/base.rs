//! The scenario that a search starts from, and a network as a scenario of its own.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rtpbed_common::record::{Direction, FlowInfo};
use rtpbed_common::settings::{Tree, Value};
use rtpbed_common::{Bitrate, InputError, Origin, Seed, Timestamp};
use rtpbed_sender::control::Controllers;
use serde_json::{Value as Json, json};

use super::network::{Feature, Kind, Network, Unit};
use super::schedules::course;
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
    /// The directions of the media and of the feedback on the first hop.
    ways: [Direction; 2],
    /// Whether the media's link has a loss, and a delay, from a trace.
    has_loss: bool,
    has_traced_delay: bool,
    /// The tables of flows under test that name a controller of their own.
    with_controller: Vec<String>,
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

/// `draft` with a rate on those of its first hop's links in `ways` whose queue lacks one. The search sets the true one.
fn with_rates(mut draft: Draft, ways: &[Direction]) -> Result<Draft, InputError> {
    let hop = match draft.tree.has("hop") {
        true => draft.tree.tables_mut("hop").into_iter().next(),
        false => Some(&mut draft.tree),
    };
    if let Some(hop) = hop.filter(|hop| !hop.has("wifi")) {
        for way in ways.iter().map(Value::show) {
            let has = |keys: [&str; 2]| {
                hop.table(&way)
                    .is_some_and(|link| keys.iter().any(|key| link.has(key)))
            };
            if has(["aqm", "queue"]) && !has(["rate", "trace"]) {
                hop.set(
                    &format!("{way}.rate"),
                    "1mbit",
                    Origin::Flag("search".into()),
                )?;
            }
        }
    }
    Ok(draft)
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
        let mut with_controller = Vec::new();
        for flow in draft.flows_under_test(|_| Ok(()))? {
            with_controller.extend(
                flow.text("name")
                    .filter(|_| flow.has("controller"))
                    .map(str::to_owned),
            );
            ControllerChoice::parse(controller)?.apply(flow)?;
        }
        let first_hop = draft.tree.tables_mut("hop").into_iter().next().cloned();
        let (has_duration, hop) = (
            draft.tree.text("duration").is_some(),
            first_hop.unwrap_or(draft.tree.clone()),
        );
        let both = [Direction::Forward, Direction::Backward];
        let manifest = with_rates(draft.clone(), &both)?
            .resolve(controllers)?
            .manifest("sim", Seed(0), Timestamp::default());
        let mut tested = manifest.flows;
        tested.retain(|flow| flow.max_rate_bps.is_some() && !flow.competitor);
        let crosses = |way: &Direction| {
            tested
                .iter()
                .any(|flow| flow.direction == *way && flow.hops.contains(&1))
        };
        let ways = match both.into_iter().find(crosses) {
            Some(Direction::Forward) => both,
            Some(Direction::Backward) => [Direction::Backward, Direction::Forward],
            None => {
                return Err(InputError::new(format!(
                    "{} has no video flow under test on its first hop, which is the one that a search varies",
                    manifest.name
                )));
            }
        };
        let experiment = with_rates(draft, &ways[..1])?.resolve(controllers)?;
        let total = |rate: fn(&FlowInfo) -> Option<Bitrate>| {
            tested
                .iter()
                .filter_map(rate)
                .fold(Bitrate::ZERO, |sum, rate| sum + rate)
        };
        Ok(Self {
            extends: extends.map(|path| path.display().to_string()),
            hop,
            ways,
            has_loss: experiment.topology.hops[0].has_loss(ways[0]),
            has_traced_delay: manifest.links.iter().any(|link| {
                (link.hop, link.direction) == (1, ways[0]) && !link.traced_delay.is_empty()
            }),
            with_controller,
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
        let [media, feedback] = &self.ways.map(|way| way.show());
        let has = |way: &str, keys: &[&str]| {
            self.hop
                .table(way)
                .is_some_and(|link| keys.iter().any(|key| link.has(key)))
        };
        let losses = ["loss", "gilbert_elliott", "loss_trace"];
        match kind {
            Kind::RateStep | Kind::Stall => has(media, &["rate", "trace"]) || self.hop.has("wifi"),
            Kind::DelayStep => has(media, &["delay", "delay_trace"]) || self.has_traced_delay,
            Kind::Outage | Kind::Loss => has(media, &losses) || self.has_loss,
            Kind::FeedbackLoss => has(feedback, &losses),
            Kind::Jitter => has(media, &["jitter", "jitter_std"]),
            Kind::Reorder => has(media, &["reorder"]),
            Kind::Queue => has(media, &["queue"]),
            Kind::Aqm => {
                // RED takes no schedule of the queue.
                let queue = self.hop.table(media).and_then(|link| link.text("queue"));
                has(media, &["aqm"])
                    || self.hop.has("wifi")
                    || queue.is_some_and(|queue| queue.contains('@'))
            }
            Kind::Policer => has(media, &["policer"]),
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
        let [media, feedback] = self.ways.map(|way| way.show());
        if let Some(rate) = network.rate_bps {
            set(
                hop,
                &format!("{media}.rate"),
                course(network, rate, Kind::RateStep, Some((Kind::Stall, 0.0))),
            );
        }
        if let Some(delay) = network.delay_s {
            set(
                hop,
                &format!("{media}.delay"),
                course(network, delay, Kind::DelayStep, None),
            );
            if !self
                .hop
                .table(&feedback)
                .is_some_and(|link| link.has("delay") || link.has("delay_trace"))
            {
                set(
                    hop,
                    &format!("{feedback}.delay"),
                    course(network, delay, Kind::DelayStep, None),
                );
            }
        }
        if has(Kind::Loss) || has(Kind::Outage) {
            set(
                hop,
                &format!("{media}.loss"),
                course(network, 0.0, Kind::Loss, Some((Kind::Outage, 1.0))),
            );
        }
        for feature in &network.features {
            let value = feature.kind.unit().show(feature.value);
            match feature.kind {
                Kind::FeedbackLoss => set(
                    hop,
                    &format!("{feedback}.loss"),
                    course(network, 0.0, feature.kind, None),
                ),
                Kind::Jitter => {
                    set(hop, &format!("{media}.jitter"), "nr-bpdv");
                    set(hop, &format!("{media}.jitter_std"), value);
                }
                Kind::Reorder => set(hop, &format!("{media}.reorder"), value),
                Kind::Queue => set(hop, &format!("{media}.queue"), value),
                Kind::Aqm => set(hop, &format!("{media}.aqm"), feature.aqm()),
                Kind::Policer => set(hop, &format!("{media}.policer.rate"), value),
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

    /// Has `scenario` run the controller `name` with `settings`, in a way that `--controller` can replace.
    pub(super) fn set_controller(
        &self,
        scenario: &mut Json,
        name: &str,
        settings: &[(String, &str)],
    ) {
        set(scenario, "defaults.video.controller", name);
        if !self.with_controller.is_empty() && self.extends.is_some() {
            let flows = self
                .with_controller
                .iter()
                .map(|flow| json!({"name": flow, "controller": name}));
            set(scenario, "flow", Vec::from_iter(flows));
        }
        // The flow's own keys, such as `ecn`, would stay when another controller is tried.
        for (key, value) in settings.iter().filter(|(key, _)| key.contains('.')) {
            set(scenario, &format!("defaults.video.{key}"), *value);
        }
    }
}
