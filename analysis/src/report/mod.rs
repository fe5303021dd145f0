//! Showing a summary: in a terminal, and as a page.

mod table;
mod tables;

use std::fmt::Write;
use std::path::Path;
use std::{fs, io};

use rtpbed_common::settings::Value;

use crate::metrics::Scope;
use crate::summary::Summary;
use table::printable;

/// The main figures, health and verdicts.
pub(crate) fn terminal(summary: &Summary) -> String {
    let whole = &summary.whole;
    let tables = [
        tables::flows(whole, &tables::MAIN),
        tables::links(whole),
        tables::fairness(whole),
    ];
    let tables = tables.iter().map(table::Table::text);
    let mut text: String = tables.filter(|t| !t.is_empty()).map(|t| t + "\n").collect();
    let mut line = |line: String| {
        let _ = writeln!(text, "{}", printable(&line));
    };
    summary
        .notes
        .iter()
        .for_each(|note| line(format!("note: {note}")));
    summary
        .warnings
        .iter()
        .for_each(|warning| line(format!("warning: {warning}")));
    if summary.cut_short {
        line(format!(
            "warning: the run was cut short at {:.1} s",
            whole.to_s
        ));
    }
    line(format!("health: {}", health(summary)));
    summary
        .health
        .problems
        .iter()
        .for_each(|problem| line(format!("  {problem}")));
    if let Some(verdict) = summary.verdict {
        line(format!("verdict: {}", verdict.show()));
    }
    for check in &summary.checks {
        line(format!(
            "  {}: {}: {}",
            check.verdict.show(),
            check.description,
            check.detail
        ));
    }
    text
}

fn health(summary: &Summary) -> &'static str {
    match (summary.health.ok, summary.health.parts.is_empty()) {
        (false, _) => "bad",
        (true, false) => "ok",
        (true, true) => "ok, as far as packet logs can show",
    }
}

/// `report.html`.
pub(crate) fn page(scope: Scope<'_>, summary: &Summary) -> String {
    let (title, text) = (escape(&scope.run.title), escape(&terminal(summary)));
    format!(
        "<!doctype html>\n<meta charset=\"utf-8\">\n<title>{title}</title>\n<pre>{text}</pre>\n"
    )
}

/// `text` as the content of an HTML or SVG element or attribute.
fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            '\'' => escaped.push_str("&#39;"),
            '\n' => escaped.push(c),
            '\u{fffe}' | '\u{ffff}' => escaped.push('\u{fffd}'),
            _ if c.is_control() => escaped.push('\u{fffd}'),
            _ => escaped.push(c),
        }
    }
    escaped
}

/// Writes a file and the folders above it. An error names the file.
pub(crate) fn save(path: &Path, content: &str) -> io::Result<()> {
    let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
    folder
        .and_then(|()| fs::write(path, content))
        .map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("cannot write {}: {error}", path.display()),
            )
        })
}
