//! A figure as data, from which the page's chart, the SVG and the CSV are all made.

use std::io;

use serde::{Serialize, Serializer};

use super::pen::Pen;
use crate::stats::quantiles;

/// A capacity that is this many times the usual rate would press the flows against the axis.
const DWARFING_CAPACITY: f64 = 3.0;
/// The usual rate is this quantile, not the maximum, since a queue that empties after an outage arrives at the capacity.
const USUAL: f64 = 0.98;
/// The same factor for a check's bound, which is worth more room.
const DWARFING_BOUND: f64 = 20.0;

/// The parts of the report, in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Section {
    Rates,
    Delay,
    Queue,
    Loss,
    Frames,
    /// Its figures have their places among its pictures.
    Quality,
    Controller,
    Fairness,
    Traffic,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Shape {
    Line,
    /// A value that holds until the next.
    Steps,
    Points,
    Bars,
}

/// One value for each of a figure's `x`. NaN is a gap.
///
/// Gaps at either end are not stored, so that many short flows in a long run take little memory.
#[derive(Debug)]
pub(super) struct Values {
    length: usize,
    first: usize,
    stored: Vec<f64>,
}

impl From<Vec<f64>> for Values {
    fn from(all: Vec<f64>) -> Self {
        let end = all
            .iter()
            .rposition(|value| value.is_finite())
            .map_or(0, |last| last + 1);
        let first = all.iter().position(|value| value.is_finite()).unwrap_or(0);
        Self {
            length: all.len(),
            first,
            stored: all[first..end].to_vec(),
        }
    }
}

impl Values {
    /// Whether all are gaps.
    pub(super) fn is_empty(&self) -> bool {
        self.stored.is_empty()
    }

    pub(super) fn at(&self, place: usize) -> f64 {
        let stored = self.stored.get(place.wrapping_sub(self.first));
        stored.copied().unwrap_or(f64::NAN)
    }

    fn max(&self) -> f64 {
        self.stored
            .iter()
            .copied()
            .filter(|value| value.is_finite())
            .fold(f64::NEG_INFINITY, f64::max)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = f64> + Clone {
        (0..self.length).map(|place| self.at(place))
    }
}

#[derive(Debug, Serialize)]
pub(super) struct Series {
    pub(super) label: String,
    #[serde(serialize_with = "short")]
    pub(super) values: Values,
    pub(super) shape: Shape,
    #[serde(flatten)]
    pub(super) pen: Pen,
}

/// A check as a chart shows it.
#[derive(Debug, Serialize)]
pub(super) struct CheckMark {
    /// Its place among the run's checks, from 1.
    pub(super) number: usize,
    pub(super) label: String,
    pub(super) colour: &'static str,
    /// The line, from the top, on which its label stands.
    pub(super) row: usize,
    pub(super) from_s: f64,
    pub(super) to_s: f64,
    /// In the chart's unit.
    pub(super) bounds: Vec<f64>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Figure {
    /// Its name in file names.
    pub(super) id: String,
    #[serde(skip)]
    pub(super) section: Section,
    pub(super) title: String,
    pub(super) x_label: &'static str,
    pub(super) y_label: String,
    /// Whether `x` is the run's time, which all such figures share.
    pub(super) timed: bool,
    pub(super) x: Vec<f64>,
    pub(super) series: Vec<Series>,
    /// The maximum value that the scale takes in, if some are off it.
    pub(super) ceiling: Option<f64>,
    /// In a scatter plot, the name of the dot at each `x`.
    pub(super) names: Vec<String>,
    pub(super) checks: Vec<CheckMark>,
    /// The lines under the chart.
    #[serde(skip)]
    pub(super) notes: Vec<String>,
}

/// `name` as a figure's `id`.
pub(super) fn file_id(name: &str) -> String {
    name.replace(|c: char| !c.is_ascii_alphanumeric(), "-")
}

/// The label of the axis that figures share.
pub(super) const TIME: &str = "time (s)";

impl Figure {
    pub(super) fn new(
        (section, id, title): (Section, &str, &str),
        (x_label, x): (&'static str, Vec<f64>),
        y_label: &str,
    ) -> Self {
        Self {
            id: file_id(id),
            section,
            title: title.into(),
            x_label,
            y_label: y_label.into(),
            timed: x_label == TIME,
            x: x.into_iter().map(crate::stats::tidy).collect(),
            series: Vec::new(),
            ceiling: None,
            names: Vec::new(),
            checks: Vec::new(),
            notes: Vec::new(),
        }
    }

    /// Adds a series, unless it has no value.
    pub(super) fn draw(
        &mut self,
        label: impl Into<String>,
        pen: Pen,
        shape: Shape,
        values: impl Into<Values>,
    ) {
        let values = values.into();
        if !values.is_empty() {
            self.series.push(Series {
                label: label.into(),
                values,
                shape,
                pen,
            });
        }
    }

    /// The same with the pen of run number `number`.
    pub(super) fn add(
        &mut self,
        label: impl Into<String>,
        number: usize,
        shape: Shape,
        values: impl Into<Values>,
    ) {
        self.draw(label, Pen::numbered(number), shape, values);
    }

    /// Adds a broad pale line, such as a capacity, for the others to be held against.
    pub(super) fn reference(&mut self, label: impl Into<String>, values: Vec<f64>) {
        self.draw(
            label,
            Pen::reference(self.series.len()),
            Shape::Steps,
            values,
        );
    }

    /// The values above zero of each series that is no reference.
    fn data(&self) -> impl Iterator<Item = impl Iterator<Item = f64>> {
        let series = self
            .series
            .iter()
            .filter(|series| series.shape != Shape::Steps);
        series.map(|series| series.values.iter().filter(|value| *value > 0.0))
    }

    /// Lets the scale follow the data where a reference dwarfs it, and says what is then off the scale.
    pub(super) fn follow_data(&mut self) {
        let usual = self
            .data()
            .filter_map(|values| quantiles(&mut Vec::from_iter(values), &[USUAL]).pop());
        let limit = DWARFING_CAPACITY * usual.reduce(f64::max).unwrap_or(f64::INFINITY);
        let dwarfs = |series: &Series| series.shape == Shape::Steps && series.values.max() > limit;
        if !self.series.iter().any(dwarfs) {
            return;
        }
        let ceiling = self
            .data()
            .flatten()
            .filter(|value| *value <= limit)
            .fold(0.0, f64::max);
        let above = self
            .series
            .iter()
            .filter(|series| series.values.max() > ceiling);
        let above = above.map(|series| {
            format!(
                "{}, up to {:.0} {}",
                series.label,
                series.values.max(),
                self.y_label
            )
        });
        self.notes.push(format!(
            "Off the scale: {}.",
            Vec::from_iter(above).join("; ")
        ));
        self.ceiling = Some(ceiling);
    }

    /// Whether the scale can take in `bound` and still show the data.
    pub(super) fn has_room_for(&self, bound: f64) -> bool {
        let limit = match self.ceiling {
            Some(ceiling) => Some(DWARFING_CAPACITY * ceiling),
            None => self
                .data()
                .flatten()
                .reduce(f64::max)
                .map(|peak| DWARFING_BOUND * peak),
        };
        limit.is_none_or(|limit| bound.abs() <= limit)
    }

    /// Whether it shows anything but references.
    pub(super) fn has_data(&self) -> bool {
        self.series
            .iter()
            .any(|series| series.shape != Shape::Steps)
    }

    /// A header row with units, then a row for each `x`.
    pub(super) fn write_csv(&self, out: impl io::Write) -> io::Result<()> {
        let mut out = csv::Writer::from_writer(out);
        out.write_record(self.header())?;
        for (at, x) in self.x.iter().enumerate() {
            let values = self.series.iter().map(|series| series.values.at(at));
            let cell = |value: f64| match value.is_finite() {
                true => crate::stats::tidy(value).to_string(),
                false => String::new(),
            };
            let name = self.names.get(at).map(|name| as_text(name));
            out.write_record([*x].into_iter().chain(values).map(cell).chain(name))?;
        }
        out.flush()
    }

    /// The names of the CSV's columns.
    pub(super) fn header(&self) -> Vec<String> {
        let name = |series: &Series| as_text(&format!("{} ({})", series.label, self.y_label));
        let names = self.series.iter().map(name);
        let dots = (!self.names.is_empty()).then(|| "name".to_owned());
        [self.x_label.to_owned()]
            .into_iter()
            .chain(names)
            .chain(dots)
            .collect()
    }
}

/// `name` as a cell of a CSV file. One that a spreadsheet would run as a formula gets a `'` first.
pub(super) fn as_text(name: &str) -> String {
    let is_formula = name.trim_start().starts_with(['=', '+', '-', '@']);
    super::printable(&format!("{}{name}", if is_formula { "'" } else { "" }))
}

/// Writes six significant digits, which keeps a page small, and `null` for a gap.
fn short<S: Serializer>(values: &Values, out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(values.iter().map(|value| {
        let scale = 10f64.powi((5.0 - value.abs().log10().floor()).clamp(0.0, 9.0) as i32);
        (value * scale).round() / scale
    }))
}
