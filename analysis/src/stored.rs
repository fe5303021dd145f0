//! A stored run as the judge of picture quality needs it, so that it reads and sees what the analysis does.

use std::ops::Range;
use std::path::{Path, PathBuf};

use rtpbed_common::record::{
    Keep, LogLine, MANIFEST, Manifest, RECEIVED_LOG, Role, SENT_LOG, Table,
};
use rtpbed_common::wire::{RtpTime, Ssrc};
use rtpbed_common::{InputError, Timestamp};
use serde::de::DeserializeOwned;

use crate::Analysis;
use crate::read::part::{PartReader, locate};
use crate::read::table;
use crate::run::{Fate, Flow, Sent};

/// Whether `path` is anything but the folder of a run that was told to keep no logs.
pub fn has_logs(path: &Path) -> bool {
    let manifest = table::json::<Manifest>(&path.join(MANIFEST));
    !matches!(manifest, Ok(Some(manifest)) if manifest.keep != Keep::All)
}

fn log_name(role: Role) -> &'static str {
    match role {
        Role::Sender => SENT_LOG,
        _ => RECEIVED_LOG,
    }
}

/// The packet log of `role` in `folder`, plain or gzipped, if it has one.
pub fn log_path(folder: &Path, role: Role) -> Option<PathBuf> {
    locate(folder, log_name(role))
}

/// The files of one end of a flow.
#[derive(Debug)]
pub struct EndFiles<'a> {
    folder: &'a Path,
    role: Role,
    files: PartReader,
}

impl<'a> EndFiles<'a> {
    /// Those of `role` in `folder`.
    pub fn open(folder: &'a Path, role: Role) -> Result<Self, InputError> {
        let files = PartReader::open(folder, role)?;
        Ok(Self {
            folder,
            role,
            files,
        })
    }

    /// The name of the clock that it read, if it says.
    pub fn clock(&self) -> Option<&str> {
        self.files.status.as_ref()?.clock.as_deref()
    }

    /// The packets in its log, stream by stream, and in order of time in each.
    pub fn log(&mut self) -> Result<Vec<LogLine>, InputError> {
        let log = self.files.log(log_name(self.role))?;
        let log = log.ok_or_else(|| InputError::file(self.folder, "it has no log"))?;
        let streams = log.streams.iter();
        Ok(streams
            .flat_map(|stream| stream.packets.iter().map(|packet| packet.line(stream.ssrc)))
            .collect())
    }

    /// The rows of table `T`, in order of time. A missing file has none.
    pub fn rows<T: Table>(&mut self) -> Result<Vec<T>, InputError> {
        self.files.rows()
    }

    /// Refuses the end if any of its files is not as it was written, and else gives the warnings so far.
    pub fn verify(&mut self) -> Result<Vec<String>, InputError> {
        match self.files.damage()?.into_iter().next() {
            Some(damage) => Err(damage),
            None => Ok(std::mem::take(&mut self.files.warnings)),
        }
    }
}

/// Reads a JSON file, if it exists.
pub fn json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, InputError> {
    table::json(path)
}

/// What the analysis found of one stream's receiver.
#[derive(Debug, Clone, Copy)]
pub struct ReceiverView<'a>(&'a Flow);

impl<'a> ReceiverView<'a> {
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

    /// The frames that the playout model showed, each with whether it was due during a freeze.
    pub fn shown(self) -> impl Iterator<Item = (RtpTime, bool)> {
        self.0.viewing.iter().flat_map(|viewing| {
            let shown = viewing.shown.iter().enumerate();
            shown.map(|(place, frame)| (frame.timestamp, viewing.is_behind_a_freeze(place)))
        })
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
