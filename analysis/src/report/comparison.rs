//! Several runs, overlaid and side by side.

use super::figure::{Figure, Section, Series, Shape};
use super::page::{document, hint, list, section, slot};
use super::shapes::{Group, delay_cdf, throughput_and_delay};
use super::table::{Table, number, word};
use super::tracks::{Axis, Track};
use super::{printable, tables};
use crate::metrics::Scope;
use crate::run::{Flow, Run};
use crate::summary::Summary;
use rtpbed_common::settings::Value;

const MOST_STEPS: u64 = 600;

/// The runs of a comparison, each with its name.
#[derive(Debug)]
pub(crate) struct Compared<'a>(pub(crate) Vec<(&'a str, Scope<'a>, &'a Summary)>);

/// The flows that stand for a run: its congestion-controlled media or, with none, all.
fn leading(run: &Run) -> impl Iterator<Item = (usize, &Flow)> {
    let any = run.flows.iter().any(Flow::is_media);
    let flows = run.flows.iter().enumerate();
    flows.filter(move |(_, flow)| flow.is_media() || !any)
}

/// The sum or the mean, step by step, of those of `tracks` that have a value.
fn combined(tracks: impl Iterator<Item = Track>, averaged: bool) -> Track {
    let tracks: Vec<Track> = tracks.collect();
    let across = |step: usize| {
        let values = tracks.iter().map(|t| t[step]).filter(|v| v.is_finite());
        let count = if averaged { values.clone().count() } else { 1 };
        values.reduce(|a, b| a + b).unwrap_or(f64::NAN) / count as f64
    };
    (0..tracks.first().map_or(0, Vec::len))
        .map(across)
        .collect()
}

impl Compared<'_> {
    fn runs(&self) -> Table {
        let head = [
            "run",
            "scenario",
            "link",
            "health",
            "verdict",
            "seconds",
            "delivered %",
            "queue p95 ms",
            "Jain at 5 s",
        ];
        let mut table = Table::new(5, head);
        for (name, _, summary) in &self.0 {
            let (whole, links) = (&summary.whole, &summary.whole.links);
            let link = links.iter().find(|link| link.capacity_bps.is_some());
            let jain = links.iter().find_map(|link| link.fairness.get(1)?.jain);
            table.row([
                (*name).to_owned(),
                word(summary.scenario.as_ref()),
                word(summary.link.as_ref()),
                if summary.health.ok { "ok" } else { "bad" }.to_owned(),
                word(summary.verdict.map(|verdict| verdict.show())),
                format!("{:.1}", whole.to_s - whole.from_s),
                number(link.and_then(|link| link.delivered_ratio), 100.0, 1),
                number(link.and_then(|link| Some(link.queue_ms?.p95)), 1.0, 1),
                number(jain.map(|jain| jain.mean), 1.0, 3),
            ]);
        }
        table.pruned()
    }

    fn flows(&self, columns: &[tables::Column]) -> Table {
        let head = ["run", "flow"].into_iter();
        let mut table = Table::new(2, head.chain(columns.iter().map(|column| column.0)));
        for (name, _, summary) in &self.0 {
            for flow in &summary.whole.flows {
                let lead = [(*name).to_owned(), tables::label(flow)].into_iter();
                table.row(lead.chain(columns.iter().map(|(_, cell)| cell(&flow.metrics))));
            }
        }
        table.pruned()
    }

    /// Each run's problems and warnings.
    fn doubts(&self) -> Vec<String> {
        let mut doubts = Vec::new();
        for (name, _, summary) in &self.0 {
            let own = summary.health.problems.iter().chain(&summary.warnings);
            doubts.extend(own.map(|doubt| format!("{name}: {doubt}")));
            doubts.extend(
                summary
                    .cut_short
                    .then(|| format!("{name}: the run was cut short")),
            );
        }
        doubts
    }

    pub(crate) fn terminal(&self) -> String {
        let doubts = self.doubts().into_iter();
        let doubts: String = doubts
            .map(|d| format!("warning: {}\n", printable(&d)))
            .collect();
        format!(
            "{}\n{}{doubts}",
            self.runs().text(),
            self.flows(&tables::MAIN).text()
        )
    }

    /// An axis that counts from each run's own start, and holds the longest.
    fn axis(&self) -> Axis {
        let ranges = self.0.iter().map(|(_, scope, _)| {
            let run = scope.run;
            run.grid.within(run.dense(scope.window))
        });
        let range = ranges.max_by_key(|range| range.end - range.start);
        Axis::new(self.0[0].1.run.grid, range.unwrap_or_default(), MOST_STEPS)
    }

    pub(crate) fn figures(&self) -> Vec<Figure> {
        let shared = self.axis();
        let overlay = |mut figure: Figure, averaged, track: fn(&Axis, &Flow) -> Track| {
            for (at, (name, scope, _)) in self.0.iter().enumerate() {
                let axis = shared.on(scope.run.grid);
                let tracks = leading(scope.run).map(|(_, flow)| track(&axis, flow));
                figure.add(*name, at, Shape::Line, combined(tracks, averaged));
            }
            figure
        };
        let rates = |id, title| {
            let mut figure = shared.figure((Section::Rates, id, title), "kbit/s");
            for (name, scope, _) in &self.0 {
                let link = scope.run.links.iter().find(|l| !l.capacity.is_empty());
                let Some(link) = link else { continue };
                let capacity = shared.on(scope.run.grid).track(|_, window| {
                    let bps = link.mean_bps(window)?;
                    scope.run.span.contains(window.from).then_some(bps / 1e3)
                });
                let shown = |series: &Series| {
                    let mut pairs = capacity.iter().copied().zip(series.values.iter());
                    pairs.all(|(own, other)| own.is_nan() || own == other)
                };
                if figure.series.is_empty() {
                    figure.reference("capacity", capacity);
                } else if !figure.series.iter().any(shown) {
                    figure.reference(format!("capacity of {name}"), capacity);
                }
            }
            figure
        };
        let groups = self
            .0
            .iter()
            .enumerate()
            .map(|(at, (name, scope, _))| Group {
                label: (*name).to_owned(),
                colour: at,
                flows: leading(scope.run).map(|(_, flow)| flow).collect(),
                window: scope.window,
            });
        let points = self.0.iter().map(|(name, scope, summary)| {
            let flows = leading(scope.run).map(|(at, _)| &summary.whole.flows[at]);
            ((*name).to_owned(), flows.collect())
        });
        let delay = shared.figure(
            (Section::Delay, "delay", "Mean one-way delay of media"),
            "ms",
        );
        let loss = shared.figure((Section::Loss, "loss", "Media packets missing"), "%");
        let mut figures = vec![
            throughput_and_delay(&points.collect::<Vec<_>>()),
            overlay(
                rates("send-rate", "Sending rate of all media"),
                false,
                |a, f| a.rate(f, &f.rates.sent),
            ),
            overlay(
                rates("receive-rate", "Receiver rate of all media"),
                false,
                |a, f| a.rate(f, &f.rates.received),
            ),
            overlay(delay, true, Axis::mean_delay),
            overlay(loss, true, Axis::missing),
            delay_cdf(&groups.collect::<Vec<_>>()),
        ];
        figures.retain(Figure::has_data);
        figures
    }

    pub(crate) fn page(&self) -> String {
        let figures = self.figures();
        let title = format!("Comparison of {} runs", self.0.len());
        let charts: String = figures.iter().enumerate().map(slot).collect();
        let body = [
            format!("<h1>{title}</h1>\n"),
            self.runs().html(),
            list("notes", &self.doubts()),
            section("Flows", &self.flows(&tables::MAIN).html()),
            section("Overlaid", &(hint(self.axis().step_s()) + &charts)),
            section("Rates", &self.flows(&tables::RATES).html()),
            section("Delay", &self.flows(&tables::DELAY).html()),
            section("Loss", &self.flows(&tables::LOSS).html()),
            section("Frames", &self.flows(&tables::FRAMES).html()),
        ];
        document(&title, &body.concat(), &figures)
    }
}
