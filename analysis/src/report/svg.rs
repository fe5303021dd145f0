//! A figure as a self-contained SVG file, with plain paths and real text, for a paper.

use std::fmt::Write;

use super::escape;
use super::figure::{Figure, Series, Shape};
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
    let ys = figure.series.iter().flat_map(|s| s.values.iter());
    let y = Scale::of(ys.chain([0.0]), true, (BOTTOM, TOP));

    let mut body = text(
        LEFT,
        20.0,
        "font-size=\"14\" font-weight=\"bold\"",
        &figure.title,
    );
    let mut grid = String::new();
    for (at, label) in x.ticks() {
        let _ = write!(grid, "M{at:.1} {TOP}V{BOTTOM}");
        body += &text(at, BOTTOM + 17.0, "text-anchor=\"middle\"", &label);
    }
    for (at, label) in y.ticks() {
        let _ = write!(grid, "M{LEFT} {at:.1}H{RIGHT}");
        body += &text(LEFT - 7.0, at + 4.0, "text-anchor=\"end\"", &label);
    }
    body += &text(
        LEFT.midpoint(RIGHT),
        BOTTOM + 36.0,
        "text-anchor=\"middle\"",
        figure.x_label,
    );
    let turned = "text-anchor=\"middle\" transform=\"rotate(-90)\"";
    body += &text(-TOP.midpoint(BOTTOM), 18.0, turned, &figure.y_label);
    let _ = writeln!(
        body,
        "<path d=\"{grid}\" stroke=\"#e4e4e4\" fill=\"none\"/>"
    );
    let _ = writeln!(
        body,
        "<path d=\"M{LEFT} {TOP}V{BOTTOM}H{RIGHT}\" stroke=\"#000\" fill=\"none\"/>"
    );

    let (mut left, mut line) = (LEFT, LEGEND_TOP);
    let bar = (x.place(x.low + step) - LEFT) * 0.85;
    for (number, series) in figure.series.iter().enumerate() {
        let points = figure.x.iter().zip(series.values.iter());
        let points = points.map(|(at, v)| v.is_finite().then(|| (x.place(*at), y.place(v))));
        body += &marks(series, number, points, (bar, y.place(0.0)));
        let room = 52.0 + CHARACTER * series.label.chars().count() as f64;
        if left > LEFT && left + room > WIDTH {
            (left, line) = (LEFT, line + LEGEND_ROW);
        }
        let sample = match series.shape {
            Shape::Line | Shape::Steps => vec![(left, line - 4.0), (left + 30.0, line - 4.0)],
            Shape::Points => vec![(left + 15.0, line - 4.0)],
            Shape::Bars => vec![(left + 15.0, line - 9.0)],
        };
        body += &marks(series, number, sample.into_iter().map(Some), (24.0, line));
        body += &text(left + 36.0, line, "", &series.label);
        left += room;
    }
    let height = line + 12.0;
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" viewBox=\"0 0 {WIDTH} {height}\" font-family=\"Helvetica, Arial, sans-serif\" font-size=\"12\">\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}</svg>\n"
    )
}

fn text(x: f64, y: f64, attributes: &str, content: &str) -> String {
    let content = escape(content);
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {attributes}>{content}</text>\n")
}

/// The path of series `number` through `points`, of which `None` is a gap. Bars have a width and a base.
fn marks(
    series: &Series,
    number: usize,
    points: impl Iterator<Item = Option<(f64, f64)>>,
    (width, base): (f64, f64),
) -> String {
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
    let (colour, width) = (series.colour, series.width);
    let dashes: Vec<_> = series.dash.iter().map(u8::to_string).collect();
    let paint = match (series.shape, dashes.join(" ")) {
        (Shape::Points | Shape::Bars, _) => format!("fill=\"{colour}\""),
        (_, dashes) => format!(
            "fill=\"none\" stroke=\"{colour}\" stroke-width=\"{width}\" stroke-linejoin=\"round\" stroke-dasharray=\"{}\"",
            if dashes.is_empty() { "none" } else { &dashes }
        ),
    };
    format!("<path d=\"{path}\" {paint}/>\n")
}
