//! The JSON line with which a plug-in answers, as `docs/plugins.md` describes it.

use std::ops::RangeInclusive;
use std::time::Duration;

use rtpbed_common::{Bitrate, DataSize};
use serde::Deserialize;
use serde_json::{Map, Value as Json};

use crate::control::ProbeCluster;
use crate::pacer::{MAX_PROBE_DURATION, MAX_PROBE_PACKETS};

/// The keys that an answer may have.
pub(super) const KEYS: [&str; 10] = [
    "protocol",
    "target_bps",
    "pacing_bps",
    "window_bytes",
    "padding_bps",
    "probes",
    "state",
    "subscribe",
    "timer_s",
    "feedback_interval_s",
];

/// The seconds that `timer_s` and `feedback_interval_s` may have.
const PERIODS_S: RangeInclusive<f64> = 0.005..=1.0;

/// Messages that a plug-in gets only if it asks for them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Subscription {
    Frames,
    Pauses,
}

fn subscriptions(value: &Json) -> Result<Vec<Subscription>, String> {
    let each = |name: &Json| match name.as_str() {
        Some("frames") => Some(Subscription::Frames),
        Some("pauses") => Some(Subscription::Pauses),
        _ => None,
    };
    let all = match value {
        Json::Null => Some(Vec::new()),
        _ => value
            .as_array()
            .and_then(|names| names.iter().map(each).collect()),
    };
    all.ok_or_else(|| r#"subscribe must be a list of "frames" and "pauses""#.into())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with id and rate_bps")]
struct Probe {
    id: u32,
    rate_bps: f64,
    duration_s: Option<f64>,
    packets: Option<u32>,
}

fn probes(value: &Json) -> Result<Vec<ProbeCluster>, String> {
    let check = |probe: Probe| {
        let usual = ProbeCluster::new(probe.id, Bitrate::from_bps(probe.rate_bps));
        let duration = probe
            .duration_s
            .map_or(Ok(usual.duration), Duration::try_from_secs_f64);
        match (duration, probe.packets.unwrap_or(usual.packets)) {
            _ if probe.rate_bps < 1e3 => Err("probes: rate_bps is at least 1000".to_owned()),
            (Ok(duration), packets @ 1..=MAX_PROBE_PACKETS) if duration <= MAX_PROBE_DURATION => {
                Ok(ProbeCluster {
                    duration,
                    packets,
                    ..usual
                })
            }
            _ => Err(format!(
                "probes: duration_s is from 0 to {}, and packets from 1 to {MAX_PROBE_PACKETS}",
                MAX_PROBE_DURATION.as_secs()
            )),
        }
    };
    let list =
        Option::<Vec<Probe>>::deserialize(value).map_err(|error| format!("probes: {error}"))?;
    list.into_iter().flatten().map(check).collect()
}

/// A plug-in's line, checked.
#[derive(Debug)]
pub struct Answer {
    pub(super) protocol: Option<f64>,
    target_bps: f64,
    pacing_bps: Option<f64>,
    window_bytes: Option<f64>,
    pub(super) padding: Bitrate,
    pub(super) probes: Vec<ProbeCluster>,
    /// NaN stands for `null`.
    pub(super) state: Vec<(String, f64)>,
    pub(super) subscriptions: Vec<Subscription>,
    pub(super) timer: Option<Duration>,
    pub(super) feedback_interval: Option<Duration>,
    pub(super) unknown_keys: Vec<String>,
}

/// Reads a number or `null`. `what` names it in an error.
fn number(value: &Json, what: impl Fn() -> String) -> Result<Option<f64>, String> {
    let kind = match value {
        Json::Null | Json::Number(_) => return Ok(value.as_f64()),
        Json::Bool(_) => "a boolean",
        Json::String(_) => "a string",
        Json::Array(_) => "an array",
        Json::Object(_) => "an object",
    };
    Err(format!("{} is {kind}, not a number", what()))
}

/// Why `line` is no JSON object. Python's `json.dumps` writes `NaN` and `Infinity`, which JSON does not have.
fn syntax_error(line: &str, error: &serde_json::Error) -> String {
    let (before, rest) = line
        .split_at_checked(error.column().saturating_sub(1))
        .unwrap_or_default();
    let word = ["NaN", "Infinity"]
        .into_iter()
        .find(|word| rest.starts_with(word));
    match (word, before.rsplit('"').nth(1)) {
        (Some(word), Some(key)) => {
            format!("`{key}` is {word}, which JSON does not have; write a finite number, or null")
        }
        _ => format!("not a JSON object: {error}"),
    }
}

impl Answer {
    /// Reads one line.
    pub fn parse(line: &str) -> Result<Self, String> {
        let keys: Map<String, Json> =
            serde_json::from_str(line).map_err(|error| syntax_error(line, &error))?;
        let get = |key: &str| keys.get(key).unwrap_or(&Json::Null);
        let amount = |key: &str| match number(get(key), || key.to_owned())? {
            Some(..0.0) => Err(format!("{key} is negative")),
            amount => Ok(amount),
        };
        let period = |key: &str| match amount(key)? {
            Some(seconds) if !PERIODS_S.contains(&seconds) => Err(format!(
                "{key} is from {} to {}",
                PERIODS_S.start(),
                PERIODS_S.end()
            )),
            seconds => Ok(seconds.map(Duration::from_secs_f64)),
        };
        let column = |(name, value): (&String, &Json)| {
            let value = number(value, || format!("the state `{name}`"))?;
            Ok((name.clone(), value.unwrap_or(f64::NAN)))
        };
        let state = match get("state") {
            Json::Null => Vec::new(),
            Json::Object(state) => state.iter().map(column).collect::<Result<_, String>>()?,
            _ => return Err("state is not an object".into()),
        };
        let unknown = keys.keys().filter(|key| !KEYS.contains(&key.as_str()));
        Ok(Self {
            protocol: amount("protocol")?,
            target_bps: amount("target_bps")?.ok_or("target_bps is missing")?,
            pacing_bps: amount("pacing_bps")?,
            window_bytes: amount("window_bytes")?,
            padding: Bitrate::from_bps(amount("padding_bps")?.unwrap_or(0.0)),
            probes: probes(get("probes"))?,
            state,
            subscriptions: subscriptions(get("subscribe"))?,
            timer: period("timer_s")?,
            feedback_interval: period("feedback_interval_s")?,
            unknown_keys: unknown.cloned().collect(),
        })
    }

    /// The rate for the source.
    pub fn target(&self) -> Bitrate {
        Bitrate::from_bps(self.target_bps)
    }

    /// The pacing rate, if it gives one.
    pub fn pacing(&self) -> Option<Bitrate> {
        self.pacing_bps.map(Bitrate::from_bps)
    }

    /// The congestion window, if it gives one.
    pub fn window(&self) -> Option<DataSize> {
        self.window_bytes
            .map(|bytes| DataSize::from_bytes(bytes as u64))
    }
}
