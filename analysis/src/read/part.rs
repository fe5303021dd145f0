//! The records of one part of the testbed: from memory, or from files that are held to its own count of what it wrote.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rtpbed_common::record::{
    CONTROLLER_CSV, PartRecords, RECEIVED_LOG, Records, Role, SENT_LOG, Status, Table,
};
use rtpbed_common::{InputError, Timestamp, text};

use super::table::{self, Column};
use super::{Hints, Log};

/// Reads a part's records, and remembers how many rows each file had.
#[derive(Debug)]
pub(crate) struct PartReader {
    folder: PathBuf,
    /// Its records, if they never went to files.
    memory: Option<PartRecords>,
    pub(crate) status: Option<Status>,
    pub(crate) warnings: Vec<String>,
    found: BTreeMap<String, u64>,
}

/// The file `name` in `folder`, plain or gzipped, if it is there.
pub(crate) fn locate(folder: &Path, name: &str) -> Option<PathBuf> {
    let paths = [folder.join(name), folder.join(format!("{name}.gz"))];
    paths.into_iter().find(|path| path.exists())
}

/// Sorts by time. Records nearly always are in order, and a sort would first allocate.
fn put_in_order<T>(rows: &mut [T], time: impl Fn(&T) -> Timestamp) {
    if !rows.is_sorted_by_key(&time) {
        rows.sort_by_key(time);
    }
}

impl PartReader {
    pub(crate) fn open(folder: &Path, role: Role) -> Result<Self, InputError> {
        Ok(Self {
            folder: folder.to_owned(),
            memory: None,
            status: table::json(&folder.join(role.status_file()))?,
            warnings: Vec::new(),
            found: BTreeMap::new(),
        })
    }

    /// A reader of `records`. `name` stands for their folder in messages.
    pub(crate) fn of_memory(name: &Path, mut records: PartRecords) -> Self {
        Self {
            folder: name.to_owned(),
            status: records.status.take(),
            memory: Some(records),
            warnings: Vec::new(),
            found: BTreeMap::new(),
        }
    }

    /// Where its file `name` is, or would be.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// The rows that the part wrote to `name`, if its last line may lack an ending and yet be whole.
    ///
    /// Some spreadsheets end a file so. In one that still has our own line endings, it shows a cut.
    fn rows_if_saved_again(&self, name: &str) -> Option<u64> {
        let status = self.status.as_ref().filter(|status| status.finished)?;
        let mut file = text::open(&locate(&self.folder, name)?).ok()?;
        let is_saved_again = file.fill_buf().ok()?.contains(&b'\r');
        status
            .files
            .rows
            .get(name)
            .copied()
            .filter(|_| is_saved_again)
    }

    /// The packet log `name`, if it is there.
    pub(crate) fn log(&mut self, name: &str) -> Result<Option<Log>, InputError> {
        if let Some(memory) = &mut self.memory {
            let Some(Records::Log(lines)) = memory.take(name) else {
                return Ok(None);
            };
            let mut log = Log::of_lines(&self.path(name), lines)?;
            self.warnings.append(&mut log.warnings);
            return Ok(Some(log));
        }
        let Some(path) = locate(&self.folder, name) else {
            return Ok(None);
        };
        let hints = Hints {
            ours: self.status.is_some(),
            rows: self.rows_if_saved_again(name),
            ..Hints::default()
        };
        let mut log = Log::read(&path, hints)?;
        self.warnings.append(&mut log.warnings);
        let packets = log.streams.iter().map(|stream| stream.packets.len() as u64);
        self.found.insert(name.into(), packets.sum());
        Ok(Some(log))
    }

    /// The rows of table `T`, in order of time. A missing file has none.
    pub(crate) fn rows<T: Table>(&mut self) -> Result<Vec<T>, InputError> {
        if let Some(memory) = &mut self.memory {
            let rows = memory
                .take(T::FILE)
                .and_then(|mut records| records.table().map(std::mem::take));
            let mut rows: Vec<T> = rows.unwrap_or_default();
            put_in_order(&mut rows, T::time);
            return Ok(rows);
        }
        let Some(path) = locate(&self.folder, T::FILE) else {
            return Ok(Vec::new());
        };
        let rows = table::rows(&path, self.rows_if_saved_again(T::FILE), &mut self.warnings)?;
        self.found.insert(T::FILE.into(), rows.len() as u64);
        Ok(rows)
    }

    /// The columns of `controller.csv`.
    pub(crate) fn controller(&mut self) -> Result<Vec<Column>, InputError> {
        if let Some(memory) = &mut self.memory {
            let Some(Records::Columns(columns)) = memory.take(CONTROLLER_CSV) else {
                return Ok(Vec::new());
            };
            let column = |(at, name): (usize, &String)| {
                let mut samples = columns.samples(at);
                put_in_order(&mut samples, |(time, _)| *time);
                let name = name.clone();
                Column { name, samples }
            };
            return Ok(columns.names.iter().enumerate().map(column).collect());
        }
        let Some(path) = locate(&self.folder, CONTROLLER_CSV) else {
            return Ok(Vec::new());
        };
        let written = self.rows_if_saved_again(CONTROLLER_CSV);
        let (columns, rows) = table::controller(&path, written, &mut self.warnings)?;
        self.found.insert(CONTROLLER_CSV.into(), rows);
        Ok(columns)
    }

    /// Whether any of its tables has been read.
    pub(crate) fn has_tables(&self) -> bool {
        self.found.keys().any(|name| name.ends_with(".csv"))
    }

    /// Each file that is not as the part wrote it, with what is wrong. Files that were not read yet are counted here.
    pub(crate) fn damage(&mut self) -> Result<Vec<InputError>, InputError> {
        let Some(Status {
            files, finished, ..
        }) = self.status.clone()
        else {
            return Ok(Vec::new());
        };
        let mut damage = Vec::new();
        let rows = files
            .rows
            .iter()
            .map(|(name, count)| (name, *count, "rows"));
        let bytes = files
            .bytes
            .iter()
            .map(|(name, size)| (name, *size, "bytes"));
        // A status file comes from outside, so a name in it must not lead out of the folder.
        let is_plain = |name: &String| Path::new(name).file_name() == Some(name.as_ref());
        for (name, written, unit) in rows.chain(bytes).filter(|(name, ..)| is_plain(name)) {
            let Some(path) = locate(&self.folder, name) else {
                let cause = format!("the file is missing; {written} {unit} were written to it");
                damage.extend(
                    (written > 0).then(|| InputError::file(&self.folder.join(name), cause)),
                );
                continue;
            };
            let (found, is_exact) = match unit {
                "rows" => (self.count(name, &path)?, finished),
                // Compression changes a size, and so does an editor that saves a JSON file again.
                _ if !path.ends_with(name) || name.ends_with(".json") => continue,
                _ => (path.metadata().map_or(0, |file| file.len()), false),
            };
            if found < written || is_exact && found > written {
                let cause = format!("it has {found} {unit}, but {written} were written to it");
                damage.push(InputError::file(&path, cause));
            }
        }
        Ok(damage)
    }

    fn count(&mut self, name: &str, path: &Path) -> Result<u64, InputError> {
        if !self.found.contains_key(name) {
            if ![SENT_LOG, RECEIVED_LOG].contains(&name) {
                return table::count(path, self.rows_if_saved_again(name), &mut self.warnings);
            }
            self.log(name)?;
        }
        Ok(self.found.get(name).copied().unwrap_or(0))
    }
}
