//! `run.json`: what was asked for. Its times count from `start_s`.

use serde::{Deserialize, Serialize};

use crate::{Bitrate, Timestamp};

crate::keywords! {
    /// A way along the row of hops.
    #[derive(Default, PartialOrd, Ord, Serialize, Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub enum Direction {
        /// From the first hop to the last.
        #[default]
        Forward = "forward",
        /// From the last hop to the first.
        Backward = "backward",
    }
}

impl Direction {
    /// The other way.
    pub fn reversed(self) -> Self {
        match self {
            Self::Forward => Self::Backward,
            Self::Backward => Self::Forward,
        }
    }
}

crate::keywords! {
    /// What a flow carries.
    #[derive(Default, Serialize, Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub enum FlowKind {
        /// Congestion-controlled video over RTP.
        #[default]
        Video = "video",
        /// Constant-rate audio over RTP.
        Audio = "audio",
        /// Background UDP that does not adapt. It has RTP headers, and so logs.
        Udp = "udp",
        /// Long or short TCP transfers.
        Tcp = "tcp",
        /// Web traffic over TCP.
        Web = "web",
        /// Long or short QUIC transfers.
        Quic = "quic",
        /// Another program's RTP.
        Command = "command",
    }
}

crate::keywords! {
    /// What a run's folder stores.
    #[derive(Default, PartialOrd, Ord, Serialize, Deserialize)]
    #[serde(rename_all = "lowercase")]
    #[non_exhaustive]
    pub enum Keep {
        /// Only `run.json`, the summary, the series for charts and the verdicts.
        Summary = "summary",
        /// Those and the report.
        Report = "report",
        /// Also every log and table.
        #[default]
        All = "all",
    }
}

/// A stretch of a run, in seconds from its start.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Span {
    /// Where it starts.
    pub from_s: f64,
    /// Where it ends.
    pub to_s: f64,
}

/// One flow of a run. Its files are in `flows/NAME`.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct FlowInfo {
    /// Its name.
    pub name: String,
    /// What it carries.
    pub kind: FlowKind,
    /// Its congestion controller: `nada`, say, or `cubic`.
    pub controller: Option<String>,
    /// Its video source.
    pub source: Option<String>,
    /// When it was to send. A pause splits this in two.
    pub active: Vec<Span>,
    /// The way its data goes.
    pub direction: Direction,
    /// The hops that it crosses, from 1.
    pub hops: Vec<usize>,
    /// The minimum payload rate that its source gives.
    pub min_rate_bps: Option<Bitrate>,
    /// The maximum.
    pub max_rate_bps: Option<Bitrate>,
    /// Its weight against other flows.
    pub priority: Option<f64>,
    /// Whether it has `under_test = false`.
    pub competitor: bool,
    /// The group whose socket and controller it shares.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
}

/// A capacity, from a time on.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct CapacityStep {
    /// When it begins, in seconds from the start of the run.
    pub from_s: f64,
    /// The capacity in IP bits.
    pub bps: Bitrate,
}

/// One direction of one hop.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LinkInfo {
    /// The hop, from 1.
    pub hop: usize,
    /// Which way.
    pub direction: Direction,
    /// Its rate schedule. Empty if it has no limit, or follows a trace, for which see `link.csv`.
    pub capacity: Vec<CapacityStep>,
    /// If its delay follows a trace: each change in this run, as seconds from the start and milliseconds.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub traced_delay: Vec<(f64, f64)>,
}

/// The description of a run, written before its first packet.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Manifest {
    /// The version of the stored format.
    pub format: u32,
    /// The version of rtpbed.
    pub version: String,
    /// The kernel's release.
    pub kernel: String,
    /// The back end that carried the packets.
    pub link: String,
    /// The seed of every random choice.
    pub seed: u64,
    /// When the run began.
    #[serde(rename = "start_s")]
    pub start: Timestamp,
    /// How long it was to last.
    pub duration_s: f64,
    /// What the folder stores.
    pub keep: Keep,
    /// The scenario's name.
    pub name: String,
    /// The scenario's description.
    pub description: String,
    /// What a reader of the results should know, such as a stand-in for TCP.
    pub notes: Vec<String>,
    /// Labels given with `--tag`, in order, by which a suite knows its cells.
    pub tags: serde_json::Map<String, serde_json::Value>,
    /// The flows.
    pub flows: Vec<FlowInfo>,
    /// Both directions of every hop.
    pub links: Vec<LinkInfo>,
    /// Times at which background UDP changes its rate, which start a new phase as a capacity step does.
    pub other_changes_s: Vec<f64>,
    /// Every key of the scenario, defaults included.
    pub scenario: serde_json::Value,
}

impl Manifest {
    /// Whether rtpbed wrote it, and so a status for every part. A folder put together by hand has no `version`.
    pub fn is_ours(&self) -> bool {
        !self.version.is_empty()
    }

    /// The place of the flow whose socket carries the flow at `index`: the first video flow of its group, or itself.
    pub fn carrier(&self, index: usize) -> usize {
        let group = &self.flows[index].group;
        let leads = |flow: &FlowInfo| flow.group == *group && flow.kind == FlowKind::Video;
        group
            .as_ref()
            .and_then(|_| self.flows.iter().position(leads))
            .unwrap_or(index)
    }
}
