//! What must hold of every run, tried on random scenarios in virtual time.
//!
//! `RTPBED_RANDOM_NETWORKS` sets how many. Each follows from its number, which is also its run's seed.

use std::fmt::Write;

use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::support::Sandbox;

const USUAL_COUNT: u64 = 150;

struct Case {
    rng: ChaCha8Rng,
    toml: String,
    /// The minimum delay in milliseconds of each hop, forward and backward.
    hop_delays: Vec<[u64; 2]>,
    /// That of each flow's path.
    path_delays: Vec<u64>,
}

impl Case {
    fn new(number: u64, sandbox: &Sandbox) -> Self {
        let mut case = Self {
            rng: ChaCha8Rng::seed_from_u64(number),
            toml: String::new(),
            hop_delays: Vec::new(),
            path_delays: Vec::new(),
        };
        let duration = case.pick(&["300ms", "2s", "3.3s", "6s"]);
        case.key("duration", duration);
        for hop in 0..case.pick(&[1, 1, 2, 3]) {
            case.toml += "[[hop]]\n";
            let delays = ["forward", "backward"].map(|way| case.link(way, hop, sandbox));
            case.hop_delays.push(delays);
        }
        (0..case.pick(&[1, 1, 2, 3])).for_each(|index| case.flow(index));
        case
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.rng).unwrap()
    }

    fn key(&mut self, key: &str, value: impl std::fmt::Display) {
        writeln!(self.toml, "{key} = '{value}'").unwrap();
    }

    /// Sets `key` to one of `choices`, with this `probability`.
    fn maybe(&mut self, probability: f64, key: &str, choices: &[&str]) -> bool {
        let is_set = self.rng.random_bool(probability);
        if is_set {
            let value = self.pick(choices);
            self.key(key, value);
        }
        is_set
    }

    /// Sets a delay that may step, and gives its minimum.
    fn delay(&mut self, key: &str, choices: &[u64]) -> u64 {
        let [first, second] = [(); 2].map(|()| self.pick(choices));
        if self.rng.random_bool(0.75) {
            self.key(key, format!("{first}ms"));
            return first;
        }
        self.key(key, format!("{first}ms, {second}ms@1.5s"));
        first.min(second)
    }

    fn link(&mut self, way: &str, hop: usize, sandbox: &Sandbox) -> u64 {
        let rates = [
            "1kbit",
            "100kbit",
            "1mbit",
            "3mbit",
            "1mbit, 0@1s",
            "0, 1mbit@1s",
            "1mbit, 0@1s, 2mbit@2s",
            "2mbit, 0@1.5s, 1mbit@20s",
        ];
        if self.rng.random_bool(0.2) {
            let (mut time, mut trace) = (0, String::new());
            for _ in 0..200 {
                time += self.pick(&[0, 1, 5, 5, 10, 10, 20, 400]);
                writeln!(trace, "{}", time.max(1)).unwrap();
            }
            sandbox.write(&format!("{way}{hop}.txt"), trace);
            self.key(&format!("{way}.trace"), format!("{way}{hop}.txt"));
        } else {
            // Every link has a limit, which an endless transfer needs.
            let choices = if self.rng.random_bool(0.5) {
                &rates[..]
            } else {
                &rates[2..4]
            };
            self.maybe(1.0, &format!("{way}.rate"), choices);
        }
        if !self.maybe(
            0.4,
            &format!("{way}.queue"),
            &["1p", "2KB", "20ms", "60s", "100000p"],
        ) {
            self.maybe(
                0.3,
                &format!("{way}.aqm"),
                &["codel", "fq_codel", "pie", "red", "dualpi2"],
            );
        }
        self.maybe(
            0.25,
            &format!("{way}.loss"),
            &["1%", "30%", "99%", "100%, 0%@1s", "0%, 100%@1s"],
        );
        if self.maybe(0.3, &format!("{way}.jitter"), &["nr-bpdv", "rbpdv"]) {
            self.maybe(0.7, &format!("{way}.jitter_std"), &["20ms", "400ms"]);
        }
        self.delay(
            &format!("{way}.delay"),
            &[0, 1, 20, 20, 50, 50, 300, 4_000, 40_000],
        )
    }

    fn flow(&mut self, index: usize) {
        self.toml += "[[flow]]\n";
        self.key("name", format!("f{index}"));
        let kind = self.pick(&["video", "video", "video", "video", "audio", "udp", "tcp"]);
        self.key("kind", kind);
        if kind == "video" {
            self.maybe(
                1.0,
                "controller",
                &["nada", "gcc", "googcc", "scream", "tfrc", "fixed"],
            );
            self.maybe(0.5, "source", &["cbr", "trace"]);
            self.maybe(0.3, "nack", &["true"]);
            self.maybe(0.2, "feedback", &["twcc"]);
        }
        let start_ms = self.pick(&[0, 0, 0, 200, 1_700]);
        self.key("start", format!("{start_ms}ms"));
        if !self.maybe(0.2, "stop", &["1.8s", "2.9s"]) {
            self.maybe(0.3, "pause", &["1.75s-1.78s", "1.75s-3s"]);
        }
        let way = self.pick(&[0, 0, 0, 1]);
        self.key("direction", ["forward", "backward"][way]);
        let first = self.rng.random_range(0..self.hop_delays.len());
        let last = self.rng.random_range(first..self.hop_delays.len());
        writeln!(
            self.toml,
            "hops = {:?}",
            Vec::from_iter(first + 1..=last + 1)
        )
        .unwrap();
        self.maybe(0.2, "access_rate", &["100kbit", "5mbit", "1mbit, 0@1s"]);
        let extra = self.delay("extra_delay", &[0, 0, 0, 30]);
        let hops = self.hop_delays[first..=last]
            .iter()
            .map(|delays| delays[way]);
        self.path_delays.push(extra + hops.sum::<u64>());
    }
}

/// What is wrong with the metrics of one flow, whose path takes `path_ms` at least.
fn flow_faults(flow: &Value, path_ms: u64) -> Vec<&'static str> {
    let sum =
        |of: &Value, keys: &[&str]| keys.iter().map(|key| of[key].as_u64()).sum::<Option<u64>>();
    let (frames, number) = (&flow["frames"], |path: &str| {
        flow.pointer(path).and_then(Value::as_f64)
    });
    let is_share = |path| number(path).is_none_or(|share| (0.0..=1.0).contains(&share));
    let fates = sum(
        flow,
        &["packets_received", "packets_lost", "packets_in_flight"],
    );
    let rules = [
        (
            flow["kind"] == "tcp" || fates == flow["packets_sent"].as_u64(),
            "packets do not add up",
        ),
        (
            sum(frames, &["complete", "damaged", "skipped"]) == frames["count"].as_u64(),
            "frames do not add up",
        ),
        (
            is_share("/loss_ratio") && is_share("/frames/frozen_ratio"),
            "a flow's ratio is above 1",
        ),
        // Logs have microseconds.
        (
            number("/delay_ms/min").is_none_or(|min| min >= path_ms as f64 - 1e-3),
            "a delay is below the path's",
        ),
        (
            number("/queuing_delay_ms/min").is_none_or(|min| min >= 0.0),
            "queuing is negative",
        ),
    ];
    rules
        .into_iter()
        .filter(|(holds, _)| !holds)
        .map(|(_, fault)| fault)
        .collect()
}

fn faults(number: u64) -> Option<String> {
    let sandbox = Sandbox::new();
    let case = Case::new(number, &sandbox);
    sandbox.write("s.toml", &case.toml);
    let output = sandbox.output(&format!("run s.toml --link sim --seed {number} --out run"));
    let mut faults = Vec::new();
    if output.status.success() {
        let summary = sandbox.json("run/summary.json");
        let list = |value: &Value| value.as_array().unwrap().clone();
        // Good health says that the logs reconcile with the link's own counts.
        faults.extend(
            list(&summary["health"]["problems"])
                .iter()
                .map(Value::to_string),
        );
        for (flow, path_ms) in list(&summary["flows"]).iter().zip(case.path_delays) {
            faults.extend(flow_faults(flow, path_ms).into_iter().map(String::from));
        }
        for link in list(&summary["links"]) {
            let [carried, delivered] =
                ["carried_ratio", "delivered_ratio"].map(|key| link[key].as_f64());
            if carried > Some(1.0) || delivered > carried {
                faults.push(format!("carried {carried:?}, delivered {delivered:?}"));
            }
        }
    } else {
        faults.push(String::from_utf8_lossy(&output.stderr).into_owned());
    }
    (!faults.is_empty()).then(|| format!("scenario {number}: {faults:?}\n{}", case.toml))
}

#[test]
fn packets_and_frames_add_up_on_any_network() {
    let count =
        std::env::var("RTPBED_RANDOM_NETWORKS").map_or(USUAL_COUNT, |count| count.parse().unwrap());
    let failures: Vec<String> = (0..count).filter_map(faults).collect();
    assert!(
        failures.is_empty(),
        "{} of {count} fail:\n{}",
        failures.len(),
        failures.join("\n")
    );
}
