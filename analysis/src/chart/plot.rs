//! Curves and points on two axes, with their intervals.

use maud::{Markup, html};

use super::axis::Axis;
use super::{CHARACTER, WIDTH, at, cell, fitted, text, upright_text};

/// Okabe and Ito's palette, which readers with a colour vision deficiency can tell apart.
const COLORS: [&str; 7] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000",
];
/// Dashes and markers repeat what colour says, for print in grey. Their counts have no common factor with the colours'.
const DASHES: [&str; 4] = ["none", "5 2", "1.5 1.5", "6 2 1.5 2"];
const MARKERS: [&str; 4] = [
    "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0",
    "m-2.7-2.7h5.4v5.4h-5.4z",
    "m0-3.6l3.4 6h-6.8z",
    "m0-3.8l3.8 3.8-3.8 3.8-3.8-3.8z",
];
const REFERENCE_COLOR: &str = "#999";

const LEFT: f64 = 50.0;
const RIGHT: f64 = WIDTH - 14.0;
const TOP: f64 = 8.0;
const BOTTOM: f64 = 168.0;
const LEGEND_LINE: f64 = 13.0;

/// How a plot's curves are drawn.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Style {
    /// A line, with a band over its vertical intervals.
    #[default]
    Band,
    /// Markers with error bars.
    Points,
    /// The same, joined by a line.
    JoinedPoints,
}

/// A point with its intervals. A `y` that is NaN is a gap.
#[derive(Debug, Clone, Copy, Default)]
#[allow(missing_docs, reason = "they are coordinates")]
pub struct Point {
    pub x: f64,
    pub y: f64,
    pub x_range: Option<[f64; 2]>,
    pub y_range: Option<[f64; 2]>,
}

/// One entry of a legend.
#[derive(Debug)]
pub struct Curve {
    /// Its name.
    pub name: String,
    /// Picks its colour, dashes and marker. `None` is a grey reference, such as capacity.
    pub look: Option<usize>,
    /// Its points, from left to right.
    pub points: Vec<Point>,
}

/// Curves on two axes.
#[derive(Debug, Default)]
pub struct Plot {
    /// The label of the horizontal axis, with its unit.
    pub x_label: String,
    /// That of the vertical one.
    pub y_label: String,
    /// If there are any, `x` is a place in this list.
    pub categories: Vec<String>,
    /// Whether the horizontal axis becomes logarithmic where its values spread widely.
    pub x_may_be_log: bool,
    /// The same of the vertical one.
    pub y_may_be_log: bool,
    /// How its curves are drawn.
    pub style: Style,
    /// Its curves, the lowest layer first.
    pub curves: Vec<Curve>,
}

impl Curve {
    fn color(&self) -> &'static str {
        self.look
            .map_or(REFERENCE_COLOR, |look| COLORS[look % COLORS.len()])
    }

    fn line(&self, path: &str) -> Markup {
        let (dashes, width) = self
            .look
            .map_or(("none", 0.8), |look| (DASHES[look % DASHES.len()], 1.3));
        html! { path d=(path) fill="none" stroke=(self.color()) stroke-width=(width) stroke-dasharray=(dashes) stroke-linejoin="round" {} }
    }

    fn marker(&self, x: f64, y: f64) -> Markup {
        let shape = MARKERS[self.look.unwrap_or(0) % MARKERS.len()];
        html! { path d={ "M" (at(x)) " " (at(y)) (shape) } fill=(self.color()) { title { (fitted(&self.name, WIDTH)) } } }
    }

    /// The stretches between its gaps.
    fn stretches(&self) -> impl Iterator<Item = &[Point]> {
        self.points
            .split(|point| !point.y.is_finite())
            .filter(|points| !points.is_empty())
    }

    fn draw(&self, style: Style, x: &Axis, y: &Axis) -> Markup {
        let corner =
            |point: &Point, value: f64| format!("{} {}", at(x.place(point.x)), at(y.place(value)));
        let line = |points: &[Point]| {
            format!(
                "M{}",
                Vec::from_iter(points.iter().map(|point| corner(point, point.y))).join(" ")
            )
        };
        let band = |points: &[Point]| {
            let edge = |side: usize| {
                move |point: &Point| point.y_range.map(|range| corner(point, range[side]))
            };
            let corners = Vec::from_iter(
                points
                    .iter()
                    .filter_map(edge(0))
                    .chain(points.iter().rev().filter_map(edge(1))),
            );
            (!corners.is_empty()).then(|| format!("M{}z", corners.join(" ")))
        };
        let bars = |point: &Point| {
            let (own_x, own_y) = (x.place(point.x), y.place(point.y));
            let across = point.x_range.map(|[low, high]| {
                format!(
                    "M{} {}v4m0-2H{}m0-2v4",
                    at(x.place(low)),
                    at(own_y - 2.0),
                    at(x.place(high))
                )
            });
            let upright = point.y_range.map(|[low, high]| {
                format!(
                    "M{} {}h4m-2 0V{}m-2 0h4",
                    at(own_x - 2.0),
                    at(y.place(low)),
                    at(y.place(high))
                )
            });
            String::from_iter(across.into_iter().chain(upright))
        };
        html! {
            @if style == Style::Band {
                path d=(String::from_iter(self.stretches().filter_map(band))) fill=(self.color()) opacity="0.16" {}
            } @else {
                path d=(String::from_iter(self.stretches().flatten().map(bars))) fill="none" stroke=(self.color()) stroke-width="0.8" {}
                @for point in self.stretches().flatten() { (self.marker(x.place(point.x), y.place(point.y))) }
            }
            @if style != Style::Points { (self.line(&String::from_iter(self.stretches().map(line)))) }
        }
    }
}

impl Plot {
    /// Whether it has a point of anything but a reference.
    pub fn has_data(&self) -> bool {
        self.curves
            .iter()
            .any(|curve| curve.look.is_some() && curve.stretches().next().is_some())
    }

    fn axes(&self) -> (Axis, Axis) {
        // A reference may leave the chart, so that a capacity far above the flows does not flatten them.
        let points = |references: bool| {
            let curves = self
                .curves
                .iter()
                .filter(move |curve| curve.look.is_none() == references);
            curves.flat_map(Curve::stretches).flatten()
        };
        // An interval may reach below zero where no value can, and is then cut at the axis.
        let with_range = |value: f64, range: Option<[f64; 2]>| {
            range
                .into_iter()
                .flatten()
                .filter(move |end| *end > 0.0 || value < 0.0)
                .chain([value])
        };
        let xs = Vec::from_iter(points(false).flat_map(|point| with_range(point.x, point.x_range)));
        let mut ys =
            Vec::from_iter(points(false).flat_map(|point| with_range(point.y, point.y_range)));
        let ceiling = 2.0 * ys.iter().copied().fold(0.0, f64::max);
        ys.extend(points(true).map(|point| point.y).filter(|y| *y <= ceiling));
        let axis = |values: &[f64], may_be_log: bool, from_zero, ends| {
            let log = Axis::log(values, ends).filter(|_| may_be_log);
            log.unwrap_or_else(|| Axis::linear(values, from_zero, ends))
        };
        let x = match self.categories.is_empty() {
            true => axis(
                &xs,
                self.x_may_be_log,
                self.style != Style::JoinedPoints,
                (LEFT, RIGHT),
            ),
            false => Axis::categories(&self.categories, (LEFT, RIGHT)),
        };
        (x, axis(&ys, self.y_may_be_log, true, (BOTTOM, TOP)))
    }

    /// The legend, which wraps, and where it ends.
    fn legend(&self, axis: &Axis) -> (f64, Markup) {
        let (mut x, mut y, mut entries) = (LEFT, BOTTOM + 42.0, Vec::new());
        for curve in &self.curves {
            let is_cut = curve.points.iter().any(|point| axis.exceeds(point.y));
            let name = fitted(
                &format!(
                    "{}{}",
                    curve.name,
                    if is_cut { " (cut at the top)" } else { "" }
                ),
                WIDTH - LEFT - 24.0,
            );
            let width = 22.0 + CHARACTER * name.chars().count() as f64;
            if x > LEFT && x + width > WIDTH {
                (x, y) = (LEFT, y + LEGEND_LINE);
            }
            entries.push(html! {
                @if self.style != Style::Points { (curve.line(&format!("M{} {}h18", at(x), at(y - 3.5)))) }
                @if self.style != Style::Band { (curve.marker(x + 9.0, y - 3.5)) }
                (text(x + 21.0, y, "start", &name))
            });
            x += width + 8.0;
        }
        (y + 6.0, html! { @for entry in entries { (entry) } })
    }

    /// Its height and its content.
    pub(super) fn draw(&self) -> (f64, Markup) {
        let (x, y) = self.axes();
        let (height, legend) = self.legend(&y);
        let label = |label: &str, axis: &Axis| {
            format!("{label}{}", if axis.is_log() { ", log scale" } else { "" })
        };
        let (x_ticks, y_ticks) = (x.ticks(), y.ticks());
        let upright = x_ticks
            .iter()
            .map(|(x, _)| format!("M{} {TOP}V{BOTTOM}", at(*x)));
        let across = y_ticks
            .iter()
            .map(|(y, _)| format!("M{LEFT} {}H{RIGHT}", at(*y)));
        let content = html! {
            path d=(String::from_iter(upright.chain(across))) stroke="#e4e4e4" stroke-width="0.6" {}
            path d={ "M" (LEFT) " " (TOP) "V" (BOTTOM) "H" (RIGHT) } fill="none" stroke="#333" stroke-width="0.8" {}
            @for (place, label) in &x_ticks { (text(*place, BOTTOM + 12.0, "middle", label)) }
            @for (place, label) in &y_ticks { (text(LEFT - 4.0, place + 3.5, "end", label)) }
            (text(LEFT.midpoint(RIGHT), BOTTOM + 26.0, "middle", &fitted(&label(&self.x_label, &x), RIGHT - LEFT)))
            (upright_text(TOP.midpoint(BOTTOM), &label(&self.y_label, &y)))
            @for curve in &self.curves { (curve.draw(self.style, &x, &y)) }
            (legend)
        };
        (height, content)
    }

    pub(super) fn rows(&self) -> Vec<Vec<String>> {
        let head = [
            "series",
            &self.x_label,
            &self.y_label,
            "x_low",
            "x_high",
            "y_low",
            "y_high",
        ];
        let mut rows = vec![head.map(str::to_owned).to_vec()];
        for curve in &self.curves {
            rows.extend(curve.stretches().flatten().map(|point| {
                let x = self.categories.get(point.x as usize).cloned();
                let ends = [point.x_range, point.y_range]
                    .into_iter()
                    .flat_map(|range| [0, 1].map(|side| cell(range.map(|range| range[side]))));
                [
                    curve.name.clone(),
                    x.unwrap_or_else(|| cell(Some(point.x))),
                    cell(Some(point.y)),
                ]
                .into_iter()
                .chain(ends)
                .collect()
            }));
        }
        rows
    }
}
