//! A table of text, for a terminal or a page.

use std::fmt::Write;

use super::escape;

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

    pub(crate) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// The table for a page.
    pub fn html(&self) -> String {
        if self.rows.is_empty() {
            return String::new();
        }
        let line = |tag: &str, row: &[String]| {
            let cell = |(column, cell): (usize, &String)| {
                let class = if column < self.words {
                    " class=\"w\""
                } else {
                    ""
                };
                format!("<{tag}{class}>{}</{tag}>", escape(cell))
            };
            format!(
                "<tr>{}</tr>\n",
                String::from_iter(row.iter().enumerate().map(cell))
            )
        };
        let body: String = self.rows.iter().map(|row| line("td", row)).collect();
        let head = line("th", &self.head);
        format!(
            "<div class=\"table\"><table><thead>{head}</thead><tbody>\n{body}</tbody></table></div>\n"
        )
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

/// `text` without the control characters that would command a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// `value` times `scale`, with so many decimals.
pub(crate) fn number(value: Option<f64>, scale: f64, decimals: usize) -> String {
    word(value.map(|value| format!("{:.decimals$}", value * scale)))
}

pub(crate) fn word(value: Option<impl ToString>) -> String {
    value.map_or(UNKNOWN.into(), |value| value.to_string())
}
