//! Where records go. The sink for files is in `rtpbed-io`, and the one for memory is here.

use std::fmt::Debug;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{
    CONTROLLER_CSV, CONTROLLER_METRICS, Chunk, Columns, Journal, Manifest, Records, Role, Status,
};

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
    /// Whether it keeps the columns of a controller that only a report shows.
    keeps_state: bool,
    part: Arc<Mutex<PartRecords>>,
}

impl MemorySink {
    /// An empty sink for the part `role`.
    pub fn new(role: Role) -> Self {
        Self {
            role,
            keeps_state: true,
            part: Arc::default(),
        }
    }

    /// The same for a run that will have no report, and so needs less of its controllers.
    pub fn for_summary(role: Role) -> Self {
        Self {
            keeps_state: false,
            ..Self::new(role)
        }
    }

    /// Takes the records of `chunk`. Gives it back empty, with its room, if it can.
    pub fn add(&self, mut chunk: Chunk) -> Option<Chunk> {
        let (files, name) = (&mut self.lock().files, chunk.name);
        match (
            files.iter_mut().find(|file| file.name == name),
            &mut chunk.records,
        ) {
            (_, Records::Bytes(_)) => return None,
            (Some(file), records) => file.records.append(records),
            (None, Records::Columns(all)) if name == CONTROLLER_CSV && !self.keeps_state => {
                let names = all.names.iter().map(String::as_str);
                let mut kept = Columns::new(names.filter(|name| CONTROLLER_METRICS.contains(name)));
                kept.append(all);
                files.push(Chunk {
                    name,
                    records: Records::Columns(kept.into()),
                });
            }
            (None, _) => {
                files.push(chunk);
                return None;
            }
        }
        Some(chunk)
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
        journal.chunks = journal
            .drain()
            .into_iter()
            .filter_map(|chunk| self.add(chunk))
            .collect();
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
