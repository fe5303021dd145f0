//! Where a whole run's records are.

use std::path::Path;

use rtpbed_common::InputError;
use rtpbed_common::record::{FLOWS, Role, RunRecords};

use crate::read::part::PartReader;

#[derive(Debug, Clone, Copy)]
pub(super) struct Source<'a> {
    /// Its folder, or what stands for that in messages.
    pub(super) folder: &'a Path,
    pub(super) memory: Option<&'a RunRecords>,
}

impl Source<'_> {
    pub(super) fn link(self) -> Result<PartReader, InputError> {
        match self.memory {
            Some(records) => Ok(PartReader::of_memory(self.folder, records.link.take())),
            None => PartReader::open(self.folder, Role::Link),
        }
    }

    /// One end of the flow `name`, which is at `index` in the manifest.
    pub(super) fn end(
        self,
        index: usize,
        name: &str,
        role: Role,
    ) -> Result<PartReader, InputError> {
        let folder = self.folder.join(FLOWS).join(name);
        match self.memory {
            Some(records) => {
                let sink = &records.flows[index][usize::from(role == Role::Receiver)];
                Ok(PartReader::of_memory(&folder, sink.take()))
            }
            None => PartReader::open(&folder, role),
        }
    }
}
