//! A table of text, for a terminal or a page.

use std::fmt::Write;

use maud::{Markup, Render, html};

/// What stands in a cell whose figure the input cannot give.
pub(super) const UNKNOWN: &str = "-";

/// Rows of text under a heading.
#[derive(Debug)]
pub struct Table {
    pub(super) head: Vec<String>,
    pub(super) rows: Vec<Vec<String>>,
    /// How many columns, from the left, hold words and not numbers.
    pub(super) words: usize,
}

impl Table {
    /// An empty table, whose first `words` columns are aligned left.
    pub fn new(words: usize, head: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            head: head.into_iter().map(Into::into).collect(),
            rows: Vec::new(),
            words,
        }
    }

    /// Adds a row, which has a cell for each column.
    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }

    /// The table without the columns in which nothing is known.
    pub fn pruned(mut self) -> Self {
        for column in (self.words..self.head.len()).rev() {
            if self.rows.iter().all(|row| row[column] == UNKNOWN) {
                self.head.remove(column);
                self.rows
                    .iter_mut()
                    .for_each(|row| drop(row.remove(column)));
            }
        }
        self
    }

    /// The table for a page.
    pub fn html(&self) -> String {
        self.render().into_string()
    }

    /// The table as lines for a terminal; none if it has no rows.
    pub fn text(&self) -> String {
        if self.rows.is_empty() {
            return String::new();
        }
        let lines = [&self.head].into_iter().chain(&self.rows);
        let lines: Vec<Vec<_>> = lines
            .map(|row| row.iter().map(|c| printable(c)).collect())
            .collect();
        let width = |column: usize| lines.iter().map(|row| row[column].chars().count()).max();
        let widths: Vec<_> = (0..self.head.len()).filter_map(width).collect();
        let mut text = String::new();
        for row in &lines {
            let cell =
                |(column, (cell, width)): (usize, (&String, &usize))| match column < self.words {
                    true => format!("{cell:<width$}"),
                    false => format!("{cell:>width$}"),
                };
            let cells: Vec<_> = row.iter().zip(&widths).enumerate().map(cell).collect();
            let _ = writeln!(text, "{}", cells.join("  ").trim_end());
        }
        text
    }
}

/// The table as HTML; nothing if it has no rows.
impl Render for Table {
    fn render(&self) -> Markup {
        let class = |column: usize| (column < self.words).then_some("w");
        html! {
            @if !self.rows.is_empty() {
                div.table { table {
                    thead { tr { @for (column, name) in self.head.iter().enumerate() { th class=[class(column)] { (name) } } } }
                    tbody { @for row in &self.rows {
                        tr { @for (column, cell) in row.iter().enumerate() { td class=[class(column)] { (cell) } } }
                    } }
                } }
            }
        }
    }
}

/// `text` without the characters that would command a terminal, or that XML forbids even when escaped.
pub(crate) fn printable(text: &str) -> String {
    text.replace(
        |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'),
        "\u{fffd}",
    )
}

/// `value` times `scale`, with so many decimals.
pub(crate) fn number(value: Option<f64>, scale: f64, decimals: usize) -> String {
    word(value.map(|value| format!("{:.decimals$}", value * scale)))
}

pub(crate) fn word(value: Option<impl ToString>) -> String {
    value.map_or(UNKNOWN.into(), |value| value.to_string())
}
