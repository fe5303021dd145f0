//! A flow's path as the scenario in `run.json` gives it: its propagation delay over time, and its access link.

use std::time::Duration;

use rtpbed_common::record::{FlowInfo, Manifest};
use rtpbed_common::settings::Value;
use rtpbed_common::{Bitrate, Millis, Schedule, Timestamp};
use serde_json::Value as Json;

use super::{Flow, Link, Sent};
use crate::window::{Window, millis};

/// What real hosts and links add to the delay of an empty path, at most.
const HOST_DELAY_MS: f64 = 1.0;
/// How late a link may make a step of its schedule in good health.
const STEP_SLACK: Duration = Duration::from_millis(25);

/// The `[[flow]]` table that `name` came from. With a `count`, each of its flows has a number after the table's name.
fn flow_table<'a>(scenario: &'a Json, name: &str) -> &'a Json {
    let tables = || scenario["flow"].as_array().into_iter().flatten();
    let is_counted = |table: &Json| {
        !matches!(&table["count"], Json::Null) && table["count"] != 1 && table["count"] != "1"
    };
    let stem = name.rsplit_once('-').map_or(name, |(stem, _)| stem);
    let own = tables().find(|table| table["name"] == name && !is_counted(table));
    own.or_else(|| tables().find(|table| table["name"] == stem && is_counted(table)))
        .unwrap_or(&Json::Null)
}

/// Whether the flow has a queue of its own, which `link.csv` does not show.
pub(super) fn has_access_queue(scenario: &Json, flow: &FlowInfo) -> bool {
    !flow_table(scenario, &flow.name)["access_rate"].is_null()
}

/// The propagation delay of each link on a flow's path.
fn delays(manifest: &Manifest, flow: &FlowInfo) -> Vec<Schedule<Duration>> {
    let scenario = &manifest.scenario;
    let parse = |text: &Json| Schedule::<Duration>::parse(text.as_str()?).ok();
    let written = |number: usize| {
        let hop = match &scenario["hop"] {
            Json::Array(hops) => hops.get(number.wrapping_sub(1))?,
            _ => scenario,
        };
        parse(&hop[flow.direction.show()]["delay"])
    };
    let traced = |number: usize| {
        let link = manifest
            .links
            .iter()
            .find(|link| (link.hop, link.direction) == (number, flow.direction))?;
        let time = |seconds: f64| {
            Duration::try_from_secs_f64(seconds)
                .ok()
                .filter(|_| seconds < 1e9)
        };
        let steps = link
            .traced_delay
            .iter()
            .map(|(from_s, ms)| time(*from_s).zip(time(ms / 1e3)));
        Schedule::new(steps.collect::<Option<_>>()?).ok()
    };
    let hops = flow
        .hops
        .iter()
        .filter_map(|number| traced(*number).or_else(|| written(*number)));
    hops.chain(parse(&flow_table(scenario, &flow.name)["extra_delay"]))
        .collect()
}

/// The part of a flow's one-way delay that is not queuing.
#[derive(Debug, Default)]
pub(crate) struct BaseDelay {
    /// The path's propagation delay in milliseconds from each time on. Empty if it never changes.
    steps: Vec<(Timestamp, f64)>,
    /// The largest of those.
    max_ms: f64,
    /// The minimum of what packets took beyond that: serialization, and any offset between the clocks.
    floor_ms: f64,
}

impl BaseDelay {
    /// That of a flow on a path that does not change, whose minimum delay is `min_ms`.
    pub(super) fn constant(min_ms: Option<f64>) -> Self {
        Self {
            floor_ms: min_ms.unwrap_or(0.0),
            ..Self::default()
        }
    }

    /// That of `flow`, which sent `packets` in the run of `manifest`, if its path's delay has steps.
    pub(super) fn scheduled(
        manifest: &Manifest,
        flow: &FlowInfo,
        packets: &[Sent],
    ) -> Option<Self> {
        let (schedules, start) = (delays(manifest, flow), manifest.start);
        let mut times: Vec<_> = schedules
            .iter()
            .flat_map(Schedule::steps)
            .map(|step| step.0)
            .collect();
        times.sort_unstable();
        let total = |time| {
            schedules
                .iter()
                .map(|schedule| schedule.at(time).millis())
                .sum()
        };
        let mut steps: Vec<(_, f64)> = times
            .into_iter()
            .map(|time| (start + time, total(time)))
            .collect();
        steps.dedup_by_key(|step| step.1);
        if steps.len() < 2 {
            return None;
        }
        let mut base = Self {
            max_ms: steps.iter().map(|step| step.1).fold(0.0, f64::max),
            steps,
            floor_ms: 0.0,
        };
        // A packet that crossed a step may have had either delay, so it says nothing sure of the floor.
        let excess = |only_sure: bool| {
            let each = packets.iter().filter_map(|packet| {
                let candidates = base.candidates(packet)?;
                let is_sure = candidates.clone().nth(1).is_none();
                let least = candidates
                    .reduce(f64::min)
                    .filter(|_| is_sure || !only_sure)?;
                Some(packet.delay_ms()? - least)
            });
            each.reduce(f64::min)
        };
        base.floor_ms = excess(true).or_else(|| excess(false)).unwrap_or(0.0);
        Some(base)
    }

    /// Holds the floor to what the empty path allows: a flow that never met an empty queue has no packet that shows it.
    ///
    /// Both ends of `flow` must have read one clock.
    pub(super) fn bound(&mut self, manifest: &Manifest, flow: &Flow, links: &[Link]) {
        let Some(active) = Window::around(flow.active.iter().copied()) else {
            return;
        };
        let access = flow_table(&manifest.scenario, flow.name())["access_rate"].as_str();
        let access = access.and_then(|text| Schedule::<Bitrate>::parse(text).ok());
        let access = access.and_then(|rate| {
            rate.steps()
                .iter()
                .map(|step| step.1.bps())
                .reduce(f64::max)
        });
        let hops = links
            .iter()
            .filter(|link| link.carries(flow))
            .filter_map(|link| link.max_bps(active));
        let payloads = flow.packets.sent.iter().map(|packet| packet.payload);
        let bits = 8.0 * (f64::from(payloads.max().unwrap_or(0)) + flow.overhead);
        let serialization_ms: f64 = hops
            .chain(access)
            .filter(|bps| *bps > 0.0)
            .map(|bps| 1e3 * bits / bps)
            .sum();
        let propagation_ms = match self.steps.is_empty() {
            true => delays(manifest, &flow.info)
                .iter()
                .map(|delay| delay.at(Duration::ZERO).millis())
                .sum(),
            false => 0.0,
        };
        self.floor_ms = self
            .floor_ms
            .min(propagation_ms + serialization_ms + HOST_DELAY_MS);
    }

    /// The place of the step that is in force at `time`.
    fn step_at(&self, time: Timestamp) -> usize {
        self.steps
            .partition_point(|step| step.0 <= time)
            .saturating_sub(1)
    }

    /// The propagation delays that a packet which arrived may have met, in order of time.
    fn candidates(&self, packet: &Sent) -> Option<impl Iterator<Item = f64> + Clone> {
        let first = self.step_at(packet.time - STEP_SLACK);
        let last = self.step_at(packet.arrival()?).max(first);
        // A step down does not reorder, so a packet may be held until the last one from before it has arrived.
        let earlier = self.steps[..=first].windows(2).rev();
        let ages = earlier.map(|pair| (pair[0].1, millis(packet.time, pair[1].0)));
        let holds = ages
            .take_while(|(_, age)| *age < self.max_ms)
            .map(|(before, age)| before - age);
        let hold = holds
            .reduce(f64::max)
            .filter(|hold| *hold > self.steps[first].1);
        Some(
            hold.into_iter()
                .chain(self.steps[first..=last].iter().map(|step| step.1)),
        )
    }

    /// The delay of an empty path at `time`, in milliseconds.
    pub(crate) fn at(&self, time: Timestamp) -> f64 {
        self.floor_ms
            + self
                .steps
                .get(self.step_at(time))
                .map_or(0.0, |step| step.1)
    }

    /// The delay that is the same for every packet, if the path does not change.
    pub(crate) fn fixed_ms(&self) -> Option<f64> {
        self.steps.is_empty().then_some(self.floor_ms)
    }

    /// How long a packet that arrived spent in queues and jitter, in milliseconds.
    pub(crate) fn queuing_ms(&self, packet: &Sent) -> Option<f64> {
        let above_floor = packet.delay_ms()? - self.floor_ms;
        if self.steps.is_empty() {
            return Some(above_floor);
        }
        let candidates = self.candidates(packet)?;
        let (max, last) = candidates
            .clone()
            .fold((0.0, 0.0), |(max, _), delay| (delay.max(max), delay));
        if max > last {
            // After a step down, any wait up to the earlier delay may be for the packets ahead.
            return Some((above_floor - max).max(0.0));
        }
        // Logs have microseconds, so a packet at the floor may seem to be just under it.
        const ROUNDING_MS: f64 = 0.01;
        let left = candidates.map(|delay| above_floor - delay);
        let fitting = left
            .filter(|queuing| *queuing > -ROUNDING_MS)
            .reduce(f64::min);
        Some(fitting.unwrap_or(0.0).max(0.0))
    }
}
