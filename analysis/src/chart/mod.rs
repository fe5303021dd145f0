//! Charts that fit one column of a paper, each as SVG and as CSV.

mod axis;
mod heat_map;
mod plot;

use maud::{Markup, html};

pub use heat_map::HeatMap;
pub use plot::{Curve, Plot, Point, Style};

use crate::report::printable;

/// One column of an IEEE or ACM paper, in inches.
const COLUMN_INCHES: f64 = 3.33;
/// The same in the units of the drawing, in which text of size 10 prints at 7 points.
const WIDTH: f64 = 340.0;
/// The mean width of a character.
const CHARACTER: f64 = 5.6;

/// A chart of any kind.
#[derive(Debug)]
pub enum Chart {
    /// Curves or points on two axes.
    Plot(Plot),
    /// One value over two settings.
    HeatMap(HeatMap),
}

impl Chart {
    /// An SVG document. `title` is for screen readers and is not drawn, since a paper has its own captions.
    pub fn svg(&self, title: &str) -> Markup {
        let (height, content) = match self {
            Self::Plot(plot) => plot.draw(),
            Self::HeatMap(map) => map.draw(),
        };
        html! {
            svg xmlns="http://www.w3.org/2000/svg" role="img" viewBox={ "0 0 " (WIDTH) " " (height) }
                width={ (COLUMN_INCHES) "in" } height=(format!("{:.2}in", COLUMN_INCHES * height / WIDTH))
                font-family="Helvetica, Arial, sans-serif" font-size="10" {
                title { (printable(title)) }
                rect width="100%" height="100%" fill="#fff" {}
                (content)
            }
        }
    }

    /// What it shows, as a heading and then a row for each point.
    pub fn rows(&self) -> Vec<Vec<String>> {
        match self {
            Self::Plot(plot) => plot.rows(),
            Self::HeatMap(map) => map.rows(),
        }
    }
}

/// A coordinate, to a tenth of a unit.
fn at(place: f64) -> String {
    ((place * 10.0).round() / 10.0).to_string()
}

/// `text` cut to `width`. The end is kept, since that is where paths and settings differ.
fn fitted(text: &str, width: f64) -> String {
    let (room, length) = ((width / CHARACTER).max(2.0) as usize, text.chars().count());
    let text = printable(text);
    match length <= room {
        true => text,
        false => "…"
            .chars()
            .chain(text.chars().skip(length + 1 - room))
            .collect(),
    }
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> Markup {
    html! { text x=(at(x)) y=(at(y)) text-anchor=(anchor) { (printable(content)) } }
}

/// The label of a vertical axis whose middle is at `y`.
fn upright_text(y: f64, content: &str) -> Markup {
    html! { text transform={ "translate(10," (at(y)) ")rotate(-90)" } text-anchor="middle" { (fitted(content, 2.0 * y)) } }
}

fn cell(value: Option<f64>) -> String {
    let value = value.filter(|value| value.is_finite());
    value.map(|value| value.to_string()).unwrap_or_default()
}
