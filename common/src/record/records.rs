//! The typed content of one file of a run, and its text format.

use std::any::Any;
use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Columns, PackedLine};
use crate::Timestamp;

/// About the size of a row, in memory or as text.
const ROW_BYTES: usize = 64;

/// A row of a CSV file, whose header is the names of the fields.
pub trait Table: Serialize + DeserializeOwned + Clone + Debug + Send + 'static {
    /// The file's name.
    const FILE: &'static str;
    /// Its first line.
    const HEADER: &'static str;

    /// The time that rows are sorted by.
    fn time(&self) -> Timestamp;

    /// Cuts its times to the precision of the file, so that memory and files give the same results.
    fn truncate_times(&mut self);

    /// Appends its line.
    fn write(&self, out: &mut Vec<u8>);
}

/// The rows of any one [`Table`].
pub trait Rows: Any + Debug + Send {
    /// How many there are.
    fn count(&self) -> usize;

    /// Appends them to `out` as CSV.
    fn encode(&self, with_header: bool, out: &mut Vec<u8>);

    /// Moves the rows of `other`, if it is the same table, to the end.
    fn append(&mut self, other: &mut dyn Rows);
}

impl<T: Table> Rows for Vec<T> {
    fn count(&self) -> usize {
        self.len()
    }

    fn encode(&self, with_header: bool, out: &mut Vec<u8>) {
        if with_header {
            out.extend_from_slice(T::HEADER.as_bytes());
            out.push(b'\n');
        }
        self.iter().for_each(|row| row.write(out));
    }

    fn append(&mut self, other: &mut dyn Rows) {
        if let Some(other) = (other as &mut dyn Any).downcast_mut::<Self>() {
            Vec::append(self, other);
        }
    }
}

/// Records for one file.
#[derive(Debug)]
pub enum Records {
    /// The lines of an RFC 8868 log.
    Log(Vec<PackedLine>),
    /// The rows of a table with fixed columns.
    Table(Box<dyn Rows>),
    /// The rows of one with columns of its own.
    Columns(Box<Columns>),
    /// Anything else, such as a bitstream or a capture.
    Bytes(Vec<u8>),
}

impl Records {
    /// The number of lines or rows, if it is made of those.
    pub fn rows(&self) -> Option<usize> {
        match self {
            Self::Log(lines) => Some(lines.len()),
            Self::Table(rows) => Some(rows.count()),
            Self::Columns(columns) => Some(columns.times.len()),
            Self::Bytes(_) => None,
        }
    }

    /// The bytes that it takes: exactly for [`Records::Bytes`], and else about.
    pub fn size(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Columns(columns) => {
                size_of::<f64>() * (columns.times.len() + columns.values.len())
            }
            _ => self.rows().unwrap_or(0) * ROW_BYTES,
        }
    }

    /// Appends it to `out` as its file has it.
    pub fn encode(&self, with_header: bool, out: &mut Vec<u8>) {
        match self {
            Self::Log(lines) => lines.iter().for_each(|line| line.unpack().write(out)),
            Self::Table(rows) => rows.encode(with_header, out),
            Self::Columns(columns) => columns.encode(with_header, out),
            Self::Bytes(bytes) => out.extend_from_slice(bytes),
        }
    }

    /// Its rows, if they are those of table `T`.
    pub fn table<T: Table>(&mut self) -> Option<&mut Vec<T>> {
        match self {
            Self::Table(rows) => (&mut **rows as &mut dyn Any).downcast_mut(),
            _ => None,
        }
    }

    /// Moves later records of the same file to the end. `later` keeps its room.
    pub(super) fn append(&mut self, later: &mut Self) {
        match (self, later) {
            (Self::Log(lines), Self::Log(more)) => lines.append(more),
            (Self::Table(rows), Self::Table(more)) => rows.append(&mut **more),
            (Self::Columns(columns), Self::Columns(more)) => columns.append(more),
            (Self::Bytes(bytes), Self::Bytes(more)) => bytes.append(more),
            _ => unreachable!("a file has one kind of record"),
        }
    }
}
