//! A stored run as the judge of picture quality needs it, so that it reads and sees what the analysis does.

use std::ops::Range;
use std::path::{Path, PathBuf};

use rtpbed_common::record::{LogLine, RECEIVED_LOG, Role, SENT_LOG, Table};
use rtpbed_common::wire::Ssrc;
use rtpbed_common::{InputError, Timestamp};
use serde::de::DeserializeOwned;

use crate::Analysis;
use crate::read::{Hints, Log, table};
use crate::run::{Fate, Flow, Sent};

/// The packet log of `role` in `folder`, plain or gzipped, if it has one.
pub fn log_path(folder: &Path, role: Role) -> Option<PathBuf> {
    let name = match role {
        Role::Sender => SENT_LOG,
        _ => RECEIVED_LOG,
    };
    let paths = [folder.join(name), folder.join(format!("{name}.gz"))];
    paths.into_iter().find(|path| path.exists())
}

/// The packets in that log, stream by stream, and in order of time in each.
pub fn log(
    folder: &Path,
    role: Role,
    warnings: &mut Vec<String>,
) -> Result<Vec<LogLine>, InputError> {
    let path = log_path(folder, role).ok_or_else(|| InputError::file(folder, "it has no log"))?;
    let hints = Hints {
        ours: folder.join(role.status_file()).exists(),
        ..Hints::default()
    };
    let mut log = Log::read(&path, hints)?;
    warnings.append(&mut log.warnings);
    let streams = log.streams.iter();
    Ok(streams
        .flat_map(|stream| stream.packets.iter().map(|packet| packet.line(stream.ssrc)))
        .collect())
}

/// The rows of table `T` in `folder`, in order of time. A missing file has none.
pub fn rows<T: Table>(folder: &Path, warnings: &mut Vec<String>) -> Result<Vec<T>, InputError> {
    table::rows(folder, warnings)
}

/// Reads a JSON file, if it exists.
pub fn json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, InputError> {
    table::json(path)
}

/// What the analysis found of one stream's receiver.
#[derive(Debug, Clone, Copy)]
pub struct Reception<'a>(&'a Flow);

impl<'a> Reception<'a> {
    /// That of the stream `ssrc`, if it was sent.
    pub fn of(analysis: &'a Analysis, ssrc: Ssrc) -> Option<Self> {
        let mut flows = analysis.run.flows.iter();
        let flow = flows.find(|flow| flow.has_sender && flow.ssrc == Some(ssrc));
        flow.map(Self)
    }

    /// The places, in order of sending, of the packets that came or would have come while it was listening.
    pub fn observed(self) -> Range<usize> {
        let is_observed = |packet: &Sent| packet.fate != Fate::Unobserved;
        let sent = &self.0.packets.sent;
        let ends = sent.iter().position(is_observed);
        let ends = ends.zip(sent.iter().rposition(is_observed));
        ends.map_or(0..0, |(first, last)| first..last + 1)
    }

    /// A time of its own, by the sender's clock.
    pub fn correct(self, time: Timestamp) -> Timestamp {
        let clock = self.0.clock.as_ref();
        clock.map_or(time, |clock| clock.fit.correct(time))
    }

    /// The most by which that can be wrong, if the two clocks were compared.
    pub fn uncertainty_ms(self) -> Option<f64> {
        Some(self.0.clock.as_ref()?.fit.uncertainty_ms)
    }
}
