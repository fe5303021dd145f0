//! `report.html`: one file that needs no network.

use maud::{Markup, html};
use rtpbed_common::settings::Value;

use super::figure::{Figure, Section};
use super::figures::figures;
use super::html::{self, anchor};
use super::lines::{Detail, axis};
use super::{health, quality, tables};
use crate::check::Verdict;
use crate::metrics::Scope;
use crate::summary::Summary;

/// The report of one run.
pub(crate) fn page(scope: Scope<'_>, summary: &Summary) -> String {
    let mut figures = figures(scope, summary, Detail::Page);
    let quality = quality::html(scope.run, &mut figures);
    let whole = &summary.whole;
    let flows = |columns| tables::flows(whole, columns);
    let charts = |section: Section| {
        html! {
            @for (at, figure) in figures.iter().enumerate() {
                @if figure.section == section { (html::slot(at, figure)) }
            }
        }
    };
    let overview = html! {
        (flows(&tables::MAIN))
        (tables::groups(whole))
        (tables::links(whole))
        @if !figures.is_empty() { (html::hint(axis(scope, Detail::Page).step_s())) }
    };
    let is_real_time = summary.link.as_deref() != Some("sim");
    let scenario = html! {
        @if let Some(manifest) = &scope.run.manifest {
            details { summary { "The scenario as resolved" } pre { (format!("{:#}", manifest.scenario)) } }
        }
    };
    let mut sections = vec![
        ("Checks", checks(summary, &figures)),
        ("Flows", overview),
        (
            "Calls and streams",
            html! { (super::streams::paths(&summary.streams)) (super::streams::rtcp(&summary.streams)) },
        ),
        (
            "Rates",
            html! { (charts(Section::Rates)) (flows(&tables::RATES)) },
        ),
        (
            "Delay",
            html! { (charts(Section::Delay)) (flows(&tables::DELAY)) },
        ),
        ("Queue", charts(Section::Queue)),
        (
            "Loss",
            html! { (charts(Section::Loss)) (flows(&tables::LOSS)) },
        ),
        (
            "Frames",
            html! { (charts(Section::Frames)) (flows(&tables::FRAMES)) (super::playout::table(whole)) },
        ),
        ("Picture quality", quality),
        ("Controller state", charts(Section::Controller)),
        (
            "Fairness",
            html! { (charts(Section::Fairness)) (tables::fairness(whole)) },
        ),
        ("Traffic", charts(Section::Traffic)),
        ("Steady phases", html! { (tables::phases(summary)) }),
        (
            "The testbed's own error",
            html! { @if is_real_time { (tables::parts(&summary.health)) } },
        ),
        ("Scenario", scenario),
    ];
    sections.retain(|(_, content)| !content.0.is_empty());
    let body = html! {
        (heading(scope, summary))
        (standing(summary))
        nav aria-label="Contents" {
            @for (title, _) in &sections { a href={ "#" (anchor(title)) } { (title) } }
        }
        @for (title, content) in &sections { (html::section(title, content)) }
    };
    html::document(&scope.run.title, &body, &figures)
}

fn heading(scope: Scope<'_>, summary: &Summary) -> Markup {
    let (whole, run) = (&summary.whole, scope.run);
    let manifest = run.manifest.as_ref();
    let scenario = manifest.map(|manifest| &manifest.name);
    html! {
        h1 {
            @if let Some(name) = scenario.filter(|name| !name.is_empty() && **name != run.title) { (name) ": " }
            (run.title)
        }
        @if let Some(manifest) = manifest { p { (manifest.description) } }
        p.facts {
            (format!("{:.1} to {:.1} s", whole.from_s, whole.to_s))
            " · playout deadline " (summary.deadline_ms) " ms"
            @if let Some(manifest) = manifest {
                " · link " (manifest.link) " · seed " (manifest.seed)
                " · rtpbed " (manifest.version) " · kernel " (manifest.kernel)
            }
        }
    }
}

/// The verdict and health, with all that a reader should know before trusting a result.
fn standing(summary: &Summary) -> Markup {
    let health_style = if summary.health.ok {
        Verdict::Pass
    } else {
        Verdict::Fail
    };
    html! {
        p.badges {
            @if let Some(verdict) = summary.verdict { (badge(verdict, &format!("Verdict: {}", verdict.show()))) }
            (badge(health_style, &format!("Health: {}", health(summary))))
            @if summary.cut_short { (badge(Verdict::Inconclusive, "The run was cut short")) }
        }
        (html::list("problems", &summary.health.problems))
        (html::list("notes", &[&summary.warnings[..], &summary.notes[..]].concat()))
    }
}

/// The table of checks. Each links to the one of `figures` on which it is drawn.
fn checks(summary: &Summary, figures: &[Figure]) -> Markup {
    let chart = |number| {
        figures
            .iter()
            .find(|figure| figure.checks.iter().any(|mark| mark.number == number))
    };
    html! {
        @if !summary.checks.is_empty() {
            div.table { table.checks {
                thead { tr { @for name in ["", "verdict", "check", "window", "found", "margin", "threshold"] { th { (name) } } } }
                tbody { @for (number, check) in (1usize..).zip(&summary.checks) {
                    tr {
                        td { (number) }
                        td { (badge(check.verdict, &check.verdict.show())) }
                        td {
                            @if let Some(figure) = chart(number) {
                                a href={ "#chart-" (figure.id) } { (check.description) }
                            } @else {
                                (check.description)
                            }
                        }
                        td.w { (check.from_s) "–" (check.to_s) " s" }
                        td { (check.detail) }
                        td.w { (check.margin_text().unwrap_or_default()) }
                        td { @if check.threshold == "rfc" { "the RFC's" } @else { "ours" } }
                    }
                } }
            } }
        }
    }
}

fn badge(style: Verdict, text: &str) -> Markup {
    html! { span class={ "badge " (style.show()) } { (text) } " " }
}
