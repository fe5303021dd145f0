//! What `--vary` gives: curves over one key, and heat maps over two.

use std::io;
use std::time::Duration;

use maud::{Markup, html};
use rtpbed_analysis::chart::{Chart, Curve, HeatMap, Plot, Point, Style};
use rtpbed_common::Bitrate;
use rtpbed_common::settings::Value;

use super::{Report, Section};
use crate::suite::cell::Row;
use crate::suite::columns::Column;
use crate::suite::files::name_part;
use crate::suite::{CASE_TAG, CONTROLLER_TAG, distinct, grouped};

/// A key that was varied, with its values in the order given.
struct Axis<'a> {
    key: &'a str,
    values: Vec<&'a str>,
}

impl<'a> Axis<'a> {
    fn place(&self, row: Row<'_>) -> Option<usize> {
        self.values
            .iter()
            .position(|value| row.first().tag(self.key) == Some(value))
    }

    fn names(&self, report: &Report<'_>) -> Vec<String> {
        self.values
            .iter()
            .map(|value| report.shown(self.key, value).to_owned())
            .collect()
    }

    /// Its values as numbers, with their unit, if they are of one kind.
    fn numbers(&self) -> Option<(Vec<f64>, &'a str)> {
        let all = |read: &dyn Fn(&str) -> Option<f64>| {
            self.values
                .iter()
                .map(|value| read(value))
                .collect::<Option<Vec<_>>>()
        };
        let unit =
            self.values[0].trim_start_matches(|c: char| c.is_ascii_digit() || ".-".contains(c));
        let plain = all(&|value| {
            value
                .strip_suffix(unit)?
                .parse()
                .ok()
                .filter(|number: &f64| number.is_finite())
        });
        (plain.map(|numbers| (numbers, unit.trim())))
            .or_else(|| {
                Some((
                    all(&|value| Some(Duration::parse(value).ok()?.as_secs_f64() * 1e3))?,
                    "ms",
                ))
            })
            .or_else(|| {
                Some((
                    all(&|value| Some(Bitrate::parse(value).ok()?.bps() / 1e3))?,
                    "kbit/s",
                ))
            })
    }
}

/// A section for each case and, with more than two keys varied, for each combination of the others.
pub(super) fn sections(report: &Report<'_>) -> io::Result<Vec<Section>> {
    let mut sections = Vec::new();
    for rows in grouped(report.results.rows(), |row| row.first().tag(CASE_TAG)) {
        let keys = report
            .results
            .tag_keys()
            .into_iter()
            .filter(|key| ![CASE_TAG, CONTROLLER_TAG].contains(key));
        let axes = keys.map(|key| Axis {
            key,
            values: distinct(rows.iter().filter_map(|row| row.first().tag(key))),
        });
        let axes = Vec::from_iter(axes.filter(|axis| axis.values.len() > 1).take(2));
        let others = |row: &Row<'_>| {
            let tags = row.first().case().into_iter().cloned();
            Vec::from_iter(tags.filter(|(key, _)| axes.iter().all(|axis| axis.key != key)))
        };
        for rows in grouped(rows.iter().copied(), others)
            .iter()
            .filter(|_| !axes.is_empty())
        {
            let tags = others(&rows[0]);
            let sweep = Sweep {
                report,
                id: format!("sweep-{}", report.file_stem(&tags)),
                rows,
            };
            let columns = report.results.columns.iter().enumerate();
            let shown = columns.filter(|(at, _)| {
                rows.iter()
                    .any(|row| row.estimate(*at).is_some_and(|own| own.mean != 0.0))
            });
            let body = html! {
                @match &axes[..] {
                    [across, upward] => @for (at, column) in shown { .charts { (sweep.heat_maps([across, upward], at, column)?) } },
                    _ => .charts { @for (at, column) in shown { (sweep.curves(&axes[0], at, column)?) } },
                }
            };
            let keys = Vec::from_iter(axes.iter().map(|axis| axis.key)).join(" and ");
            sections.push(Section {
                title: format!("{}, over {keys}", report.title(&tags)),
                id: sweep.id,
                body,
            });
        }
    }
    Ok(sections)
}

struct Sweep<'a> {
    report: &'a Report<'a>,
    id: String,
    rows: &'a [Row<'a>],
}

impl<'a> Sweep<'a> {
    fn by_controller(&self) -> Vec<Vec<Row<'a>>> {
        grouped(self.rows.iter().copied(), |row| row.controller())
    }

    fn curves(&self, axis: &Axis<'_>, at: usize, column: &Column) -> io::Result<Markup> {
        let numbers = axis.numbers();
        let point = |row: &Row<'_>| {
            let (place, estimate) = (axis.place(*row)?, row.estimate(at));
            Some(Point {
                x: numbers
                    .as_ref()
                    .map_or(place as f64, |(numbers, _)| numbers[place]),
                y: estimate.map_or(f64::NAN, |estimate| estimate.mean),
                x_range: None,
                y_range: estimate.and_then(|estimate| estimate.range()),
            })
        };
        let curve = |rows: Vec<Row<'_>>| {
            let mut points = Vec::from_iter(rows.iter().filter_map(point));
            points.sort_by(|a, b| a.x.total_cmp(&b.x));
            Curve {
                name: rows[0].controller(),
                look: self.report.look(rows[0]),
                points,
            }
        };
        let unit = numbers
            .as_ref()
            .map(|(_, unit)| unit)
            .filter(|unit| !unit.is_empty());
        let plot = Plot {
            x_label: unit.map_or(axis.key.to_owned(), |unit| format!("{} ({unit})", axis.key)),
            y_label: column.heading.clone(),
            categories: if numbers.is_some() {
                Vec::new()
            } else {
                axis.names(self.report)
            },
            x_may_be_log: true,
            y_may_be_log: false,
            style: Style::JoinedPoints,
            curves: self.by_controller().into_iter().map(curve).collect(),
        };
        self.report.figure(
            &format!("{}-{}", self.id, column.key),
            &column.heading,
            &Chart::Plot(plot),
        )
    }

    /// One for each controller, all on one scale of shades.
    fn heat_maps(
        &self,
        [across, upward]: [&Axis<'_>; 2],
        at: usize,
        column: &Column,
    ) -> io::Result<Markup> {
        let mean = |row: &Row<'_>| Some(row.estimate(at)?.mean);
        let means = || self.rows.iter().filter_map(mean);
        let low = means().fold(f64::INFINITY, f64::min);
        // Differences too small to print must not span all shades.
        let narrowest = 10f64.powi(1 - column.decimals as i32);
        let range = [low, means().fold(low + narrowest, f64::max)];
        let map = |rows: &[Row<'_>]| {
            let mut values = vec![vec![None; across.values.len()]; upward.values.len()];
            for row in rows {
                if let Some((x, y)) = across.place(*row).zip(upward.place(*row)) {
                    values[y][x] = mean(row);
                }
            }
            let controller = rows[0].controller();
            let map = HeatMap {
                label: format!("{controller}: {}", column.heading),
                across: (across.key.to_owned(), across.names(self.report)),
                upward: (upward.key.to_owned(), upward.names(self.report)),
                values,
                range,
                decimals: column.decimals,
            };
            let name = format!("{}-{}-{}", self.id, column.key, name_part(&controller));
            self.report.figure(
                &name,
                &format!("{controller}: {}", column.heading),
                &Chart::HeatMap(map),
            )
        };
        Ok(html! { @for rows in self.by_controller() { (map(&rows)?) } })
    }
}
