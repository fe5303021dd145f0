//! The JSON line with which a plug-in answers, as `docs/plugins.md` describes it.

use rtpbed_common::{Bitrate, DataSize};
use serde::Deserialize;
use serde_json::{Map, Value as Json};

/// A plug-in's line, checked.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Answer {
    pub(super) protocol: Option<u32>,
    target_bps: f64,
    pacing_bps: Option<f64>,
    window_bytes: Option<f64>,
    #[serde(default)]
    pub(super) state: Map<String, Json>,
}

impl Answer {
    pub(super) fn parse(line: &str) -> Result<Self, String> {
        let answer: Self = serde_json::from_str(line).map_err(|error| error.to_string())?;
        let numbers = [
            ("target_bps", Some(answer.target_bps)),
            ("pacing_bps", answer.pacing_bps),
            ("window_bytes", answer.window_bytes),
        ];
        if let Some((key, _)) = numbers
            .iter()
            .find(|(_, number)| number.is_some_and(|number| number < 0.0))
        {
            return Err(format!("{key} is negative"));
        }
        match answer
            .state
            .iter()
            .find(|(_, value)| !value.is_number() && !value.is_null())
        {
            Some((key, _)) => Err(format!("the state `{key}` is not a number")),
            None => Ok(answer),
        }
    }

    pub(super) fn target(&self) -> Bitrate {
        Bitrate::from_bps(self.target_bps)
    }

    pub(super) fn pacing(&self) -> Option<Bitrate> {
        self.pacing_bps.map(Bitrate::from_bps)
    }

    pub(super) fn window(&self) -> Option<DataSize> {
        self.window_bytes
            .map(|bytes| DataSize::from_bytes(bytes as u64))
    }
}
