//! The typed content of one file of a run, and its text format.

use std::any::Any;
use std::fmt::Debug;
use std::io::Write;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::LogLine;
use crate::Timestamp;

/// About the size of a row, in memory or as text.
const ROW_BYTES: usize = 64;

/// A row of a CSV file, whose header is the names of the fields.
pub trait Table: Serialize + DeserializeOwned + Clone + Debug + Send + 'static {
    /// The file's name.
    const FILE: &'static str;

    /// The time that rows are sorted by.
    fn time(&self) -> Timestamp;

    /// Cuts its times to the precision of the file, so that memory and files give the same results.
    fn truncate_times(&mut self);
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
        let mut writer = csv::WriterBuilder::new()
            .has_headers(with_header)
            .from_writer(out);
        for row in self {
            writer
                .serialize(row)
                .expect("a table is a flat struct, and writing to memory cannot fail");
        }
    }

    fn append(&mut self, other: &mut dyn Rows) {
        if let Some(other) = (other as &mut dyn Any).downcast_mut::<Self>() {
            Vec::append(self, other);
        }
    }
}

/// A table of numbers whose columns are known only at run time. NaN is an empty cell.
#[derive(Debug, Default)]
pub struct Columns {
    /// The columns after `time_s`.
    pub names: Vec<String>,
    pub(super) times: Vec<Timestamp>,
    /// Row after row.
    pub(super) values: Vec<f64>,
}

/// Whether a value is stored without decimals, which say nothing about a large one.
fn is_whole(value: f64) -> bool {
    value.abs() >= 1e4 && value.abs() < 1e18 || value.fract() == 0.0
}

/// `value` to the precision of the file, unless its cell is empty.
fn stored(value: f64) -> Option<f64> {
    match is_whole(value) {
        true => Some(value.round() as i64 as f64),
        false => value.is_finite().then(|| (value * 1e6).round() / 1e6),
    }
}

impl Columns {
    /// The cells of column number `column` that are not empty, as a file would give them.
    pub fn samples(&self, column: usize) -> impl Iterator<Item = (Timestamp, f64)> {
        let values = self
            .values
            .iter()
            .skip(column)
            .step_by(self.names.len().max(1));
        self.times
            .iter()
            .zip(values)
            .filter_map(|(time, value)| Some((*time, stored(*value)?)))
    }

    fn encode(&self, with_header: bool, out: &mut Vec<u8>) {
        // Writing to memory cannot fail.
        if with_header {
            let names = self.names.iter().map(String::as_str);
            let _ = csv::Writer::from_writer(&mut *out)
                .write_record(["time_s"].into_iter().chain(names));
        }
        for (time, row) in self
            .times
            .iter()
            .zip(self.values.chunks(self.names.len().max(1)))
        {
            let _ = write!(out, "{time}");
            for &value in row {
                out.push(b',');
                if is_whole(value) {
                    out.extend_from_slice(
                        itoa::Buffer::new().format(value.round() as i64).as_bytes(),
                    );
                } else if let Some(value) = stored(value) {
                    let _ = write!(out, "{value}");
                }
            }
            out.push(b'\n');
        }
    }
}

/// Records for one file.
#[derive(Debug)]
pub enum Records {
    /// The lines of an RFC 8868 log.
    Log(Vec<LogLine>),
    /// The rows of a table with fixed columns.
    Table(Box<dyn Rows>),
    /// The rows of one with columns of its own.
    Columns(Columns),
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
            Self::Log(lines) => lines.iter().for_each(|line| line.write(out)),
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

    /// Adds later records of the same file.
    pub(super) fn append(&mut self, later: Self) {
        match (self, later) {
            (Self::Log(lines), Self::Log(mut more)) => lines.append(&mut more),
            (Self::Table(rows), Self::Table(mut more)) => rows.append(&mut *more),
            (Self::Columns(columns), Self::Columns(mut more)) => {
                columns.times.append(&mut more.times);
                columns.values.append(&mut more.values);
            }
            (Self::Bytes(bytes), Self::Bytes(mut more)) => bytes.append(&mut more),
            _ => unreachable!("a file has one kind of record"),
        }
    }
}
