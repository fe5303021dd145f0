//! `report.html`: one file that needs no network.

use std::fmt::Write;

use rtpbed_common::settings::Value;
use serde_json::json;

use super::figure::{Figure, Section};
use super::figures::figures;
use super::lines::{Detail, axis};
use super::{escape, health, quality, svg, tables};
use crate::metrics::Scope;
use crate::summary::Summary;

const CHARTS_LICENCE: &str = include_str!("../../assets/uplot/LICENSE");
const CHARTS_SCRIPT: &str = include_str!("../../assets/uplot/uPlot.iife.min.js");
const CHARTS_STYLE: &str = include_str!("../../assets/uplot/uPlot.min.css");
const SCRIPT: &str = include_str!("../../assets/report.js");
const STYLE: &str = include_str!("../../assets/report.css");

/// The report of one run.
pub(crate) fn page(scope: Scope<'_>, summary: &Summary) -> String {
    let mut figures = figures(scope, summary, Detail::Page);
    let quality = quality::html(scope.run, &mut figures);
    let whole = &summary.whole;
    let flows = |columns| tables::flows(whole, columns).html();
    let mut body = heading(scope, summary) + &verdicts(summary);
    body += &section(
        "Flows",
        &(flows(&tables::MAIN) + &tables::links(whole).html()),
    );
    if !figures.is_empty() {
        body += &hint(axis(scope, Detail::Page).step_s());
    }
    let sections = [
        (Section::Rates, "Rates", flows(&tables::RATES)),
        (Section::Delay, "Delay", flows(&tables::DELAY)),
        (Section::Queue, "Queue", String::new()),
        (Section::Loss, "Loss", flows(&tables::LOSS)),
        (Section::Frames, "Frames", flows(&tables::FRAMES)),
        (Section::Quality, "Picture quality", quality),
        (Section::Controller, "Controller state", String::new()),
        (
            Section::Fairness,
            "Fairness",
            tables::fairness(whole).html(),
        ),
        (Section::Traffic, "Traffic", String::new()),
    ];
    for (part, title, table) in sections {
        let own = figures
            .iter()
            .enumerate()
            .filter(|(_, f)| f.section == part && part != Section::Quality);
        body += &section(title, &(own.map(slot).collect::<String>() + &table));
    }
    body += &section("Steady phases", &tables::phases(summary).html());
    let parts = tables::parts(&summary.health);
    if !parts.is_empty() && summary.link.as_deref() != Some("sim") {
        body += &section("The testbed's own error", &parts.html());
    }
    if let Some(manifest) = &scope.run.manifest {
        let scenario = escape(&format!("{:#}", manifest.scenario));
        let _ = writeln!(
            body,
            "<details><summary>The scenario as resolved</summary><pre>{scenario}</pre></details>"
        );
    }
    document(&scope.run.title, &body, &figures)
}

fn heading(scope: Scope<'_>, summary: &Summary) -> String {
    let (whole, run) = (&summary.whole, scope.run);
    let mut facts = vec![
        format!("{:.1} to {:.1} s", whole.from_s, whole.to_s),
        format!("playout deadline {} ms", summary.deadline_ms),
    ];
    let mut title = run.title.clone();
    let mut about = String::new();
    if let Some(manifest) = &run.manifest {
        if !manifest.name.is_empty() && manifest.name != title {
            title = format!("{}: {title}", manifest.name);
        }
        about = format!("<p>{}</p>\n", escape(&manifest.description));
        facts.extend([
            format!("link {}", manifest.link),
            format!("seed {}", manifest.seed),
            format!("rtpbed {}", manifest.version),
            format!("kernel {}", manifest.kernel),
        ]);
    }
    let (title, facts) = (escape(&title), escape(&facts.join(" · ")));
    format!("<h1>{title}</h1>\n{about}<p class=\"facts\">{facts}</p>\n")
}

/// The verdict and health, with all that a reader should know before believing a figure.
fn verdicts(summary: &Summary) -> String {
    let mut html = String::from("<p class=\"badges\">");
    if let Some(verdict) = summary.verdict.map(|verdict| verdict.show()) {
        html += &badge(&verdict, &format!("Verdict: {verdict}"));
    }
    let class = if summary.health.ok { "pass" } else { "fail" };
    html += &badge(class, &format!("Health: {}", health(summary)));
    if summary.cut_short {
        html += &badge("inconclusive", "The run was cut short");
    }
    html += "</p>\n";
    html += &list("problems", &summary.health.problems);
    if !summary.checks.is_empty() {
        html += "<div class=\"table\"><table class=\"checks\"><thead><tr><th>verdict<th>check<th>window<th>found<th>margin<th>threshold</thead><tbody>\n";
        for check in &summary.checks {
            let verdict = check.verdict.show();
            let _ = writeln!(
                html,
                "<tr><td>{}<td>{}<td>{}–{}&nbsp;s<td>{}<td class=\"w\">{}<td>{}</tr>",
                badge(&verdict, &verdict),
                escape(&check.description),
                check.from_s,
                check.to_s,
                escape(&check.detail),
                check.margin_text().unwrap_or_default(),
                if check.threshold == "rfc" {
                    "the RFC's"
                } else {
                    "ours"
                }
            );
        }
        html += "</tbody></table></div>\n";
    }
    html + &list(
        "notes",
        &[&summary.warnings[..], &summary.notes[..]].concat(),
    )
}

fn badge(class: &str, text: &str) -> String {
    format!("<span class=\"badge {class}\">{text}</span> ")
}

pub(super) fn list(class: &str, items: &[String]) -> String {
    let item = |item: &String| format!("<li>{}</li>\n", escape(item));
    match items.iter().map(item).collect::<String>() {
        items if items.is_empty() => items,
        items => format!("<ul class=\"{class}\">\n{items}</ul>\n"),
    }
}

pub(super) fn section(title: &str, content: &str) -> String {
    match content {
        "" => String::new(),
        _ => format!("<section>\n<h2>{title}</h2>\n{content}</section>\n"),
    }
}

pub(super) fn hint(step_s: f64) -> String {
    format!(
        "<p class=\"facts\">Each point covers the {step_s} s from its time. Drag across a chart to zoom, double-click to go back, and click a name to hide its line.</p>\n"
    )
}

/// Where the script puts the chart of figure number `at`.
pub(super) fn slot((at, figure): (usize, &Figure)) -> String {
    let title = escape(&figure.title);
    format!("<figure data-figure=\"{at}\"><figcaption>{title}</figcaption></figure>\n")
}

/// A whole page around `body`, whose [`slot`]s are filled from `figures`.
pub(super) fn document(title: &str, body: &str, figures: &[Figure]) -> String {
    let entry = |f: &Figure| json!({ "chart": f, "header": f.header(), "svg": svg::draw(f) });
    let data = json!(figures.iter().map(entry).collect::<Vec<_>>());
    // With no `<` in it, no name can end the script element.
    let data = data.to_string().replace('<', "\\u003c");
    let title = escape(title);
    format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,">
<title>{title} - rtpbed</title>
<style>
{CHARTS_STYLE}
{STYLE}</style>
</head>
<body>
<main>
{body}<noscript>The charts need JavaScript. <code>rtpbed analyze --export svg</code> writes them as files.</noscript>
</main>
<script type="application/json" id="figures">{data}</script>
<script>
/* uPlot
{CHARTS_LICENCE}
*/
{CHARTS_SCRIPT}</script>
<script>
{SCRIPT}</script>
</body>
</html>
"#
    )
}
