//! The figures whose axis is not time: distributions, autocorrelation, and throughput against delay.

use super::figure::{Figure, Section, Shape};
use super::lines::{Detail, media_stand_out};
use super::pen::{MAX_LINES, Pen};
use super::tracks::{delays, frame_delays};
use crate::metrics::traffic::Traffic;
use crate::metrics::{FlowSummary, Scope};
use crate::run::Flow;
use crate::summary::Summary;

/// The steps along a distribution function.
const CDF_STEPS: usize = 500;
/// Bursts of this length or more share the last bar.
const LONGEST_BURST: usize = 30;

/// The flows that one series stands for, by their places in the run.
struct Group {
    label: String,
    pen: Pen,
    flows: Vec<usize>,
}

/// A group for each of the flows that are `wanted` or, if they are too many, one for all but a few media flows.
fn groups<'a>(flows: &'a [Flow], detail: Detail, wanted: impl Fn(&'a Flow) -> bool) -> Vec<Group> {
    let pens = Pen::of_flows(flows);
    let places = Vec::from_iter((0..flows.len()).filter(|at| wanted(&flows[*at])));
    let media = places.iter().filter(|at| flows[**at].is_media()).count();
    let stands_out = |at: &usize| {
        detail.shows_each(places.len()) || media_stand_out(media) && flows[*at].is_media()
    };
    let (own, rest): (Vec<_>, Vec<_>) = places.iter().copied().partition(stands_out);
    let rest = (!rest.is_empty()).then(|| Group {
        label: if own.is_empty() {
            "all flows"
        } else {
            "other flows"
        }
        .into(),
        pen: Pen::other(0),
        flows: rest,
    });
    let single = |at: usize| Group {
        label: flows[at].name().into(),
        pen: pens[at],
        flows: vec![at],
    };
    own.into_iter().map(single).chain(rest).collect()
}

pub(super) fn of_run(scope: Scope<'_>, summary: &Summary, detail: Detail) -> Vec<Figure> {
    let (flows, window) = (&scope.run.flows, scope.window);
    let mut figures = vec![
        cdf(flows, detail, delay_cdf_axis, |flow| delays(flow, window)),
        cdf(flows, detail, frame_delay_cdf_axis, |flow| {
            frame_delays(flow, window)
        }),
        bursts(scope),
    ];
    if flows.len() > MAX_LINES {
        // A series for each of many flows would give a CSV file with as many columns as rows.
        let series = groups(flows, Detail::Page, |_| true)
            .into_iter()
            .map(|group| {
                let summaries = group
                    .flows
                    .iter()
                    .filter_map(|at| summary.whole.flows.get(*at));
                Dots {
                    label: group.label,
                    pen: group.pen,
                    flows: summaries.collect(),
                }
            });
        figures.push(scatter(&Vec::from_iter(series)));
    }
    figures.extend(summary.traffic.iter().flat_map(traffic));
    figures
}

/// An empty CDF of delays from `min` to `max`, and the step of its axis.
fn cdf_axis(name: (Section, &str, &str), y_label: &str, min: f64, max: f64) -> (Figure, f64) {
    let step = ((max - min) / CDF_STEPS as f64).max(1e-3);
    // The first step lies below every delay, so that each line rises from zero.
    let x = (0..CDF_STEPS + 2).map(|at| min + (at as f64 - 1.0) * step);
    (
        Figure::new(name, ("delay (ms)", x.collect()), y_label),
        step,
    )
}

pub(super) fn delay_cdf_axis(min: f64, max: f64) -> (Figure, f64) {
    let name = (Section::Delay, "delay-cdf", "CDF of packet delay");
    cdf_axis(name, "% of packets", min, max)
}

fn frame_delay_cdf_axis(min: f64, max: f64) -> (Figure, f64) {
    let name = (Section::Frames, "frame-delay-cdf", "CDF of frame delay");
    cdf_axis(name, "% of frames", min, max)
}

/// The CDF of each flow's `samples`, which are counted in the steps of an `axis` so that none need be stored.
fn cdf<'a, I: Iterator<Item = f64>>(
    flows: &'a [Flow],
    detail: Detail,
    axis: fn(f64, f64) -> (Figure, f64),
    samples: impl Fn(&'a Flow) -> I,
) -> Figure {
    let extremes = |(min, max): (f64, f64), ms: f64| (min.min(ms), max.max(ms));
    let (min, max) = flows
        .iter()
        .flat_map(&samples)
        .fold((f64::INFINITY, f64::NEG_INFINITY), extremes);
    let (mut figure, step) = axis(min, max);
    for group in groups(flows, detail, |flow| samples(flow).next().is_some()) {
        let mut counts = vec![0.0; CDF_STEPS + 2];
        for ms in group.flows.iter().flat_map(|at| samples(&flows[*at])) {
            counts[(((ms - min) / step).ceil() as usize).min(CDF_STEPS) + 1] += 1.0;
        }
        let (all, mut below) = (counts.iter().sum::<f64>(), 0.0);
        for count in &mut counts {
            below += *count;
            *count = 100.0 * below / all;
        }
        figure.draw(group.label, group.pen, Shape::Line, counts);
    }
    figure
}

fn bursts(scope: Scope<'_>) -> Figure {
    let mut counts = vec![0.0; LONGEST_BURST];
    for flow in &scope.run.flows {
        for burst in scope.window.slice(&flow.packets.bursts, |burst| burst.time) {
            counts[(burst.length as usize).min(LONGEST_BURST) - 1] += 1.0;
        }
    }
    let x = (1..=LONGEST_BURST).map(|length| length as f64).collect();
    let name = (Section::Loss, "loss-bursts", "Lengths of loss bursts");
    let mut figure = Figure::new(
        name,
        ("packets in a row (the last bar: or more)", x),
        "bursts",
    );
    if super::tracks::stirs(&counts) {
        figure.draw("all flows", Pen::other(0), Shape::Bars, counts);
    }
    figure
}

/// One series of a scatter plot, with a dot for each flow.
struct Dots<'a> {
    label: String,
    pen: Pen,
    flows: Vec<&'a FlowSummary>,
}

/// A dot for each flow, and a series for each run.
pub(super) fn throughput_and_delay(runs: &[(String, Vec<&FlowSummary>)]) -> Figure {
    let series = runs
        .iter()
        .enumerate()
        .map(|(number, (label, flows))| Dots {
            label: label.clone(),
            pen: Pen::numbered(number),
            flows: flows.clone(),
        });
    scatter(&Vec::from_iter(series))
}

fn scatter(series: &[Dots<'_>]) -> Figure {
    struct Dot<'a> {
        delay_ms: f64,
        kbps: f64,
        series: usize,
        name: &'a str,
    }
    let mut dots = Vec::new();
    for (at, own) in series.iter().enumerate() {
        dots.extend(own.flows.iter().filter_map(|flow| {
            Some(Dot {
                delay_ms: flow.metrics.delay_ms?.p95,
                kbps: flow.metrics.receive_rate_bps?.mean / 1e3,
                series: at,
                name: if own.flows.len() == 1 {
                    &own.label
                } else {
                    &flow.name
                },
            })
        }));
    }
    dots.sort_by(|a, b| a.delay_ms.total_cmp(&b.delay_ms));
    let name = (
        Section::Delay,
        "throughput-delay",
        "Mean throughput against delay",
    );
    let x = dots.iter().map(|dot| dot.delay_ms).collect();
    let mut figure = Figure::new(name, ("95th percentile of delay (ms)", x), "kbit/s");
    figure.names = dots.iter().map(|dot| dot.name.to_owned()).collect();
    for (at, own) in series.iter().enumerate() {
        let values = dots
            .iter()
            .map(|dot| if dot.series == at { dot.kbps } else { f64::NAN });
        figure.draw(&own.label, own.pen, Shape::Points, Vec::from_iter(values));
    }
    figure
}

fn traffic(traffic: &Traffic) -> [Figure; 2] {
    let histogram = &traffic.interarrival_histogram;
    let middles = (0..histogram.counts.len()).map(|at| (at as f64 + 0.5) * histogram.bin_ms);
    let name = (Section::Traffic, "interarrival", "Time between packets");
    let mut gaps = Figure::new(name, ("gap (ms)", middles.collect()), "packets");
    let counts = histogram.counts.iter().map(|count| *count as f64);
    gaps.draw(
        "all forward RTP",
        Pen::other(0),
        Shape::Bars,
        Vec::from_iter(counts),
    );

    let scales = traffic.autocorrelation.iter();
    let lags = 0..scales
        .clone()
        .map(|s| s.coefficients.len())
        .max()
        .unwrap_or(0);
    let name = (
        Section::Traffic,
        "autocorrelation",
        "Autocorrelation of the rate",
    );
    let x = lags.clone().map(|lag| lag as f64).collect();
    let mut correlation = Figure::new(name, ("lag (intervals)", x), "coefficient");
    for (at, scale) in scales.enumerate() {
        let value = |lag| scale.coefficients.get(lag).copied().unwrap_or(f64::NAN);
        let label = format!("{} ms intervals", scale.interval_ms);
        correlation.draw(
            label,
            Pen::other(at),
            Shape::Line,
            Vec::from_iter(lags.clone().map(value)),
        );
    }
    [gaps, correlation]
}
