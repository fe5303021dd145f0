//! A table of numbers whose columns are known only at run time.

use super::digits;
use crate::Timestamp;

/// The rows of such a table. NaN is an empty cell.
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
    value.abs() >= 1e4 && value.is_finite() || value as i64 as f64 == value
}

/// `value` to the precision of the file, unless its cell is empty.
fn stored(value: f64) -> Option<f64> {
    match is_whole(value) {
        true => Some(value.round() as i64 as f64),
        false => value.is_finite().then(|| (value * 1e6).round() / 1e6),
    }
}

impl Columns {
    pub(super) fn new<'a>(names: impl Iterator<Item = &'a str>) -> Self {
        Self {
            names: names.map(str::to_owned).collect(),
            ..Self::default()
        }
    }

    fn rows(&self) -> impl Iterator<Item = (Timestamp, &[f64])> {
        let values = self.values.chunks(self.names.len().max(1));
        self.times.iter().copied().zip(values)
    }

    /// The cells of column number `column` that are not empty, as a file would give them.
    pub fn samples(&self, column: usize) -> Vec<(Timestamp, f64)> {
        let mut samples = Vec::with_capacity(self.times.len());
        samples.extend(
            self.rows()
                .filter_map(|(time, row)| Some((time, stored(*row.get(column)?)?))),
        );
        samples
    }

    /// Moves the rows of `later` to the end. Of its columns, only those that this table has are kept.
    pub(super) fn append(&mut self, later: &mut Self) {
        if self.names.len() == later.names.len() {
            self.values.append(&mut later.values);
        } else {
            let place = |name| later.names.iter().position(|other| other == name);
            let places = Vec::from_iter(self.names.iter().map(place));
            for (_, row) in later.rows() {
                self.values.extend(
                    places
                        .iter()
                        .map(|place| place.map_or(f64::NAN, |at| row[at])),
                );
            }
            later.values.clear();
        }
        self.times.append(&mut later.times);
    }

    pub(super) fn encode(&self, with_header: bool, out: &mut Vec<u8>) {
        if with_header {
            let names = self.names.iter().map(String::as_str);
            // Writing to memory cannot fail.
            let _ = csv::Writer::from_writer(&mut *out)
                .write_record(["time_s"].into_iter().chain(names));
        }
        for (time, row) in self.rows() {
            digits::decimal(time.micros().max(0) as u64, 6, out);
            for &value in row {
                out.push(b',');
                if is_whole(value) {
                    digits::signed(value.round() as i64, out);
                } else if value.is_finite() {
                    out.extend((value < 0.0).then_some(b'-'));
                    digits::decimal((value.abs() * 1e6).round() as u64, 0, out);
                }
            }
            out.push(b'\n');
        }
    }
}
