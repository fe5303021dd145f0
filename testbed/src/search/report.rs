//! A search's findings in words, for a terminal and as a page.

use std::path::Path;

use maud::{Markup, html};
use rtpbed_analysis::chart::{Chart, Curve, Plot, Point};
use rtpbed_analysis::{REPORT, Series, Table};

use super::findings::{Finding, Values};
use super::output::{RUNS, run_folders};
use super::state::State;
use super::trial::Arena;
use crate::suite::report::document;

const METHOD: &str = "Regret is the gap between the controller and the best reference on the same network and seed, as a share of the larger value plus a floor. \
Each finding was shrunk, and then scored on fresh seeds: the table has those. Of several flows under test, the worst counts. The charts are of one seed, in virtual time.";

fn headline(arena: &Arena, state: &State) -> String {
    let references =
        Vec::from_iter((1..arena.contenders.len()).map(|contender| arena.label(contender)))
            .join(", ");
    let found = match state.findings.len() {
        0 => "No finding".into(),
        1 => "1 finding".into(),
        count => format!("{count} findings"),
    };
    format!(
        "{found} for {} against {references} in {}, from {} networks and {} evaluations.",
        arena.label(0),
        arena.objective.metric.name(),
        state.explored,
        state.evaluations
    )
}

fn doubts(state: &State) -> impl Iterator<Item = String> {
    let cut = state
        .cut_short
        .then(|| "The search was cut short; the same command goes on with it.".to_owned());
    let void = (state.void > 0).then(|| {
        format!(
            "{} networks were not scored: no reference gave the metric, or a run's health was bad.",
            state.void
        )
    });
    cut.into_iter().chain(void)
}

/// How the controller and its best reference did.
fn comparison(arena: &Arena, finding: &Finding) -> String {
    let say = |values: &Values| match &values.failure {
        Some(failure) => format!("{} fails ({failure})", values.controller),
        None => format!(
            "{} has {}",
            values.controller,
            arena.objective.display(values.median())
        ),
    };
    format!(
        "{}, and {}.",
        say(&finding.results[0]),
        say(&finding.results[finding.reference])
    )
}

fn confirmation(finding: &Finding) -> Option<String> {
    let confirmation = finding.confirmation.as_ref()?;
    Some(format!(
        "{} on real sockets: {}.",
        if confirmation.holds {
            "Confirmed"
        } else {
            "Not confirmed"
        },
        confirmation.detail
    ))
}

pub(super) fn text(arena: &Arena, state: &State) -> String {
    let mut lines = Vec::from_iter([headline(arena, state)].into_iter().chain(doubts(state)));
    for finding in &state.findings {
        lines.push(format!("\n{}: regret {:.2}", finding.file, finding.regret));
        let details = [finding.sentence.clone(), comparison(arena, finding)]
            .into_iter()
            .chain(confirmation(finding));
        lines.extend(details.map(|line| format!("  {}", line.replace(char::is_control, " "))));
    }
    lines.join("\n") + "\n"
}

fn table(arena: &Arena, finding: &Finding) -> Table {
    let median = format!(
        "{}, median of {} seeds",
        arena.objective.metric.name(),
        finding.seeds.len()
    );
    let mut table = Table::new(1, ["controller", &median, "minimum", "maximum"]);
    for result in &finding.results {
        let values = result.values.iter().flatten().copied();
        let cells = [
            result.median(),
            values.clone().reduce(f64::min),
            values.reduce(f64::max),
        ];
        table.row(
            [result.controller.clone()]
                .into_iter()
                .chain(cells.map(|value| arena.objective.display(value))),
        );
    }
    table
}

fn charts(runs: &[(String, usize, Series)]) -> Markup {
    type Track = fn(&Series) -> &[Option<f64>];
    let curve = |name: &str, look, run: &Series, track: Track| {
        let point = |(value, step): (&Option<f64>, u32)| Point {
            x: run.from_s + (f64::from(step) + 0.5) * run.step_s,
            y: value.unwrap_or(f64::NAN),
            ..Point::default()
        };
        Curve {
            name: name.to_owned(),
            look,
            points: track(run).iter().zip(0..).map(point).collect(),
        }
    };
    let figures: [(&str, &str, Track); 3] = [
        ("Sending rate", "rate (kbit/s)", |run| &run.send_kbps),
        ("One-way delay", "delay (ms)", |run| &run.delay_ms),
        ("Loss", "packets lost (%)", |run| &run.loss_percent),
    ];
    html! { div.charts { @for (at, (caption, label, track)) in figures.into_iter().enumerate() {
        @let capacity = runs.first().filter(|(.., run)| at == 0 && run.capacity_kbps.iter().any(Option::is_some));
        @let capacity = capacity.map(|(.., run)| curve("capacity", None, run, |run| &run.capacity_kbps));
        @let curves = capacity.into_iter().chain(runs.iter().map(|(name, look, run)| curve(name, Some(*look), run, track)));
        @let plot = Plot { x_label: "time (s)".into(), y_label: label.into(), curves: curves.collect(), ..Plot::default() };
        figure { figcaption { (caption) } (Chart::Plot(plot).svg(caption)) }
    } } }
}

fn section(arena: &Arena, finding: &Finding, folder: &Path) -> Markup {
    let stored = run_folders(finding, RUNS)
        .into_iter()
        .filter_map(|(contender, out)| {
            Some((contender, Series::read(&folder.join(&out)).ok()?, out))
        });
    let (runs, links): (Vec<_>, Vec<_>) = stored
        .map(|(contender, series, out)| {
            (
                (arena.label(contender), contender, series),
                out.join(REPORT),
            )
        })
        .unzip();
    html! { section id=(finding.file) {
        h2 { (finding.sentence) }
        p { "Regret " (format!("{:.2}", finding.regret)) ": " (comparison(arena, finding)) }
        @if let Some(text) = confirmation(finding) { p { (text) } }
        p.files {
            "The scenario: " a href=(finding.file) { (finding.file) } "."
            @for ((name, ..), link) in runs.iter().zip(&links) { " The run of " a href=(link.display()) { (name) } ", with its state." }
        }
        (table(arena, finding))
        (charts(&runs))
    } }
}

pub(super) fn page(arena: &Arena, state: &State, folder: &Path) -> String {
    let title = format!("Networks that break {}", arena.label(0));
    let body = html! {
        h1 { (title) }
        p { (headline(arena, state)) }
        @for doubt in doubts(state) { p { (doubt) } }
        ul { @for finding in &state.findings { li { a href={ "#" (finding.file) } { (format!("Regret {:.2}", finding.regret)) } ": " (finding.sentence) } } }
        @for finding in &state.findings { (section(arena, finding, folder)) }
        footer { (METHOD) }
    };
    document(&title, None, &body)
}
