//! The CSV and JSON files of a run.

use std::path::Path;

use rtpbed_common::record::{CONTROLLER_CSV, FORMAT, Table};
use rtpbed_common::text::{self, Lines};
use rtpbed_common::{DataSize, InputError, Timestamp};
use serde::de::DeserializeOwned;

use super::{log, widen};
use crate::window::Window;

const MAX_JSON: DataSize = DataSize::from_bytes(64 << 20);

/// Reads a JSON file that has a `format`, if the file exists.
pub(crate) fn json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, InputError> {
    if !path.exists() {
        return Ok(None);
    }
    let text = text::read(path, MAX_JSON)?;
    let fault = |error: serde_json::Error| InputError::line(path, error.line(), error);
    let any: serde_json::Value = serde_json::from_str(&text).map_err(fault)?;
    match any["format"].as_u64() {
        Some(format) if format > FORMAT.into() => Err(InputError::file(
            path,
            format!("format {format} is from a later rtpbed; this one reads format {FORMAT}"),
        )),
        _ => serde_json::from_str(&text).map(Some).map_err(fault),
    }
}

/// Gives `row` the header and each row of a CSV file, with the row's time. A missing file has none.
fn each_row(
    path: &Path,
    warnings: &mut Vec<String>,
    mut row: impl FnMut(Timestamp, &csv::StringRecord, &csv::StringRecord) -> Result<(), String>,
) -> Result<(), InputError> {
    if !path.exists() {
        return Ok(());
    }
    let mut lines = Lines::open(path)?;
    let mut text = String::new();
    while let Some(line) = lines.next_line()? {
        if line.ended {
            text.extend([&line.text, "\n"]);
        } else {
            let warning = line.error("the last line is cut short, and was dropped");
            warnings.push(warning.to_string());
        }
    }
    let line_of = |at: Option<&csv::Position>| at.map_or(1, |at| at.line() as usize);
    let fault = |error: csv::Error| match error.kind() {
        csv::ErrorKind::UnequalLengths {
            expected_len, len, ..
        } => {
            let cause = format!("expected {expected_len} fields, but found {len}");
            InputError::line(path, line_of(error.position()), cause)
        }
        _ => InputError::line(path, line_of(error.position()), error),
    };
    let mut reader = csv::Reader::from_reader(text.as_bytes());
    let header = reader.headers().map_err(fault)?.clone();
    let mut record = csv::StringRecord::new();
    let mut span = None;
    while reader.read_record(&mut record).map_err(fault)? {
        let read = log::time(record.get(0).unwrap_or_default()).and_then(|time| {
            widen(span.get_or_insert(Window::new(time, time)), time)?;
            row(time, &header, &record)
        });
        read.map_err(|cause| InputError::line(path, line_of(record.position()), cause))?;
    }
    Ok(())
}

/// The rows of table `T` in `folder`, in order of time.
pub(crate) fn rows<T: Table>(
    folder: &Path,
    warnings: &mut Vec<String>,
) -> Result<Vec<T>, InputError> {
    let mut rows = Vec::new();
    each_row(&folder.join(T::FILE), warnings, |time, header, record| {
        let row = record.deserialize(Some(header));
        let row = row.map_err(|error| match error.kind() {
            csv::ErrorKind::Deserialize { err, .. } => err.to_string(),
            _ => error.to_string(),
        })?;
        rows.push((time, row));
        Ok(())
    })?;
    rows.sort_by_key(|(time, _)| *time);
    Ok(rows.into_iter().map(|(_, row)| row).collect())
}

/// One column of a controller's state. Empty cells are left out.
#[derive(Debug, Clone)]
pub(crate) struct Column {
    pub(crate) name: String,
    pub(crate) samples: Vec<(Timestamp, f64)>,
}

/// The columns of `controller.csv` in `folder`.
pub(crate) fn controller(
    folder: &Path,
    warnings: &mut Vec<String>,
) -> Result<Vec<Column>, InputError> {
    let mut columns: Vec<Column> = Vec::new();
    let path = folder.join(CONTROLLER_CSV);
    each_row(&path, warnings, |time, header, record| {
        if columns.is_empty() {
            columns.extend(header.iter().skip(1).map(|name| Column {
                name: name.to_owned(),
                samples: Vec::new(),
            }));
        }
        let cells = columns.iter_mut().zip(record.iter().skip(1));
        for (column, cell) in cells.filter(|(_, cell)| !cell.is_empty()) {
            let value = cell.parse().ok().filter(|value: &f64| value.is_finite());
            let value = value.ok_or_else(|| format!("`{cell}` is not a number"))?;
            column.samples.push((time, value));
        }
        Ok(())
    })?;
    for column in &mut columns {
        column.samples.sort_by_key(|(time, _)| *time);
    }
    Ok(columns)
}
