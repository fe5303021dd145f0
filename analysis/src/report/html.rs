//! The parts that pages share. maud escapes every value, so only our own assets are `PreEscaped`.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde_json::json;

use super::figure::{Figure, as_text};
use super::svg;

const CHARTS_LICENCE: &str = include_str!("../../assets/uplot/LICENSE");
const CHARTS_SCRIPT: &str = include_str!("../../assets/uplot/uPlot.iife.min.js");
const CHARTS_STYLE: &str = include_str!("../../assets/uplot/uPlot.min.css");
const SCRIPT: &str = include_str!("../../assets/report.js");
const STYLE: &str = include_str!("../../assets/report.css");
const SECURITY_POLICY: &str =
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:";

pub(super) fn list(class: &str, items: &[String]) -> Markup {
    html! {
        @if !items.is_empty() {
            ul class=(class) { @for item in items { li { (item) } } }
        }
    }
}

/// The `id` of the section that has `title`.
pub(super) fn anchor(title: &str) -> String {
    title.to_lowercase().replace('\'', "").replace(' ', "-")
}

/// A section, unless it would be empty.
pub(super) fn section(title: &str, content: &Markup) -> Markup {
    html! {
        @if !content.0.is_empty() {
            section id=(anchor(title)) { h2 { (title) } (content) }
        }
    }
}

pub(super) fn hint(step_s: f64) -> Markup {
    html! {
        p.facts {
            "Each point covers the " (step_s) " s from its time. Drag across a chart to zoom, "
            "double-click to go back, and click a name to hide its line."
        }
    }
}

/// Where the script puts the chart of figure number `at`.
pub(super) fn slot(at: usize, figure: &Figure) -> Markup {
    html! {
        figure data-figure=(at) id={ "chart-" (figure.id) } {
            figcaption { (figure.title) }
            div.plot {}
            @for note in &figure.notes { p.facts { (note) } }
        }
    }
}

/// A whole page around `body`, whose [`slot`]s are filled from `figures`.
pub(super) fn document(title: &str, body: &Markup, figures: &[Figure]) -> String {
    let entry = |figure: &Figure| {
        let names = Vec::from_iter(figure.names.iter().map(|name| as_text(name)));
        json!({ "chart": figure, "header": figure.header(), "names": names, "svg": svg::draw(figure) })
    };
    let data = json!(figures.iter().map(entry).collect::<Vec<_>>());
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(SECURITY_POLICY);
                link rel="icon" href="data:,";
                title { (title) " - rtpbed" }
                style { (PreEscaped(CHARTS_STYLE)) "\n" (PreEscaped(STYLE)) }
            }
            body {
                main {
                    (body)
                    noscript {
                        "The charts need JavaScript. " code { "rtpbed analyze --export svg" }
                        " writes them as files."
                    }
                }
                // The content of a script element cannot be escaped, so the data is the text of a template.
                template #figures { (data) }
                script { "\n/* uPlot\n" (PreEscaped(CHARTS_LICENCE)) "\n*/\n" (PreEscaped(CHARTS_SCRIPT)) }
                script { (PreEscaped(SCRIPT)) }
            }
        }
    };
    page.into_string()
}
