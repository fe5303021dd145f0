//! The testbed's report on itself: whether a run's figures are the network's or the host's.

use std::path::Path;
use std::time::Duration;

use rtpbed_common::InputError;
use rtpbed_common::record::{LatenessSummary, Role, Status};
use serde::{Deserialize, Serialize};

/// A part is late if more than this share of its packets left over 5 ms late...
const MAX_LATE_SHARE: f64 = 0.02;
/// ...and they are more than this many, which one hiccup in a short run can cause.
const FEW_PACKETS: u64 = 20;
/// It is also late if its median packet left this late, in microseconds...
const MAX_MEDIAN_US: u64 = 1_000;
/// ...or if it once stalled for this long, which is a whole interval of the rates.
const MAX_STALL_US: u64 = 200_000;
/// ...or if shorter stalls add up to that, and to this share of its time. A pacer moves its schedule on after a
/// stall, so only the first packet counts as late, though all that follow are.
const MAX_STALLED_SHARE: f64 = 0.05;

/// What one part measured of itself.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct Part {
    pub part: String,
    pub lateness: Option<LatenessSummary>,
    pub socket_drops: u64,
    pub send_failures: u64,
    pub ignored_datagrams: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct Health {
    pub ok: bool,
    pub problems: Vec<String>,
    /// Why parts failed, if any did. These are among the problems too.
    #[serde(default)]
    pub failures: Vec<String>,
    /// Empty for other people's logs, of whose hosts nothing is known.
    pub parts: Vec<Part>,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            ok: true,
            problems: Vec::new(),
            failures: Vec::new(),
            parts: Vec::new(),
        }
    }
}

impl Health {
    pub(crate) fn add(&mut self, problem: String) {
        self.ok = false;
        self.problems.push(problem);
    }

    /// Notes that a file which every such run has is not there.
    pub(crate) fn add_missing(&mut self, path: &Path) {
        let problem = missing(path).to_string();
        if !self.problems.contains(&problem) {
            self.add(problem);
        }
    }

    pub(crate) fn append(&mut self, mut other: Self) {
        self.ok &= other.ok;
        self.problems.append(&mut other.problems);
        self.failures.append(&mut other.failures);
        self.parts.append(&mut other.parts);
    }

    /// Judges the part called `part` by its own account, if it left one.
    pub(crate) fn examine(&mut self, part: &str, role: Role, status: Option<&Status>) {
        let Some(status) = status else { return };
        let mut problems = Vec::new();
        match &status.failure {
            Some(failure) => problems.push(format!("it failed: {failure}")),
            None if !status.finished => {
                problems.push("it did not finish: it crashed, was killed or still runs".into());
            }
            None => {}
        }
        self.failures.extend(
            status
                .failure
                .iter()
                .map(|failure| format!("{part}: {failure}")),
        );
        let counts = [
            (
                status.socket_drops,
                "datagrams were dropped by the host, not the network: its socket was full",
            ),
            (
                status.send_failures,
                "datagrams were refused by the host, and never reached the network",
            ),
            (
                status.transport_drops,
                "packets were dropped by QUIC, not the network: its flow-control window was full",
            ),
            (
                status.unwritten_bytes,
                "bytes of its records are missing: the disk did not keep pace",
            ),
        ];
        let counts = counts.iter().filter(|(count, _)| *count > 0);
        problems.extend(counts.map(|(count, what)| format!("{count} {what}")));
        if let Some(late) = status
            .lateness
            .filter(|late| is_late(late, status.until - status.from))
        {
            let who = if role == Role::Link {
                "it"
            } else {
                "its pacer"
            };
            problems.push(format!(
                "{who} ran late: {} of {} packets by over 5 ms (median {:.1} ms, worst {:.1} ms, {:.1} s in all); the host was short of CPU",
                late.over_5ms,
                late.count,
                late.p50_us as f64 / 1e3,
                late.max_us as f64 / 1e3, late.stalled_us as f64 / 1e6
            ));
        }
        for problem in problems.iter().chain(&status.problems) {
            self.add(format!("{part}: {problem}"));
        }
        self.parts.push(Part {
            part: part.to_owned(),
            lateness: status.lateness,
            socket_drops: status.socket_drops,
            send_failures: status.send_failures,
            ignored_datagrams: status.ignored_datagrams,
        });
    }
}

/// The fault of a file that should be at `path`.
pub(crate) fn missing(path: &Path) -> InputError {
    InputError::file(path, "the file is missing")
}

fn is_late(late: &LatenessSummary, time: Duration) -> bool {
    let many = late.over_5ms as f64 > late.count as f64 * MAX_LATE_SHARE;
    many && late.over_5ms > FEW_PACKETS
        || late.p50_us > MAX_MEDIAN_US && late.count > FEW_PACKETS
        || late.max_us > MAX_STALL_US
        || late.stalled_us > MAX_STALL_US.max(time.mul_f64(MAX_STALLED_SHARE).as_micros() as u64)
}
