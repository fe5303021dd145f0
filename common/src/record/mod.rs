//! What a run stores, as `docs/formats.md` describes it. Writers and readers share these types.

mod cell;
mod columns;
mod departures;
mod digits;
mod journal;
mod lateness;
mod log;
mod manifest;
mod records;
mod sink;
mod status;
pub mod tables;

pub(crate) use cell::Cell;
pub use columns::Columns;
pub use departures::Departures;
pub use journal::{Chunk, Journal};
pub use lateness::{Lateness, LatenessSummary};
pub use log::{LogLine, PackedLine};
pub use manifest::{CapacityStep, Direction, FlowInfo, FlowKind, Keep, LinkInfo, Manifest, Span};
pub use records::{Records, Rows, Table};
pub use sink::{GroupSink, MemorySink, PartRecords, RecordSink, RunRecords};
pub use status::{Inventory, Role, Status};

/// The version of the stored format.
pub const FORMAT: u32 = 1;

/// The sender's RFC 8868 log.
pub const SENT_LOG: &str = "sent.log";
/// The receiver's RFC 8868 log.
pub const RECEIVED_LOG: &str = "received.log";
/// The controller's state: `time_s`, `target_bps`, `pacing_bps`, `queue_bytes`, `rtt_ms`, then its own columns.
pub const CONTROLLER_CSV: &str = "controller.csv";
/// The columns of that file from which metrics are taken. The others are only charted.
pub const CONTROLLER_METRICS: [&str; 2] = ["target_bps", "rtt_ms"];
/// The lines that a plug-in was sent, if `exec.record` asks for them.
pub const PLUGIN_INPUT: &str = "plugin_input.jsonl";
/// The [`Manifest`] of a run.
pub const MANIFEST: &str = "run.json";
/// The folder of a run that holds one folder a flow.
pub const FLOWS: &str = "flows";
