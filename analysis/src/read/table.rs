//! The CSV and JSON files of a run.

use std::path::Path;

use csv::StringRecord;
use rtpbed_common::record::{CONTROLLER_CSV, CONTROLLER_METRICS, FORMAT, Table};
use rtpbed_common::text::{self, Lines, MAX_LINE};
use rtpbed_common::{DataSize, InputError, Timestamp};
use serde::de::DeserializeOwned;

use super::limits::{Tally, check_density, widen};
use super::{UNENDED, fields};
use crate::window::Window;

const MAX_JSON: DataSize = DataSize::from_bytes(64 << 20);
const TIME: &str = "time_s";

/// Reads a JSON file that has a `format`, if the file exists.
pub(crate) fn json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, InputError> {
    if !path.exists() {
        return Ok(None);
    }
    let text = text::read(path, MAX_JSON)?;
    let any: serde_json::Value = text::parse_json(&text, path)?;
    match any["format"].as_u64() {
        Some(format) if format > FORMAT.into() => Err(InputError::file(
            path,
            format!("format {format} is from a later rtpbed; this one reads format {FORMAT}"),
        )),
        _ => text::parse_json(&text, path).map(Some),
    }
}

/// The first line of a table. A spreadsheet may have changed its separator, and its names' case and order.
struct Header {
    names: StringRecord,
    separator: char,
    /// The place of the column of times.
    time: usize,
    /// Whether a time so far has had a decimal comma.
    decimal_comma: bool,
}

impl Header {
    fn parse(text: &str, own_names: bool) -> Result<Self, String> {
        let separator = text.chars().find(|c| matches!(c, ',' | ';' | '\t'));
        let (separator, mut names) = (separator.unwrap_or(','), StringRecord::new());
        split(text, separator, &mut names)?;
        // A plug-in names the columns of its state as it likes.
        let has = |name: &str| names.iter().any(|other| other == name);
        let plain = |name: &str| name.to_lowercase().replace(' ', "_");
        let is_state = own_names && has(TIME);
        let missing = Vec::from_iter(CONTROLLER_METRICS.into_iter().filter(|name| !has(name)));
        let as_written = |name: &str| is_state && !missing.contains(&plain(name).as_str());
        let names = StringRecord::from_iter(names.iter().map(|name| match as_written(name) {
            true => name.to_owned(),
            false => plain(name),
        }));
        let time = names.iter().position(|name| name == TIME);
        Ok(Self {
            time: time.ok_or(format!("expected a header that has the column `{TIME}`"))?,
            names,
            separator,
            decimal_comma: false,
        })
    }

    /// Puts the cells of a row in `cells`, and gives its time.
    fn read(&mut self, text: &str, cells: &mut StringRecord) -> Result<Timestamp, String> {
        split(text, self.separator, cells)?;
        let (expected, found) = (self.names.len(), cells.len());
        if found != expected {
            return Err(format!("expected {expected} fields, but found {found}"));
        }
        let time = fields::time(&cells[self.time])?;
        let has = |mark| cells[self.time].contains(mark);
        self.decimal_comma |= has(',');
        if has(',') || self.separator != ',' && !has('.') {
            let thousands = if self.decimal_comma { '.' } else { ',' };
            for cell in &*cells {
                fields::refuse_thousands(cell, thousands)?;
            }
            let with_point = |cell: &str| match cell.contains(' ') {
                true => cell.to_owned(),
                false => cell.replace(',', "."),
            };
            *cells = cells.iter().map(with_point).collect();
        }
        Ok(time)
    }
}

fn split(text: &str, separator: char, cells: &mut StringRecord) -> Result<(), String> {
    cells.clear();
    if !text.contains('"') {
        cells.extend(text.split(separator).map(str::trim));
        return Ok(());
    }
    let mut form = csv::ReaderBuilder::new();
    form.has_headers(false)
        .delimiter(separator as u8)
        .trim(csv::Trim::All);
    let read = form.from_reader(text.as_bytes()).read_record(cells);
    read.map(drop).map_err(|error| error.to_string())
}

/// Gives `row` the header and each row of a CSV file, with the row's time, and counts the rows.
///
/// `written` is how many it had when it was written, if that is known.
fn each_row(
    path: &Path,
    written: Option<u64>,
    warnings: &mut Vec<String>,
    mut row: impl FnMut(Timestamp, &Header, &StringRecord) -> Result<(), String>,
) -> Result<u64, InputError> {
    let (mut lines, mut tally) = (Lines::open(path)?, Tally::default());
    let (mut header, mut cells, mut span) = (None, StringRecord::new(), None);
    let mut take = |text: &str, tally: &mut Tally| {
        tally.step()?;
        if fields::content(text).is_none() {
            return Ok(());
        }
        let Some(header) = &mut header else {
            let is_controller = path
                .to_string_lossy()
                .trim_end_matches(".gz")
                .ends_with(CONTROLLER_CSV);
            return Header::parse(text, is_controller).map(|parsed| header = Some(parsed));
        };
        let time = header.read(text, &mut cells)?;
        let span = span.get_or_insert(Window::new(time, time));
        widen(span, time)?;
        tally.record()?;
        check_density(*span, tally.records)?;
        row(time, header, &cells)
    };
    // The row so far, and its first line. A cell in quotes may hold line breaks.
    let (mut text, mut first, mut in_quotes) = (String::new(), 1, false);
    let unclosed = |first| InputError::line(path, first, "a quote is not closed");
    while let Some(line) = lines.next_line()? {
        if !line.ended && (in_quotes || fields::content(&line.text).is_some()) {
            if written != Some(tally.records as u64 + 1) {
                let warning = line.error("the last line is cut short, and was dropped");
                warnings.push(warning.to_string());
                return Ok(tally.records as u64);
            }
            warnings.push(line.error(UNENDED).to_string());
        }
        text += &line.text;
        let is_comment = !in_quotes && fields::content(&text).is_none();
        in_quotes ^= !is_comment && line.text.matches('"').count() % 2 == 1;
        match in_quotes {
            true if text.len() > MAX_LINE => return Err(unclosed(first)),
            true => text.push('\n'),
            false => {
                take(&text, &mut tally).map_err(|cause| InputError::line(path, first, cause))?;
                text.clear();
                first = line.number + 1;
            }
        }
    }
    if in_quotes {
        return Err(unclosed(first));
    }
    if tally.records == 0 {
        warnings.push(InputError::file(path, "the table has no rows").to_string());
    }
    Ok(tally.records as u64)
}

/// The number of rows in a table.
pub(super) fn count(
    path: &Path,
    written: Option<u64>,
    warnings: &mut Vec<String>,
) -> Result<u64, InputError> {
    each_row(path, written, warnings, |_, _, _| Ok(()))
}

/// The rows of a table, in order of time.
pub(super) fn rows<T: Table>(
    path: &Path,
    written: Option<u64>,
    warnings: &mut Vec<String>,
) -> Result<Vec<T>, InputError> {
    let mut rows = Vec::new();
    each_row(path, written, warnings, |time, header, record| {
        let row = record.deserialize(Some(&header.names));
        let row = row.map_err(|error| match error.kind() {
            csv::ErrorKind::Deserialize { err, .. } => {
                let cell = |at| Some((header.names.get(at)?, record.get(at)?));
                match err.field().and_then(|at| cell(at as usize)) {
                    Some((name, cell)) => format!("{name}: `{cell}`: {}", err.kind()),
                    None => err.to_string(),
                }
            }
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

/// The columns of a `controller.csv`, and the number of its rows.
pub(super) fn controller(
    path: &Path,
    written: Option<u64>,
    warnings: &mut Vec<String>,
) -> Result<(Vec<Column>, u64), InputError> {
    let mut columns: Vec<Column> = Vec::new();
    let rows = each_row(path, written, warnings, |time, header, record| {
        if columns.is_empty() {
            columns.extend(header.names.iter().map(|name| Column {
                name: name.to_owned(),
                samples: Vec::new(),
            }));
            columns.remove(header.time);
        }
        let cells = record.iter().enumerate();
        let cells = cells.filter_map(|(at, cell)| (at != header.time).then_some(cell));
        for (column, cell) in columns
            .iter_mut()
            .zip(cells)
            .filter(|(_, cell)| !cell.is_empty())
        {
            let value = cell.parse().ok().filter(|value: &f64| value.is_finite());
            let value = value.ok_or_else(|| format!("`{cell}` is not a number"))?;
            column.samples.push((time, value));
        }
        Ok(())
    })?;
    for column in &mut columns {
        column.samples.sort_by_key(|(time, _)| *time);
    }
    Ok((columns, rows))
}
