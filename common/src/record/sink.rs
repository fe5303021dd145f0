//! Where records go. The sink for files is in `rtpbed-io`, and the one for memory is here.

use std::fmt::Debug;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Chunk, Journal, Manifest, Records, Role, Status};

/// Takes the records of one part of a run.
pub trait RecordSink: Debug + Send {
    /// The part that it belongs to.
    fn role(&self) -> Role;

    /// Takes what `journal` holds.
    fn append(&mut self, journal: &mut Journal);

    /// Replaces the part's status, after all that was appended before.
    fn set_status(&self, status: &Status);
}

/// All that one part recorded, but for bitstreams and captures, which no metric needs.
#[derive(Debug, Default)]
pub struct PartRecords {
    /// Its last status.
    pub status: Option<Status>,
    files: Vec<Chunk>,
}

impl PartRecords {
    /// Takes out the records of the file `name`.
    pub fn take(&mut self, name: &str) -> Option<Records> {
        let at = self.files.iter().position(|file| file.name == name)?;
        Some(self.files.swap_remove(at).records)
    }
}

/// A sink that keeps records in memory. Its clones share them.
#[derive(Debug, Clone)]
pub struct MemorySink {
    role: Role,
    part: Arc<Mutex<PartRecords>>,
}

impl MemorySink {
    /// An empty sink for the part `role`.
    pub fn new(role: Role) -> Self {
        let part = Arc::default();
        Self { role, part }
    }

    /// Takes out all that it holds.
    pub fn take(&self) -> PartRecords {
        std::mem::take(&mut self.lock())
    }

    fn lock(&self) -> MutexGuard<'_, PartRecords> {
        self.part.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl RecordSink for MemorySink {
    fn role(&self) -> Role {
        self.role
    }

    fn append(&mut self, journal: &mut Journal) {
        let files = &mut self.lock().files;
        for chunk in journal.drain() {
            match files.iter_mut().find(|file| file.name == chunk.name) {
                _ if matches!(chunk.records, Records::Bytes(_)) => {}
                Some(file) => file.records.append(chunk.records),
                None => files.push(chunk),
            }
        }
    }

    fn set_status(&self, status: &Status) {
        self.lock().status = Some(Status {
            from: status.from.whole_micros(),
            until: status.until.whole_micros(),
            ..status.clone()
        });
    }
}

/// The sinks of one end of a group's flows, in the order of its streams. With none, it keeps nothing.
#[derive(Debug)]
pub struct GroupSink {
    /// The end.
    pub role: Role,
    /// A sink for each flow.
    pub members: Vec<Box<dyn RecordSink>>,
}

impl RecordSink for GroupSink {
    fn role(&self) -> Role {
        self.role
    }

    fn append(&mut self, journal: &mut Journal) {
        for (place, sink) in self.members.iter_mut().enumerate() {
            sink.append(journal.member(place));
        }
    }

    fn set_status(&self, status: &Status) {
        for (place, sink) in self.members.iter().enumerate() {
            match place {
                0 => sink.set_status(status),
                _ => sink.set_status(&status.member(place)),
            }
        }
    }
}

/// A whole run in memory.
#[derive(Debug)]
pub struct RunRecords {
    /// What was asked for.
    pub manifest: Manifest,
    /// The link's records.
    pub link: MemorySink,
    /// Those of each flow's sender and receiver, in the order of the manifest.
    pub flows: Vec<[MemorySink; 2]>,
}
