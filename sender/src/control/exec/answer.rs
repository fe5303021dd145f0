//! The JSON line with which a plug-in answers, as `docs/plugins.md` describes it.

use rtpbed_common::{Bitrate, DataSize};
use serde_json::{Map, Value as Json};

/// The keys that an answer may have.
pub(super) const KEYS: [&str; 6] = [
    "protocol",
    "target_bps",
    "pacing_bps",
    "window_bytes",
    "state",
    "subscribe",
];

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

/// A plug-in's line, checked.
#[derive(Debug)]
pub struct Answer {
    pub(super) protocol: Option<f64>,
    target_bps: f64,
    pacing_bps: Option<f64>,
    window_bytes: Option<f64>,
    /// NaN stands for `null`.
    pub(super) state: Vec<(String, f64)>,
    pub(super) subscriptions: Vec<Subscription>,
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
            state,
            subscriptions: subscriptions(get("subscribe"))?,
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
