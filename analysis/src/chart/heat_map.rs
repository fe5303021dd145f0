//! One value over two settings.

use maud::{Markup, html};

use super::{CHARACTER, WIDTH, at, cell, fitted, text, upright_text};

const TOP: f64 = 16.0;
const ROW: f64 = 22.0;
/// The ends of a ramp whose lightness falls evenly, so that it also reads in grey.
const RAMP: [[f64; 3]; 2] = [[247.0, 251.0, 255.0], [8.0, 69.0, 148.0]];

/// A grid of values, each shaded and written out.
#[derive(Debug)]
pub struct HeatMap {
    /// What the values are, with their unit.
    pub label: String,
    /// The setting that changes from left to right, and its values.
    pub across: (String, Vec<String>),
    /// The one that changes from the bottom up.
    pub upward: (String, Vec<String>),
    /// A row for each value of `upward`.
    pub values: Vec<Vec<Option<f64>>>,
    /// The values of the lightest and the darkest shade, which maps that are compared should share.
    pub range: [f64; 2],
    /// The decimals of each value.
    pub decimals: usize,
}

impl HeatMap {
    /// The colours of a value's box and of its text.
    fn colors(&self, value: f64) -> (String, &'static str) {
        let [low, high] = self.range;
        let depth = if high > low {
            ((value - low) / (high - low)).clamp(0.0, 1.0)
        } else {
            0.0
        };
        let [red, green, blue] =
            [0, 1, 2].map(|at| (RAMP[0][at] + depth * (RAMP[1][at] - RAMP[0][at])) as u8);
        (
            format!("#{red:02x}{green:02x}{blue:02x}"),
            if depth > 0.55 { "#fff" } else { "#000" },
        )
    }

    /// Its height and its content.
    pub(super) fn draw(&self) -> (f64, Markup) {
        let longest = self
            .upward
            .1
            .iter()
            .map(|name| name.chars().count())
            .max()
            .unwrap_or(0);
        let left = (24.0 + CHARACTER * longest as f64).min(130.0);
        let width = (WIDTH - 4.0 - left) / self.across.1.len() as f64;
        let height = ROW.max(110.0 / self.values.len() as f64);
        let bottom = TOP + height * self.values.len() as f64;
        let middle = left.midpoint(WIDTH);
        let content = html! {
            (text(middle, 10.0, "middle", &fitted(&self.label, WIDTH - left)))
            @for (row, (name, values)) in self.upward.1.iter().zip(&self.values).enumerate() {
                @let top = bottom - height * (row + 1) as f64;
                (text(left - 4.0, top + height / 2.0 + 3.5, "end", &fitted(name, left - 20.0)))
                @for (column, value) in values.iter().enumerate() {
                    @let (x, (fill, ink)) = (left + width * column as f64, value.map_or(("#ddd".into(), "#000"), |value| self.colors(value)));
                    @let shown = value.map_or("-".into(), |value| format!("{value:.*}", self.decimals));
                    rect x=(at(x)) y=(at(top)) width=(at(width)) height=(at(height)) fill=(fill) stroke="#fff" { title { (shown) } }
                    @if CHARACTER * (shown.len() as f64) < width {
                        g fill=(ink) { (text(x + width / 2.0, top + height / 2.0 + 3.5, "middle", &shown)) }
                    }
                }
            }
            @for (column, name) in self.across.1.iter().enumerate() {
                (text(left + width * (column as f64 + 0.5), bottom + 12.0, "middle", &fitted(name, width)))
            }
            (text(middle, bottom + 26.0, "middle", &fitted(&self.across.0, WIDTH - left)))
            (upright_text(TOP.midpoint(bottom), &self.upward.0))
        };
        ((bottom + 32.0).round(), content)
    }

    pub(super) fn rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![vec![
            self.across.0.clone(),
            self.upward.0.clone(),
            self.label.clone(),
        ]];
        for (upward, values) in self.upward.1.iter().zip(&self.values) {
            let row = |(across, value): (&String, &Option<f64>)| {
                vec![across.clone(), upward.clone(), cell(*value)]
            };
            rows.extend(self.across.1.iter().zip(values).map(row));
        }
        rows
    }
}
