//! Showing a summary: in a terminal, as a page, and as SVG and CSV files.

mod comparison;
mod figure;
mod figures;
mod groups;
mod html;
mod lines;
mod marks;
mod page;
mod pen;
mod playout;
mod quality;
mod series;
mod shapes;
mod streams;
mod svg;
mod table;
mod tables;
mod tracks;
mod typeset;

use std::fmt::Write;
use std::path::Path;
use std::{fs, io};

use rtpbed_common::settings::Value;

use crate::summary::Summary;
pub(crate) use comparison::Compared;
pub(crate) use figure::Figure;
pub(crate) use figures::figures;
pub(crate) use lines::Detail;
pub(crate) use page::page;
pub use series::Series;
pub use table::Table;
pub(crate) use table::printable;
pub use typeset::markdown_text;

/// The main results, health and verdicts, as lines for a terminal.
pub fn terminal(summary: &Summary) -> String {
    let whole = &summary.whole;
    let tables = [
        tables::flows(whole, &tables::MAIN),
        tables::groups(whole),
        playout::table(whole),
        streams::paths(&summary.streams),
        streams::rtcp(&summary.streams),
        tables::links(whole),
        tables::fairness(whole),
    ];
    let tables = tables.iter().map(Table::text);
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
        let margin = check
            .margin_text()
            .map(|margin| format!(" (margin {margin})"));
        line(format!(
            "  {}: {}: {}{}",
            check.verdict.show(),
            check.description,
            check.detail,
            margin.unwrap_or_default()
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

/// Writes a file and the folders above it. An error names the file.
pub(crate) fn save(path: &Path, content: &str) -> io::Result<()> {
    let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
    let written = folder.and_then(|()| fs::write(path, content));
    written.map_err(|error| unwritten(path, &error))
}

/// `error`, naming the file that could not be written.
pub(crate) fn unwritten(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(
        error.kind(),
        format!("cannot write {}: {error}", path.display()),
    )
}

/// Writes each figure as `figures/ID.svg` in `folder`.
pub(crate) fn save_svg(folder: &Path, figures: &[Figure]) -> io::Result<()> {
    let path = |figure: &Figure| folder.join(format!("figures/{}.svg", figure.id));
    figures
        .iter()
        .try_for_each(|figure| save(&path(figure), &svg::draw(figure)))
}

/// Writes each figure's series as `series/ID.csv` in `folder`.
pub(crate) fn save_csv(folder: &Path, figures: &[Figure]) -> io::Result<()> {
    let folder = folder.join("series");
    fs::create_dir_all(&folder).map_err(|error| unwritten(&folder, &error))?;
    figures.iter().try_for_each(|figure| {
        let path = folder.join(format!("{}.csv", figure.id));
        let written = fs::File::create(&path).and_then(|file| figure.write_csv(file));
        written.map_err(|error| unwritten(&path, &error))
    })
}
