//! Several runs, overlaid and side by side.

use maud::{Render, html};
use rtpbed_common::settings::Value;

use super::figure::{self, Figure, Section, Shape, TIME};
use super::html::{document, hint, list, section, slot};
use super::shapes::{delay_cdf_axis, throughput_and_delay};
use super::table::{Table, number, word};
use super::{Series, printable, tables};
use crate::metrics::FlowSummary;
use crate::summary::Summary;

/// More lines than this on one chart cannot be told apart.
const MAX_OVERLAID: usize = 32;

/// The runs of a comparison, each with its name.
#[derive(Debug)]
pub(crate) struct Compared<'a> {
    pub(crate) runs: &'a [(String, Series, Summary)],
    /// The page that groups them by controller.
    pub(crate) grouped: Option<&'a str>,
}

/// The flows that stand for a run: those under test or, with none, all.
fn leading(summary: &Summary) -> Vec<&FlowSummary> {
    let flows = &summary.whole.flows;
    let any = flows.iter().any(FlowSummary::is_under_test);
    flows
        .iter()
        .filter(|flow| flow.is_under_test() || !any)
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
        for (name, _, summary) in self.runs {
            let (whole, links) = (&summary.whole, &summary.whole.links);
            let link = links.iter().find(|link| link.capacity_bps.is_some());
            let jain = links.iter().find_map(|link| link.fairness.get(1)?.jain);
            table.row([
                name.clone(),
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
        for (name, _, summary) in self.runs {
            for flow in &summary.whole.flows {
                let lead = [name.clone(), tables::label(flow)].into_iter();
                table.row(lead.chain(columns.iter().map(|(_, cell)| cell(&flow.metrics))));
            }
        }
        table.pruned()
    }

    /// Each run's problems and warnings.
    fn doubts(&self) -> Vec<String> {
        let mut doubts = Vec::new();
        for (name, _, summary) in self.runs {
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
    fn axis(&self) -> (Vec<f64>, f64) {
        Series::shared_axis(self.runs.iter().map(|(_, series, _)| series))
    }

    pub(crate) fn figures(&self) -> Vec<Figure> {
        if self.runs.len() > MAX_OVERLAID {
            return Vec::new();
        }
        let axis = self.axis();
        let over_time = |name, unit| Figure::new(name, (TIME, axis.0.clone()), unit);
        let overlay = |mut figure: Figure, track: fn(&Series) -> &[Option<f64>]| {
            for (at, (name, series, _)) in self.runs.iter().enumerate() {
                figure.add(name, at, Shape::Line, series.resample(track(series), &axis));
            }
            figure
        };
        let rates = |id, title| {
            let mut figure = over_time((Section::Rates, id, title), "kbit/s");
            for (name, series, _) in self.runs {
                let capacity = series.resample(&series.capacity_kbps, &axis);
                let shown = |line: &figure::Series| {
                    let mut pairs = capacity.iter().copied().zip(line.values.iter());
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
        let points = self
            .runs
            .iter()
            .map(|(name, _, summary)| (name.clone(), leading(summary)));
        let delay = over_time(
            (Section::Delay, "delay", "Mean one-way delay of media"),
            "ms",
        );
        let loss = over_time((Section::Loss, "loss", "Media packets missing"), "%");
        let mut figures = vec![
            throughput_and_delay(&points.collect::<Vec<_>>()),
            overlay(rates("send-rate", "Sending rate of all media"), |series| {
                &series.send_kbps
            }),
            overlay(
                rates("receive-rate", "Receiver rate of all media"),
                |series| &series.receive_kbps,
            ),
            overlay(delay, |series| &series.delay_ms),
            overlay(loss, |series| &series.loss_percent),
            self.delay_cdf(),
        ];
        figures.retain(Figure::has_data);
        figures
    }

    fn delay_cdf(&self) -> Figure {
        let all = self
            .runs
            .iter()
            .flat_map(|(_, series, _)| series.packet_delay_ms.iter().copied());
        let (mut figure, _) = delay_cdf_axis(
            all.clone().fold(f64::INFINITY, f64::min),
            all.fold(f64::NEG_INFINITY, f64::max),
        );
        for (at, (name, series, _)) in self.runs.iter().enumerate() {
            let below = |delay: &f64| 100.0 * Series::share_below(&series.packet_delay_ms, *delay);
            figure.add(
                name,
                at,
                Shape::Line,
                Vec::from_iter(figure.x.iter().map(below)),
            );
        }
        figure
    }

    pub(crate) fn page(&self) -> String {
        let figures = self.figures();
        let title = format!("Comparison of {} runs", self.runs.len());
        let flows =
            |title, columns: &[tables::Column]| section(title, &self.flows(columns).render());
        let overlaid = html! {
            @if !figures.is_empty() { (hint(self.axis().1)) }
            @for (at, figure) in figures.iter().enumerate() { (slot(at, figure)) }
        };
        let body = html! {
            h1 { (title) }
            @if let Some(page) = self.grouped {
                p { a href=(page) { "The same runs grouped by controller, with confidence intervals" } }
            }
            (self.runs())
            (list("notes", &self.doubts()))
            (flows("Flows", &tables::MAIN))
            (section("Overlaid", &overlaid))
            (flows("Rates", &tables::RATES))
            (flows("Delay", &tables::DELAY))
            (flows("Loss", &tables::LOSS))
            (flows("Frames", &tables::FRAMES))
        };
        document(&title, &body, &figures)
    }
}
