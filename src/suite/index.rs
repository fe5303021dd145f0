//! A suite's table of verdicts, for the terminal and as a page that links to each report.

use rtpbed_analysis::escape;

use super::SEED_TAG;
use super::results::{CellResult, FIGURES, Results, Row};

const STYLE: &str = "
body { font: 15px/1.4 system-ui, sans-serif; margin: 2rem; color: #1c1c1c; }
table { border-collapse: collapse; }
th, td { padding: .35rem .7rem; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top; white-space: nowrap; }
thead th { position: sticky; top: 0; background: #fff; border-bottom: 2px solid #555; }
.figure { text-align: right; font-variant-numeric: tabular-nums; }
.pass { color: #0a6b2d; } .inconclusive { color: #8a5a00; font-style: italic; }
.fail, .error { color: #b3261e; font-weight: 700; }
td:last-child { white-space: normal; min-width: 24rem; font-size: 13px; }
ul { margin: .2rem 0; padding-left: 1.1rem; }
footer { margin-top: 1rem; max-width: 60rem; color: #555; font-size: 13px; }
";

const METHOD: &str = "Figures are over the whole run. Rate, queuing delay and loss are means over the video flows; \
link use is that of the fullest link. With several seeds, a figure is their mean ± the 95 % confidence interval, \
and the verdict is the worst. Runs in bad health or cut short give no figures.";

/// A row's tags, verdict and figures as text.
fn texts(row: Row<'_>, columns: &[&str]) -> Vec<String> {
    let tags = columns
        .iter()
        .map(|key| row.0[0].tag(key).unwrap_or_default().to_owned());
    let figures = FIGURES.iter().map(|figure| {
        row.estimate(figure)
            .map_or("-".into(), |estimate| estimate.show(figure.decimals))
    });
    tags.chain([row.verdict()]).chain(figures).collect()
}

fn headings(columns: &[&str]) -> Vec<String> {
    let all = columns
        .iter()
        .copied()
        .chain(["verdict"])
        .chain(FIGURES.iter().map(|figure| figure.heading));
    all.map(str::to_owned).collect()
}

pub(super) fn table(results: &Results) -> String {
    let columns = results.columns();
    let lines: Vec<_> = [headings(&columns)]
        .into_iter()
        .chain(results.rows().map(|row| texts(row, &columns)))
        .collect();
    let width = |column: usize| {
        lines
            .iter()
            .map(|line| line[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> = (0..lines[0].len()).map(width).collect();
    let pad = |(column, (text, width)): (usize, (&String, &usize))| match column <= columns.len() {
        true => format!("{text:<width$}"),
        false => format!("{text:>width$}"),
    };
    let line = |line: &Vec<String>| {
        line.iter()
            .zip(&widths)
            .enumerate()
            .map(pad)
            .collect::<Vec<_>>()
            .join("  ")
            + "\n"
    };
    lines.iter().map(line).collect::<String>() + "\n" + &results.notes().join("\n")
}

pub(super) fn page(results: &Results) -> String {
    let columns = results.columns();
    let line = |tag: &str, texts: Vec<String>, verdict: &str| -> String {
        let class = |column: usize| match column.cmp(&columns.len()) {
            std::cmp::Ordering::Less => "",
            std::cmp::Ordering::Equal => verdict,
            std::cmp::Ordering::Greater => "figure",
        };
        let cell = |(column, text): (usize, &String)| {
            format!(
                "<{tag} class=\"{}\">{}</{tag}>",
                class(column),
                escape(text)
            )
        };
        texts.iter().enumerate().map(cell).collect()
    };
    let row = |row: Row<'_>| {
        let reports: String = row.0.iter().map(report).collect();
        format!(
            "<tr>{}<td>{reports}</td></tr>\n",
            line("td", texts(row, &columns), row.standing().word())
        )
    };
    let (head, rows) = (
        line("th", headings(&columns), ""),
        results.rows().map(row).collect::<String>(),
    );
    let notes: String = results
        .notes()
        .iter()
        .map(|note| format!("<p>{}.</p>\n", escape(note)))
        .collect();
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<title>rtpbed suite</title>\n<style>{STYLE}</style>\n\
         <h1>rtpbed suite</h1>\n{notes}<table>\n<thead><tr>{head}<th>reports</th></tr></thead>\n{rows}</table>\n\
         <footer>{METHOD}</footer>\n</html>\n"
    )
}

/// The link to a cell's report, with why it did not pass.
fn report(cell: &CellResult) -> String {
    let label = cell
        .tag(SEED_TAG)
        .map_or("report".into(), |seed| format!("seed {}", escape(seed)));
    let url_byte = |byte: u8| match byte.is_ascii_alphanumeric() || b"._-".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    let link = match cell.summary {
        Ok(_) => format!(
            "<a href=\"{}/report.html\">{label}</a>",
            cell.id.bytes().map(url_byte).collect::<String>()
        ),
        Err(_) => label,
    };
    let findings: String = cell
        .findings()
        .iter()
        .map(|finding| format!("<li>{}</li>", escape(finding)))
        .collect();
    if findings.is_empty() {
        link + " "
    } else {
        format!("{link}<ul>{findings}</ul>")
    }
}
