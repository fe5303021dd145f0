//! What a suite reads from one run's `summary.json`, and the figures that it takes from that.

use std::path::Path;

use rtpbed_analysis::SUMMARY;
use rtpbed_common::InputError;
use rtpbed_common::record::FlowKind;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

use super::statistics::Estimate;

/// What a check, a cell or a row came to, from best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Standing {
    /// It ran, and has no checks.
    Done,
    Pass,
    Inconclusive,
    Fail,
    /// It did not run to a summary.
    Error,
}

impl Standing {
    pub(super) fn word(self) -> &'static str {
        ["done", "pass", "inconclusive", "fail", "error"][self as usize]
    }
}

/// The part of a run's `summary.json` that a suite needs.
#[derive(Debug, Deserialize)]
pub(crate) struct Summary {
    pub(super) cut_short: bool,
    pub(super) health: Health,
    pub(super) checks: Vec<Check>,
    pub(super) link: Option<String>,
    pub(super) notes: Vec<String>,
    pub(super) verdict: Option<Standing>,
    flows: Vec<Json>,
    links: Vec<Json>,
}

#[derive(Debug, Deserialize)]
pub(super) struct Health {
    pub(super) ok: bool,
    pub(super) problems: Vec<String>,
}

#[derive(Debug, Deserialize)]
pub(super) struct Check {
    pub(super) description: String,
    pub(super) verdict: Standing,
    pub(super) detail: String,
}

/// A column of the index.
pub(super) struct Figure {
    pub(super) key: &'static str,
    pub(super) heading: &'static str,
    pub(super) decimals: usize,
    pub(super) of: fn(&Summary) -> Option<f64>,
}

pub(super) const FIGURES: [Figure; 5] = [
    Figure {
        key: "video_kbps",
        heading: "video kbit/s",
        decimals: 0,
        of: |summary| {
            summary
                .video_mean("/receive_rate_bps/mean")
                .map(|bps| bps / 1e3)
        },
    },
    Figure {
        key: "link_use_percent",
        heading: "link use %",
        decimals: 1,
        of: |summary| {
            summary
                .links
                .iter()
                .filter_map(|link| link["carried_ratio"].as_f64())
                .reduce(f64::max)
                .map(|share| share * 100.0)
        },
    },
    Figure {
        key: "queuing_p50_ms",
        heading: "queuing p50 ms",
        decimals: 1,
        of: |summary| summary.video_mean("/queuing_delay_ms/p50"),
    },
    Figure {
        key: "queuing_p95_ms",
        heading: "p95 ms",
        decimals: 1,
        of: |summary| summary.video_mean("/queuing_delay_ms/p95"),
    },
    Figure {
        key: "loss_percent",
        heading: "loss %",
        decimals: 2,
        of: |summary| summary.video_mean("/loss_ratio").map(|share| share * 100.0),
    },
];

impl Summary {
    pub(crate) fn read(folder: &Path) -> Result<Self, InputError> {
        super::read_json(&folder.join(SUMMARY))
    }

    /// Whether it ran to its end in good health.
    pub(super) fn is_sound(&self) -> bool {
        !self.cut_short && self.health.ok
    }

    /// The mean, over the flows under test, of the figure at `pointer`.
    fn video_mean(&self, pointer: &str) -> Option<f64> {
        let tested = self.flows.iter().filter(|flow| {
            flow["kind"] == json!(FlowKind::Video) || flow["kind"] == json!(FlowKind::Command)
        });
        let values: Vec<f64> = tested
            .filter_map(|flow| flow.pointer(pointer)?.as_f64())
            .collect();
        Estimate::of(&values).map(|estimate| estimate.mean)
    }
}
