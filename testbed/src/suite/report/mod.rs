//! A suite's pages, with each figure and table also as files for a paper.

mod benchmarks;
mod case;
mod charts;
mod matrix;
mod reasons;
mod rfc9743;
mod sweeps;

use std::io;
use std::path::Path;

use maud::{DOCTYPE, Markup, PreEscaped, html};
use rtpbed_analysis::Table;
use rtpbed_analysis::chart::Chart;

use super::cell::Row;
use super::files::{name_part, save, save_csv};
use super::results::Results;
use super::{CASE_TAG, INDEX, distinct};

/// If the sections come to more than this, each gets a page of its own, so that the index opens at once.
const MAX_INLINE_BYTES: usize = 3_500_000;

const METHOD: &str = "Results are over the whole run, and those of flows are means over the video flows under test. Utilization is that of \
the fullest link; Jain's index is over 5 s intervals. A result is the mean over seeds ± its 95 % confidence interval by Student's t, and (3/5) says \
that only three of five seeds gave one. Lines over time are the median over seeds, with a band from the 10th to the 90th percentile. \
Each seed has the same weight in a CDF. Runs in bad health or cut short are left out.";

/// What every part of the report works with.
struct Report<'a> {
    results: &'a Results,
    out: &'a Path,
    /// Every controller. Its place here is its colour on every chart.
    controllers: Vec<String>,
    /// The tags whose values are paths that their files' names tell apart.
    shortened: Vec<&'a str>,
}

/// One case, or one sweep.
struct Section {
    id: String,
    title: String,
    body: Markup,
}

impl Section {
    fn page(&self) -> String {
        format!("pages/{}.html", self.id)
    }

    /// Writes its body as a page of its own, under the index called `title`.
    fn move_to_page(&mut self, out: &Path, title: &str) -> io::Result<()> {
        let body = html! {
            p { a href=(INDEX) { (title) } }
            h1 { (self.title) }
            (std::mem::take(&mut self.body))
            footer { (METHOD) }
        };
        save(
            &out.join(self.page()),
            document(&self.title, Some("../"), &body),
        )
    }
}

/// Writes the index of `results`, and all that it links to, in `out`.
pub(super) fn write(results: &Results, out: &Path, title: &str) -> io::Result<()> {
    let report = Report::new(results, out);
    let cases = results.cases();
    let mut sections = sweeps::sections(&report)?;
    let sweep_count = sections.len();
    let mut bytes: usize = sections.iter().map(|section| section.body.0.len()).sum();
    let mut paged = 0;
    for rows in &cases {
        bytes += sections
            .push_mut(case::section(&report, rows)?)
            .body
            .0
            .len();
        // Pages go out as they are made, since those of thousands of cases would fill the memory.
        if bytes > MAX_INLINE_BYTES {
            for section in &mut sections[paged..] {
                section.move_to_page(out, title)?;
            }
            paged = sections.len();
        }
    }
    let is_inline = paged == 0;
    let address = |section: &Section| match is_inline {
        true => format!("#{}", section.id),
        false => section.page(),
    };
    let (sweeps, case_sections) = sections.split_at(sweep_count);
    let addresses = Vec::from_iter(case_sections.iter().map(address));
    let notes = results.notes();
    let overview = report.table_files("all", &results.overview())?;
    let has_evaluation = rfc9743::write(&report)?;
    let body = html! {
        h1 { (title) }
        @for note in &notes { p { (note) "." } }
        @if has_evaluation { p { a href=(rfc9743::PAGE) { "The evaluation in the order of RFC 9743" } ", also as " a href=(rfc9743::TEXT) { "Markdown" } "." } }
        @if !sweeps.is_empty() {
            p.files { "Sweeps: " @for sweep in sweeps { a href=(address(sweep)) { (sweep.title) } "; " } }
        }
        (matrix::markup(&report, &cases, &addresses)?)
        (benchmarks::markup(&report)?)
        p.files { "Every row in one table: " (overview) ". Every metric of every flow: " a href="results.csv" { "results.csv" } "." }
        @for section in sections.iter().filter(|_| is_inline) {
            section id=(section.id) { h2 { (section.title) } (section.body) }
        }
        footer { (METHOD) }
    };
    save(&out.join(INDEX), document(title, None, &body))
}

/// A whole page, whose relative addresses start at `base`.
pub(crate) fn document(title: &str, base: Option<&str>, body: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width";
                @if let Some(base) = base { base href=(base); }
                link rel="icon" href="data:,";
                title { (title) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body { (body) }
        }
    };
    page.into_string()
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

impl<'a> Report<'a> {
    fn new(results: &'a Results, out: &'a Path) -> Self {
        let mut shortened = results.tag_keys();
        shortened.retain(|key| {
            let values = distinct(results.cells.iter().filter_map(|cell| cell.tag(key)));
            *key != CASE_TAG
                && distinct(values.iter().map(|value| file_name(value))).len() == values.len()
                // A rate such as `1mbit/s` is no path.
&& values.iter().all(|value| !value.contains("bit/s"))
        });
        Self {
            results,
            out,
            controllers: distinct(results.rows().map(Row::controller)),
            shortened,
        }
    }

    fn look(&self, row: Row<'_>) -> Option<usize> {
        let own = row.controller();
        self.controllers.iter().position(|name| *name == own)
    }

    /// The value of a tag, as headings and axes show it.
    fn shown<'v>(&self, key: &str, value: &'v str) -> &'v str {
        if self.shortened.contains(&key) {
            file_name(value)
        } else {
            value
        }
    }

    /// The stem of the files of whatever has these tags.
    fn file_stem<'t>(&self, tags: impl IntoIterator<Item = &'t (String, String)>) -> String {
        let parts = Vec::from_iter(
            tags.into_iter()
                .map(|(key, value)| name_part(self.shown(key, value))),
        );
        if parts.is_empty() {
            "case".into()
        } else {
            parts.join("_")
        }
    }

    fn title<'t>(&self, tags: impl IntoIterator<Item = &'t (String, String)>) -> String {
        let part = |(key, value): &(String, String)| match key == CASE_TAG {
            true => value.clone(),
            false => format!("{key} = {}", self.shown(key, value)),
        };
        Vec::from_iter(tags.into_iter().map(part)).join(", ")
    }

    /// Writes `chart` as `figures/NAME.svg` and `.csv`, and gives it for a page.
    fn figure(&self, name: &str, caption: &str, chart: &Chart) -> io::Result<Markup> {
        let (svg, files) = (
            chart.svg(caption),
            ["svg", "csv"].map(|kind| format!("figures/{name}.{kind}")),
        );
        save(&self.out.join(&files[0]), &svg.0)?;
        save_csv(&self.out.join(&files[1]), chart.rows())?;
        Ok(html! {
            figure {
                figcaption { (caption) " " span.files { a href=(files[0]) { "SVG" } " " a href=(files[1]) { "CSV" } } }
                (svg)
            }
        })
    }

    /// Writes `table` as `tables/NAME.md` and `.tex`, and gives the links to them.
    fn table_files(&self, name: &str, table: &Table) -> io::Result<Markup> {
        let files = ["md", "tex"].map(|kind| format!("tables/{name}.{kind}"));
        save(&self.out.join(&files[0]), table.markdown())?;
        save(&self.out.join(&files[1]), table.latex())?;
        Ok(html! { a href=(files[0]) { "Markdown" } " " a href=(files[1]) { "LaTeX" } })
    }

    /// The same, with the table itself for a page.
    fn table(&self, name: &str, table: &Table) -> io::Result<Markup> {
        Ok(html! { (table) p.files { (self.table_files(name, table)?) } })
    }
}
