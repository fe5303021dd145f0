//! A figure as data, from which the page's chart, the SVG and the CSV are all made.

use std::io;

use serde::{Serialize, Serializer};

/// Okabe and Ito's colours, which people with any colour vision tell apart, dark and light in turn.
const COLOURS: [&str; 8] = [
    "#0060a0", "#e69f00", "#007a5a", "#cc79a7", "#000000", "#56b4e9", "#b04a00", "#8a8a8a",
];
/// Each line of a figure has its own dashes too, so that it reads in greyscale.
const DASHES: [&[u8]; 8] = [
    &[],
    &[7, 3],
    &[2, 2],
    &[9, 3, 2, 3],
    &[4, 4],
    &[13, 4],
    &[7, 2, 2, 2, 2, 2],
    &[1, 4],
];
/// The most flows that have a line each.
pub(super) const MAX_LINES: usize = COLOURS.len();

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
    pub(super) colour: &'static str,
    pub(super) dash: &'static [u8],
    pub(super) width: f64,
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
            id: id.replace(|c: char| !c.is_ascii_alphanumeric(), "-"),
            section,
            title: title.into(),
            x_label,
            y_label: y_label.into(),
            timed: x_label == TIME,
            x: x.into_iter().map(crate::stats::tidy).collect(),
            series: Vec::new(),
        }
    }

    /// Adds a series in colour number `colour`, unless it has no value.
    pub(super) fn add(
        &mut self,
        label: impl Into<String>,
        colour: usize,
        shape: Shape,
        values: impl Into<Values>,
    ) {
        let values = values.into();
        let lines = self.series.iter();
        let lines = lines.filter(|s| s.shape == Shape::Line).count();
        if !values.is_empty() {
            self.series.push(Series {
                label: label.into(),
                values,
                shape,
                colour: COLOURS[colour % COLOURS.len()],
                dash: match shape {
                    Shape::Line => DASHES[lines % DASHES.len()],
                    _ => &[],
                },
                width: 1.4,
            });
        }
    }

    /// Adds a broad pale line, such as a capacity, for the others to be held against.
    pub(super) fn reference(&mut self, label: impl Into<String>, values: Vec<f64>) {
        let before = self.series.len();
        self.add(label, 0, Shape::Steps, values);
        if let Some(series) = self.series.get_mut(before) {
            (series.colour, series.width) = ("#b9b9b9", 3.5);
            series.dash = DASHES[before % DASHES.len()];
        }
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
            out.write_record([*x].into_iter().chain(values).map(cell))?;
        }
        out.flush()
    }

    /// The names of the CSV's columns. One that a spreadsheet would run as a formula gets a `'` first.
    pub(super) fn header(&self) -> Vec<String> {
        let name = |series: &Series| {
            let formula = series.label.trim_start().starts_with(['=', '+', '-', '@']);
            let guard = if formula { "'" } else { "" };
            super::printable(&format!("{guard}{} ({})", series.label, self.y_label))
        };
        let names = self.series.iter().map(name);
        [self.x_label.to_owned()].into_iter().chain(names).collect()
    }
}

/// Writes six significant digits, which keeps a page small, and `null` for a gap.
fn short<S: Serializer>(values: &Values, out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(values.iter().map(|value| {
        let scale = 10f64.powi((5.0 - value.abs().log10().floor()).clamp(0.0, 9.0) as i32);
        (value * scale).round() / scale
    }))
}
