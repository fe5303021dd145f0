//! Where a run's records go: to its folder, or to memory.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rtpbed_analysis::Analysis;
use rtpbed_common::InputError;
use rtpbed_common::record::{
    FLOWS, GroupSink, Keep, MANIFEST, Manifest, MemorySink, RecordSink, Role, RunRecords,
};
use rtpbed_io::Writer;

use crate::error::while_doing;
use crate::scenario::{Experiment, Flow};
use crate::{Result, folders};

/// What a run leaves behind.
#[derive(Debug, Clone)]
pub enum Storage {
    /// Nothing.
    Memory,
    /// This much, in this folder or else in a new one.
    Folder(Option<PathBuf>, Keep),
}

impl Storage {
    /// Refuses a folder that holds results, without changing anything.
    pub(super) fn check(&self) -> Result<(), InputError> {
        match self {
            Self::Folder(out, _) => folders::check_free(out.as_deref(), folders::ANY_RESULTS),
            Self::Memory => Ok(()),
        }
    }

    pub(super) fn keeps_logs(&self) -> bool {
        matches!(self, Self::Folder(_, Keep::All))
    }
}

/// The records of a run under way.
#[derive(Debug)]
pub(super) struct Recording {
    /// The folder, with its `run.json`.
    folder: Option<(PathBuf, File)>,
    keep: Keep,
    /// Present if the logs go to files.
    writer: Option<Writer>,
    /// Whether the analysis reads those files, so that a real run's memory does not grow while packets are paced.
    reads_back: bool,
    memory: RunRecords,
    names: Vec<String>,
    /// For each flow, the flows that its two ends record: itself, a whole group, or none.
    recorded: Vec<Vec<usize>>,
}

impl Recording {
    pub(super) fn open(
        storage: &Storage,
        experiment: &Experiment,
        real_time: bool,
    ) -> Result<Self> {
        let (folder, keep) = match storage {
            Storage::Folder(out, keep) => {
                let folder =
                    folders::prepare(out.as_deref(), &experiment.name, folders::ANY_RESULTS)?;
                let manifest = folders::claim(&folder, MANIFEST)?;
                (Some((folder, manifest)), *keep)
            }
            Storage::Memory => (None, Keep::Summary),
        };
        let writer = || {
            if real_time {
                Writer::real_time()
            } else {
                Writer::patient()
            }
        };
        let recorded = |(index, flow): (usize, &Flow)| {
            let own = (!flow.is_carried).then_some(index);
            own.into_iter()
                .chain(flow.members.iter().map(|(index, _)| *index))
                .collect()
        };
        let sink = match keep {
            Keep::Summary => MemorySink::for_summary,
            _ => MemorySink::new,
        };
        let ends = |_| [Role::Sender, Role::Receiver].map(sink);
        Ok(Self {
            folder,
            keep,
            writer: storage.keeps_logs().then(writer).transpose()?,
            reads_back: real_time && storage.keeps_logs(),
            memory: RunRecords {
                manifest: Manifest::default(),
                link: MemorySink::new(Role::Link),
                flows: experiment.flows.iter().map(ends).collect(),
            },
            names: experiment
                .flows
                .iter()
                .map(|flow| flow.name.clone())
                .collect(),
            recorded: experiment.flows.iter().enumerate().map(recorded).collect(),
        })
    }

    pub(super) fn folder(&self) -> Option<&Path> {
        self.folder.as_ref().map(|(path, _)| path.as_path())
    }

    pub(super) fn set_manifest(&mut self, manifest: Manifest) -> io::Result<()> {
        self.memory.manifest = Manifest {
            keep: self.keep,
            ..manifest
        };
        let Some((folder, file)) = &mut self.folder else {
            return Ok(());
        };
        let json = serde_json::to_string_pretty(&self.memory.manifest)?;
        writeln!(file, "{json}").map_err(while_doing(format!(
            "cannot write {}",
            folder.join(MANIFEST).display()
        )))
    }

    fn sink(&self, subfolder: &Path, memory: &MemorySink) -> io::Result<Box<dyn RecordSink>> {
        Ok(match self.writer.as_ref().zip(self.folder()) {
            Some((writer, folder)) => {
                let mut files = writer.folder(&folder.join(subfolder), memory.role())?;
                if !self.reads_back {
                    files.keep_in(memory.clone());
                }
                Box::new(files)
            }
            None => Box::new(memory.clone()),
        })
    }

    pub(super) fn link(&self) -> io::Result<Box<dyn RecordSink>> {
        self.sink(Path::new(""), &self.memory.link)
    }

    /// The sinks of the sender and the receiver of flow number `index`.
    pub(super) fn flow(&self, index: usize) -> io::Result<[Box<dyn RecordSink>; 2]> {
        let end = |role: Role| -> io::Result<Box<dyn RecordSink>> {
            let sink = |&index: &usize| {
                let memory = &self.memory.flows[index][usize::from(role == Role::Receiver)];
                self.sink(&Path::new(FLOWS).join(&self.names[index]), memory)
            };
            let members = self.recorded[index]
                .iter()
                .map(sink)
                .collect::<io::Result<_>>()?;
            Ok(Box::new(GroupSink { role, members }))
        };
        Ok([end(Role::Sender)?, end(Role::Receiver)?])
    }

    /// Whether a write has failed, so that the run should end.
    pub(super) fn has_failed(&self) -> bool {
        self.writer.as_ref().is_some_and(Writer::has_failed)
    }

    /// Waits until all is written.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.writer.take().map_or(Ok(()), Writer::finish)
    }

    /// Analyses the run, and stores what is to be kept of the results.
    pub(super) fn analyze(mut self, is_scored: bool) -> Result<Analysis> {
        self.flush()?;
        let name = self.folder().unwrap_or(self.memory.manifest.name.as_ref());
        let mut analysis = match self.reads_back {
            true => Analysis::of_folder(name)?,
            false => Analysis::of_records(&self.memory, name)?,
        };
        if let Some(folder) = self.folder() {
            if is_scored && self.keep == Keep::All {
                analysis = super::scoring::score(folder, &analysis)?;
            }
            analysis.write_kept(folder, self.keep)?;
        }
        Ok(analysis)
    }

    /// Frees the folder of a run that failed before its manifest was written. Only empty folders go.
    pub(super) fn discard_if_unstarted(&self) {
        let Some(folder) = self.folder() else { return };
        let manifest = folder.join(MANIFEST);
        if manifest.metadata().is_ok_and(|file| file.len() == 0)
            && std::fs::remove_file(manifest).is_ok()
        {
            let flows = self.names.iter().map(|name| folder.join(FLOWS).join(name));
            flows
                .chain([folder.join(FLOWS), folder.to_owned()])
                .for_each(|empty| _ = std::fs::remove_dir(empty));
        }
    }
}
