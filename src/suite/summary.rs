//! What a suite reads from one run's `summary.json`, and the figures that it takes from that.

use std::path::Path;

use rtpbed_analysis::SUMMARY;
use rtpbed_common::InputError;
use rtpbed_common::record::{FLOWS, FlowKind, MANIFEST, Manifest, Role, Status};
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

use super::statistics::Estimate;
use crate::scenario::{MAX_FLOWS, UNDER_TEST};

/// What a check, a cell or a row came to, from best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Standing {
    /// It ran, and has no checks.
    Done,
    Pass,
    Inconclusive,
    /// The suite was interrupted before its turn.
    NotRun,
    Fail,
    /// A part of it failed, or it did not run to a summary.
    Error,
}

impl Standing {
    pub(super) fn word(self) -> &'static str {
        ["done", "pass", "inconclusive", "not run", "fail", "error"][self as usize]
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
    /// Why parts of the run failed, from their status files. `run` exits with code 1 for these.
    #[serde(skip)]
    pub(super) failures: Vec<String>,
    /// The flows with `under_test = false`, from `run.json`.
    #[serde(skip)]
    competitors: Vec<String>,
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

pub(super) const FIGURES: [Figure; 7] = [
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
        heading: "utilization %",
        decimals: 1,
        of: |summary| {
            summary
                .links
                .iter()
                .filter_map(|link| link["delivered_ratio"].as_f64())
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
    Figure {
        key: "ramp_up_s",
        heading: "ramp-up s",
        decimals: 1,
        of: |summary| summary.video_mean("/ramp_up_s"),
    },
    Figure {
        key: "media_share_percent",
        heading: "media share %",
        decimals: 1,
        of: |summary| {
            Some(
                summary
                    .links
                    .iter()
                    .find_map(|link| link["media_share"].as_f64())?
                    * 100.0,
            )
        },
    },
];

impl Summary {
    pub(crate) fn read(folder: &Path) -> Result<Self, InputError> {
        let mut summary: Self = super::read_json(&folder.join(SUMMARY))?;
        let manifest: Manifest = super::read_json(&folder.join(MANIFEST))?;
        summary.competitors = competitors(&manifest.scenario);
        if !summary.health.ok {
            summary.failures = failures(folder, &manifest);
        }
        Ok(summary)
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
            .filter(|flow| !self.competitors.iter().any(|name| flow["name"] == **name))
            .filter_map(|flow| flow.pointer(pointer)?.as_f64())
            .collect();
        Estimate::of(&values).map(|estimate| estimate.mean)
    }
}

fn competitors(scenario: &Json) -> Vec<String> {
    let names = |flow: &Json| {
        let name = flow["name"].as_str().unwrap_or_default();
        match flow["count"].as_u64() {
            Some(count @ 2..) => (1..=count.min(MAX_FLOWS as u64))
                .map(|copy| format!("{name}-{copy}"))
                .collect(),
            _ => vec![name.to_owned()],
        }
    };
    let flows = scenario["flow"].as_array().into_iter().flatten();
    flows
        .filter(|flow| flow[UNDER_TEST] == false)
        .flat_map(names)
        .collect()
}

fn failures(folder: &Path, manifest: &Manifest) -> Vec<String> {
    let failure = |part: &str, folder: &Path, role: Role| {
        let status: Status = super::read_json(&folder.join(role.status_file())).ok()?;
        Some(format!("{part}: {}", status.failure?))
    };
    let of_flows = manifest.flows.iter().flat_map(|flow| {
        let folder = folder.join(FLOWS).join(&flow.name);
        [Role::Sender, Role::Receiver].map(|role| failure(&flow.name, &folder, role))
    });
    of_flows
        .chain([failure("link", folder, Role::Link)])
        .flatten()
        .collect()
}
