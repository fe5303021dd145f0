//! The charts of one case, with a curve for each controller.

use rtpbed_analysis::Series;
use rtpbed_analysis::chart::{Curve, Plot, Point, Style};

use super::Report;
use crate::suite::cell::Row;
use crate::suite::columns::{FRAME_DELAY_P95, QUEUING_P95, RATE};
use crate::suite::statistics::quantile;

/// A column of a paper cannot show more steps of time than this.
const MAX_STEPS: usize = 200;
/// The points of a CDF, each at a quantile of the pooled seeds.
const CDF_POINTS: usize = 200;
const BAND: [f64; 2] = [0.1, 0.9];

/// The rows of a case, each with the series of its sound seeds.
struct Case<'a> {
    report: &'a Report<'a>,
    rows: &'a [Row<'a>],
    series: &'a [Vec<Series>],
}

/// Each chart with the end of its files' names, and its caption.
pub(super) fn of_case(
    report: &Report<'_>,
    rows: &[Row<'_>],
    series: &[Vec<Series>],
) -> [(&'static str, &'static str, Plot); 6] {
    let case = Case {
        report,
        rows,
        series,
    };
    let mut rate = case.over_time("received rate (kbit/s)", |run| &run.receive_kbps);
    let all = Vec::from_iter(series.iter().flatten());
    let capacity = median(&all, &case.time_axis(), |run| &run.capacity_kbps);
    if capacity.iter().any(|point| point.y.is_finite()) {
        rate.curves.insert(
            0,
            Curve {
                name: "capacity".into(),
                look: None,
                points: capacity,
            },
        );
    }
    let delay = Plot {
        y_may_be_log: true,
        ..case.over_time("one-way delay (ms)", |run| &run.delay_ms)
    };
    [
        (
            "throughput-delay",
            "Throughput against queuing delay",
            case.trade_off(QUEUING_P95, "p95 queuing delay (ms)"),
        ),
        (
            "packet-delay-cdf",
            "CDF of packet delay",
            case.cdf("one-way delay of packets (ms)", |run| &run.packet_delay_ms),
        ),
        ("rate", "Rate over time", rate),
        (
            "throughput-frame-delay",
            "Throughput against frame delay",
            case.trade_off(FRAME_DELAY_P95, "p95 frame delay (ms)"),
        ),
        (
            "frame-delay-cdf",
            "CDF of frame delay",
            case.cdf("frame delay (ms)", |run| &run.frame_delay_ms),
        ),
        ("delay", "Delay over time", delay),
    ]
}

/// The median over `runs` of one of their tracks, step by step, with its band.
fn median(
    runs: &[&Series],
    axis: &(Vec<f64>, f64),
    track: fn(&Series) -> &[Option<f64>],
) -> Vec<Point> {
    let tracks = Vec::from_iter(runs.iter().map(|run| run.resample(track(run), axis)));
    let point = |(step, start): (usize, &f64)| {
        let mut values = Vec::from_iter(
            tracks
                .iter()
                .map(|track| track[step])
                .filter(|value| value.is_finite()),
        );
        values.sort_by(f64::total_cmp);
        Point {
            x: Series::rounded(start + axis.1 / 2.0),
            y: Series::rounded(quantile(&values, 0.5)),
            x_range: None,
            y_range: (values.len() > 1)
                .then(|| BAND.map(|fraction| Series::rounded(quantile(&values, fraction)))),
        }
    };
    axis.0.iter().enumerate().map(point).collect()
}

impl Case<'_> {
    fn plot(&self, labels: [&str; 2], points: impl Fn(Row<'_>, &[Series]) -> Vec<Point>) -> Plot {
        let curve = |(row, series): (&Row<'_>, &Vec<Series>)| Curve {
            name: row.controller(),
            look: self.report.look(*row),
            points: points(*row, series),
        };
        let [x_label, y_label] = labels.map(str::to_owned);
        Plot {
            x_label,
            y_label,
            curves: self.rows.iter().zip(self.series).map(curve).collect(),
            ..Plot::default()
        }
    }

    fn trade_off(&self, delay_key: &str, label: &str) -> Plot {
        let [delay, rate] = [delay_key, RATE].map(|key| self.report.results.column(key));
        let plot = self.plot([label, "video rate (kbit/s)"], |row, _| {
            let estimates = row.estimate(delay).zip(row.estimate(rate));
            Vec::from_iter(estimates.map(|(x, y)| Point {
                x: x.mean,
                y: y.mean,
                x_range: x.range(),
                y_range: y.range(),
            }))
        });
        Plot {
            style: Style::Points,
            x_may_be_log: true,
            ..plot
        }
    }

    fn cdf(&self, label: &str, quantiles: fn(&Series) -> &[f64]) -> Plot {
        let plot = self.plot([label, "cumulative share (%)"], |_, runs| {
            let seeds = Vec::from_iter(runs.iter().map(quantiles).filter(|own| !own.is_empty()));
            let mut pooled = seeds.concat();
            pooled.sort_by(f64::total_cmp);
            let delays =
                (0..=CDF_POINTS).map(|step| quantile(&pooled, step as f64 / CDF_POINTS as f64));
            let point = |delay: f64| {
                let shares: f64 = seeds
                    .iter()
                    .map(|own| Series::share_below(own, delay))
                    .sum();
                Point {
                    x: Series::rounded(delay),
                    y: Series::rounded(100.0 * shares / seeds.len() as f64),
                    ..Point::default()
                }
            };
            delays
                .filter(|delay| delay.is_finite())
                .map(point)
                .collect()
        });
        Plot {
            x_may_be_log: true,
            ..plot
        }
    }

    fn time_axis(&self) -> (Vec<f64>, f64) {
        let (starts, step_s) = Series::shared_axis(self.series.iter().flatten());
        let joined = starts.len().div_ceil(MAX_STEPS).max(1);
        (
            starts.into_iter().step_by(joined).collect(),
            step_s * joined as f64,
        )
    }

    fn over_time(&self, label: &str, track: fn(&Series) -> &[Option<f64>]) -> Plot {
        let axis = self.time_axis();
        self.plot(["time (s)", label], |_, runs| {
            median(&Vec::from_iter(runs), &axis, track)
        })
    }
}
