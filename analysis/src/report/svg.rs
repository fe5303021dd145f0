//! A figure as a self-contained SVG file, with plain paths and real text, for a paper.

use std::fmt::Write;

use maud::{Markup, html};

use super::figure::{CheckMark, Figure, Series, Shape};
use super::printable;
use crate::scale::Scale;

const WIDTH: f64 = 720.0;
const LEFT: f64 = 72.0;
const RIGHT: f64 = WIDTH - 20.0;
const TOP: f64 = 34.0;
const BOTTOM: f64 = 264.0;
const LEGEND_TOP: f64 = BOTTOM + 60.0;
const LEGEND_ROW: f64 = 18.0;
/// A generous mean width of a character.
const CHARACTER: f64 = 7.0;
/// Keeps a bound, or the last value on the scale, clear of the top.
const HEADROOM: f64 = 1.1;
const LABEL_ROW: f64 = 13.0;
/// How many rows above and below its dot a name may stand. `report.js` places names in the same way.
const MAX_LABEL_ROWS: i32 = 8;
/// The characters in a line of a note.
const NOTE_WIDTH: usize = 108;

pub(super) fn draw(figure: &Figure) -> String {
    let all = |shape| figure.series.iter().all(|series| series.shape == shape);
    let (scatter, xs) = (all(Shape::Points), figure.x.iter().copied());
    let step = figure.x.get(1).map_or(0.0, |second| second - figure.x[0]);
    // Bars reach half a step to each side, and the last step of time lasts a whole one.
    let reach = match (all(Shape::Bars), figure.timed) {
        (true, _) => [-step / 2.0, step / 2.0],
        (_, true) => [0.0, step],
        _ => [0.0, 0.0],
    };
    let xs = xs.flat_map(|x| reach.map(|by| x + by));
    let x = Scale::of(xs.chain(scatter.then_some(0.0)), scatter, (LEFT, RIGHT));
    let ceiling = figure
        .ceiling
        .map_or(f64::INFINITY, |ceiling| ceiling * HEADROOM);
    let ys = figure.series.iter().flat_map(|series| series.values.iter());
    let ys = ys
        .filter(|value| value.is_finite())
        .map(|value| value.min(ceiling));
    let bounds = figure.checks.iter().flat_map(|check| &check.bounds);
    let ys = ys.chain(bounds.map(|bound| bound * HEADROOM));
    let y = Scale::of(ys.chain([0.0]), true, (BOTTOM, TOP));

    let bar = (x.place(x.low + step) - LEFT) * 0.85;
    let line = |(number, series): (usize, &Series)| {
        let points = figure.x.iter().zip(series.values.iter());
        let points =
            points.map(|(at, value)| value.is_finite().then(|| (x.place(*at), y.place(value))));
        marks(series, number, points, (bar, y.place(0.0)))
    };
    let (legend, last_row) = legend(figure);
    let notes = Vec::from_iter(figure.notes.iter().flat_map(|note| wrap(note)));
    let note_row = |number: usize| last_row + LEGEND_ROW * number as f64;
    let height = note_row(notes.len()) + 12.0;
    let svg = html! {
        svg xmlns="http://www.w3.org/2000/svg" width=(WIDTH) height=(height) viewBox={ "0 0 " (WIDTH) " " (height) }
            font-family="Helvetica, Arial, sans-serif" font-size="12" {
            rect width="100%" height="100%" fill="#fff" {}
            g font-size="14" font-weight="bold" { (text(LEFT, 20.0, &figure.title)) }
            (axes(figure, &x, &y))
            // A value that is off the scale is placed at the top, where a line would be a false one.
            @if figure.ceiling.is_some() {
                clipPath #scale { rect y=(TOP + 2.0) width=(WIDTH) height=(BOTTOM) {} }
            }
            g clip-path=[figure.ceiling.map(|_| "url(#scale)")] {
                @for series in figure.series.iter().enumerate() { (line(series)) }
            }
            @for mark in &figure.checks { (check(mark, &x, &y)) }
            (names(figure, &x, &y))
            (legend)
            g font-size="11" fill="#555" {
                @for (number, note) in (1..).zip(&notes) { (text(LEFT, note_row(number), note)) }
            }
        }
        "\n"
    };
    svg.into_string()
}

/// A coordinate, to a tenth of a pixel.
fn px(value: f64) -> String {
    format!("{value:.1}")
}

fn text(x: f64, y: f64, content: &str) -> Markup {
    html! { text x=(px(x)) y=(px(y)) { (printable(content)) } }
}

fn axes(figure: &Figure, x: &Scale, y: &Scale) -> Markup {
    let upright = x.ticks().map(|(at, _)| format!("M{at:.1} {TOP}V{BOTTOM}"));
    let level = y.ticks().map(|(at, _)| format!("M{LEFT} {at:.1}H{RIGHT}"));
    html! {
        g text-anchor="middle" {
            @for (at, label) in x.ticks() { (text(at, BOTTOM + 17.0, &label)) }
            (text(LEFT.midpoint(RIGHT), BOTTOM + 36.0, figure.x_label))
            g transform="rotate(-90)" { (text(-TOP.midpoint(BOTTOM), 18.0, &figure.y_label)) }
        }
        g text-anchor="end" { @for (at, label) in y.ticks() { (text(LEFT - 7.0, at + 4.0, &label)) } }
        path d=(String::from_iter(upright.chain(level))) stroke="#e4e4e4" fill="none" {}
        path d=(format!("M{LEFT} {TOP}V{BOTTOM}H{RIGHT}")) stroke="#000" fill="none" {}
    }
}

/// A check's window as a band, with a line across it at each bound.
fn check(mark: &CheckMark, x: &Scale, y: &Scale) -> Markup {
    let (from, to) = (x.place(mark.from_s), x.place(mark.to_s));
    html! {
        g fill=(mark.colour) {
            rect x=(px(from)) y=(TOP) width=(px(to - from)) height=(BOTTOM - TOP) opacity="0.07" {}
            @for bound in &mark.bounds {
                path d=(format!("M{from:.1} {:.1}H{to:.1}", y.place(*bound))) stroke=(mark.colour) stroke-width="2" {}
            }
            (text(from + 3.0, TOP + LABEL_ROW * (mark.row + 1) as f64, &mark.label))
        }
    }
}

/// The name of each dot, in the nearest free place, with a leader line. One that finds none is a tooltip.
fn names(figure: &Figure, x: &Scale, y: &Scale) -> Markup {
    let dots = figure
        .x
        .iter()
        .zip(&figure.names)
        .enumerate()
        .filter_map(|(at, (value, name))| {
            let height = figure
                .series
                .iter()
                .map(|series| series.values.at(at))
                .find(|v| v.is_finite())?;
            Some((x.place(*value), y.place(height), name))
        });
    let dots = Vec::from_iter(dots);
    // Each box is its left and right edges and its middle, and is a row high.
    let mut taken = Vec::from_iter(dots.iter().map(|(x, y, _)| (x - 4.0, x + 4.0, *y)));
    let mut place = |x: f64, y: f64, width: f64| {
        let rows = (0..=MAX_LABEL_ROWS)
            .flat_map(|row| [-row, row])
            .map(|row| y + LABEL_ROW * f64::from(row));
        let mut places = rows.flat_map(|y| [(x + 12.0, y), (x - 12.0 - width, y)]);
        let (left, middle) = places.find(|&(left, y)| {
            let is_inside =
                LEFT <= left && left + width <= WIDTH && (TOP..=BOTTOM - 6.0).contains(&y);
            let overlaps = |other: &(f64, f64, f64)| {
                left < other.1 && other.0 < left + width && (y - other.2).abs() < LABEL_ROW - 1.0
            };
            is_inside && !taken.iter().any(overlaps)
        })?;
        taken.push((left, left + width, middle));
        Some((left, middle))
    };
    html! {
        @for &(x, y, name) in &dots {
            circle cx=(px(x)) cy=(px(y)) r="5" fill-opacity="0" { title { (printable(name)) } }
            @if let Some((left, middle)) = place(x, y, CHARACTER * name.chars().count() as f64) {
                @let (end, anchor) = if left > x { (x + 11.0, "start") } else { (x - 11.0, "end") };
                path d=(format!("M{x:.1} {y:.1}L{end:.1} {middle:.1}")) stroke="#999" stroke-width="0.6" {}
                g text-anchor=(anchor) { (text(end, middle + 4.0, name)) }
            }
        }
    }
}

/// The legend, and the baseline of its last row.
fn legend(figure: &Figure) -> (Markup, f64) {
    let (mut left, mut line) = (LEFT, LEGEND_TOP);
    let mut entry = |number: usize, series: &Series| {
        let room = 52.0 + CHARACTER * series.label.chars().count() as f64;
        if left > LEFT && left + room > WIDTH {
            (left, line) = (LEFT, line + LEGEND_ROW);
        }
        let sample = match series.shape {
            Shape::Line | Shape::Steps => vec![(left, line - 4.0), (left + 30.0, line - 4.0)],
            Shape::Points => vec![(left + 15.0, line - 4.0)],
            Shape::Bars => vec![(left + 15.0, line - 9.0)],
        };
        let entry = html! {
            (marks(series, number, sample.into_iter().map(Some), (24.0, line)))
            (text(left + 36.0, line, &series.label))
        };
        left += room;
        entry
    };
    let entries = html! { @for (number, series) in figure.series.iter().enumerate() { (entry(number, series)) } };
    (entries, line)
}

/// `note` in lines that fit, since SVG text does not wrap.
fn wrap(note: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in note.split(' ') {
        match lines.last_mut() {
            Some(line) if line.chars().count() + word.chars().count() < NOTE_WIDTH => {
                line.extend([" ", word])
            }
            _ => lines.push(word.to_owned()),
        }
    }
    lines
}

/// The path of series `number` through `points`, of which `None` is a gap. Bars have a width and a base.
fn marks(
    series: &Series,
    number: usize,
    points: impl Iterator<Item = Option<(f64, f64)>>,
    (width, base): (f64, f64),
) -> Markup {
    /// A circle, a square, a triangle and a diamond, each drawn from its centre.
    const MARKERS: [&str; 4] = [
        "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0z",
        "m-3.5-3.5h7v7h-7z",
        "m0-5 4.5 8h-9z",
        "m0-5 5 5-5 5-5-5z",
    ];
    let (mut path, mut joined) = (String::new(), false);
    for point in points {
        if let Some((x, y)) = point {
            let _ = match series.shape {
                Shape::Points => write!(path, "M{x:.1} {y:.1}{}", MARKERS[number % MARKERS.len()]),
                Shape::Bars => write!(
                    path,
                    "M{:.1} {base:.1}V{y:.1}h{width:.1}V{base:.1}z",
                    x - width / 2.0
                ),
                // The short stroke keeps a value between two gaps visible.
                _ if !joined => write!(path, "M{x:.1} {y:.1}h.8"),
                Shape::Line => write!(path, "L{x:.1} {y:.1}"),
                Shape::Steps => write!(path, "H{x:.1}V{y:.1}"),
            };
        }
        joined = point.is_some();
    }
    let pen = series.pen;
    let dashes = Vec::from_iter(pen.dash.iter().map(u8::to_string));
    let dashes = (!dashes.is_empty()).then(|| dashes.join(" "));
    html! {
        @if matches!(series.shape, Shape::Points | Shape::Bars) {
            path d=(path) fill=(pen.colour) {}
        } @else {
            path d=(path) fill="none" stroke=(pen.colour) stroke-width=(pen.width)
                stroke-linejoin="round" stroke-dasharray=[dashes] {}
        }
        "\n"
    }
}
