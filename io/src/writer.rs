//! The thread that does all writing during a run, so that no packet waits for a disk.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rtpbed_common::record::{Chunk, Inventory, Journal, MemorySink, RecordSink, Role, Status};

/// The maximum number of bytes that wait for the disk.
const MAX_BACKLOG: usize = 64 << 20;
/// How long the end of a run waits for the disk before it says so.
const PATIENCE: Duration = Duration::from_secs(2);

/// The size of a status file while its part runs. It is within a page, which one call writes whole or not at all.
const STATUS_BLOCK: usize = 2_048;

enum Job {
    /// Appends to a file, and then to any sink. The flag is set for its first rows, which need the header.
    Append(PathBuf, Chunk, bool, Option<MemorySink>),
    /// Replaces a status file. The flag is set for its last content.
    Replace(PathBuf, Vec<u8>, bool),
    /// Closes the files in a folder.
    Release(PathBuf),
    Stop,
}

#[derive(Debug, Default)]
struct Shared {
    backlog: AtomicUsize,
    failed: AtomicBool,
}

/// The writing thread. Call [`Writer::finish`] to learn whether everything was written.
#[derive(Debug)]
pub struct Writer {
    jobs: mpsc::Sender<Job>,
    shared: Arc<Shared>,
    thread: JoinHandle<io::Result<()>>,
    /// Hangs up when the thread ends.
    ended: mpsc::Receiver<()>,
    patient: bool,
}

impl Writer {
    /// Starts a writer for real time: it never blocks, and counts what a stalled disk makes it give up.
    pub fn real_time() -> io::Result<Self> {
        Self::start(false)
    }

    /// Starts a writer for virtual time: it waits for the disk, and gives nothing up.
    pub fn patient() -> io::Result<Self> {
        Self::start(true)
    }

    fn start(patient: bool) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel();
        let shared = Arc::new(Shared::default());
        let theirs = Arc::clone(&shared);
        let thread = thread::Builder::new().name("writer".into());
        let (working, ended) = mpsc::channel();
        let thread = thread.spawn(move || {
            let _working = working;
            work(&queue, &theirs)
        })?;
        Ok(Self {
            jobs,
            shared,
            thread,
            ended,
            patient,
        })
    }

    /// Makes the folder `path`, for the files of `role`.
    pub fn folder(&self, path: &Path, role: Role) -> io::Result<Folder> {
        fs::create_dir_all(path).map_err(|error| named(path, &error))?;
        Ok(Folder {
            path: path.to_owned(),
            role,
            jobs: self.jobs.clone(),
            shared: Arc::clone(&self.shared),
            patient: self.patient,
            unwritten: 0,
            written: Inventory::default(),
            memory: None,
        })
    }

    /// Whether a write has failed, so that the run should end.
    pub fn has_failed(&self) -> bool {
        self.shared.failed.load(Relaxed)
    }

    /// Waits until all is written, and gives the first error.
    pub fn finish(self) -> io::Result<()> {
        let _ = self.jobs.send(Job::Stop);
        if self.ended.recv_timeout(PATIENCE) == Err(mpsc::RecvTimeoutError::Timeout) {
            let bytes = self.shared.backlog.load(Relaxed);
            // With nothing left to write, the thread is only closing its files.
            if bytes > 0 {
                tracing::warn!(
                    "waiting for the disk, which has {bytes} bytes of records still to take"
                );
            }
        }
        let panicked = |_| Err(io::Error::other("the writing thread panicked"));
        self.thread.join().unwrap_or_else(panicked)
    }
}

/// Where one part of the testbed stores its files.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    role: Role,
    jobs: mpsc::Sender<Job>,
    shared: Arc<Shared>,
    patient: bool,
    unwritten: u64,
    written: Inventory,
    memory: Option<MemorySink>,
}

impl RecordSink for Folder {
    fn role(&self) -> Role {
        self.role
    }

    fn append(&mut self, journal: &mut Journal) {
        for chunk in journal.drain() {
            let (name, records) = (chunk.name, &chunk.records);
            while self.patient && self.is_behind() && !self.has_failed() {
                thread::sleep(Duration::from_millis(1));
            }
            let size = records.size();
            if !self.patient && self.is_behind() {
                self.unwritten += size as u64;
                continue;
            }
            let (totals, more) = match records.rows() {
                Some(rows) => (&mut self.written.rows, rows),
                None => (&mut self.written.bytes, size),
            };
            let total = totals.entry(name.to_owned()).or_default();
            let is_first = std::mem::replace(total, *total + more as u64) == 0;
            self.shared.backlog.fetch_add(size, Relaxed);
            self.send(Job::Append(
                self.path.join(name),
                chunk,
                is_first,
                self.memory.clone(),
            ));
        }
    }

    fn set_status(&self, status: &Status) {
        if let Some(memory) = &self.memory {
            memory.set_status(status);
        }
        if self.is_behind() && !status.finished {
            return;
        }
        let status = Status {
            unwritten_bytes: self.unwritten,
            files: self.written.clone(),
            ..status.clone()
        };
        let mut json = serde_json::to_vec_pretty(&status).expect("a status is plain data");
        json.push(b'\n');
        self.shared.backlog.fetch_add(json.len(), Relaxed);
        self.send(Job::Replace(
            self.path.join(self.role.status_file()),
            json,
            status.finished,
        ));
    }
}

impl Folder {
    /// Has `memory` take the records once they are written, so that they need not be read back.
    pub fn keep_in(&mut self, memory: MemorySink) {
        self.memory = Some(memory);
    }

    /// Whether a write has failed, so that the run should end.
    fn has_failed(&self) -> bool {
        self.shared.failed.load(Relaxed)
    }

    fn is_behind(&self) -> bool {
        self.shared.backlog.load(Relaxed) > MAX_BACKLOG
    }

    fn send(&self, job: Job) {
        // The thread is gone only after `Writer::finish`, when nothing more is expected.
        let _ = self.jobs.send(job);
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        self.send(Job::Release(self.path.clone()));
    }
}

/// Does the jobs in order. After an error it writes no more, so no file has a hole in its middle.
fn work(queue: &mpsc::Receiver<Job>, shared: &Shared) -> io::Result<()> {
    let mut files: HashMap<PathBuf, File> = HashMap::new();
    let mut text = Vec::new();
    for job in queue {
        let (result, path, size) = match job {
            Job::Append(path, chunk, is_first, memory) => {
                // Formatting is done here, off the threads that move packets.
                text.clear();
                chunk.records.encode(is_first, &mut text);
                let size = chunk.records.size();
                if let Some(memory) = memory {
                    memory.add(chunk);
                }
                (append(&mut files, &path, &text), path, size)
            }
            Job::Replace(path, bytes, last) => {
                (replace(&mut files, &path, &bytes, last), path, bytes.len())
            }
            Job::Release(folder) => {
                files.retain(|path, _| path.parent() != Some(&folder));
                continue;
            }
            Job::Stop => break,
        };
        shared.backlog.fetch_sub(size, Relaxed);
        if let Err(error) = result {
            shared.failed.store(true, Relaxed);
            return Err(named(&path, &error));
        }
    }
    Ok(())
}

fn append(files: &mut HashMap<PathBuf, File>, path: &Path, bytes: &[u8]) -> io::Result<()> {
    let file = match files.entry(path.to_owned()) {
        Entry::Occupied(open) => open.into_mut(),
        Entry::Vacant(slot) => slot.insert(File::options().create(true).append(true).open(path)?),
    };
    file.write_all(bytes)
}

/// Replaces a file in one step, so that a crash leaves the old content or the new.
///
/// Renaming over a file makes ext4 write it out, which is most of the cost of a slow flow. So content that is to be
/// replaced again is padded to one block, and the next is written over it in one call.
fn replace(
    files: &mut HashMap<PathBuf, File>,
    path: &Path,
    bytes: &[u8],
    last: bool,
) -> io::Result<()> {
    let in_place = !last && bytes.len() <= STATUS_BLOCK;
    let mut content = bytes.to_vec();
    if in_place {
        content.resize(STATUS_BLOCK, b' ');
        if let Some(file) = files.get(path) {
            return file.write_all_at(&content, 0);
        }
    }
    files.remove(path);
    let draft = path.with_extension("tmp");
    let mut file = File::create(&draft)?;
    file.write_all(&content)?;
    fs::rename(&draft, path)?;
    if in_place {
        files.insert(path.to_owned(), file);
    }
    Ok(())
}

fn named(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(
        error.kind(),
        format!("cannot write {}: {error}", path.display()),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_disk_is_an_error_that_names_the_file() {
        let dir = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink("/dev/full", dir.path().join("sent.log")).unwrap();
        let writer = Writer::real_time().unwrap();
        let mut journal = Journal::default();
        journal.bytes("sent.log", b"line\n");
        writer
            .folder(dir.path(), Role::Sender)
            .unwrap()
            .append(&mut journal);
        let error = writer.finish().unwrap_err().to_string();
        assert!(error.contains("sent.log: No space left"), "{error}");
    }

    #[test]
    fn a_stalled_disk_is_counted_and_does_not_block() {
        let dir = tempfile::tempdir().unwrap();
        let pipe = dir.path().join("sent.log");
        nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
        let writer = Writer::real_time().unwrap();
        let mut folder = writer.folder(dir.path(), Role::Sender).unwrap();
        let mut journal = Journal::default();
        for size in [MAX_BACKLOG + 1, 7] {
            journal.bytes("sent.log", &vec![b'x'; size]);
            folder.append(&mut journal);
        }
        folder.set_status(&Status {
            finished: true,
            ..Status::default()
        });
        let reader = thread::spawn(move || fs::read(pipe).unwrap().len());
        writer.finish().unwrap();
        assert_eq!(reader.join().unwrap(), MAX_BACKLOG + 1);
        let status = fs::read(dir.path().join("sender.json")).unwrap();
        assert_eq!(
            serde_json::from_slice::<Status>(&status)
                .unwrap()
                .unwritten_bytes,
            7
        );
    }
}
