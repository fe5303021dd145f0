//! The figures whose axis is not time: distributions, autocorrelation, and throughput against delay.

use super::figure::{Figure, MAX_LINES, Section, Shape};
use super::lines::Detail;
use super::tracks::delays;
use crate::metrics::traffic::Traffic;
use crate::metrics::{FlowSummary, Scope};
use crate::run::Flow;
use crate::summary::Summary;
use crate::window::Window;

/// The steps along a distribution function.
const CDF_STEPS: usize = 500;
/// Bursts of this length or more share the last bar.
const LONGEST_BURST: usize = 30;

/// The packets of some flows in a window, under one label.
struct Group<'a> {
    label: String,
    colour: usize,
    flows: Vec<&'a Flow>,
    window: Window,
}

pub(super) fn of_run(scope: Scope<'_>, summary: &Summary, detail: Detail) -> Vec<Figure> {
    let flows = &scope.run.flows;
    let group = |label: &str, colour, flows| Group {
        label: label.into(),
        colour,
        flows,
        window: scope.window,
    };
    let groups = match detail.shows_each(flows.len()) {
        true => Vec::from_iter(
            flows
                .iter()
                .enumerate()
                .map(|(at, f)| group(f.name(), at, vec![f])),
        ),
        false => vec![group("all flows", 0, flows.iter().collect())],
    };
    let mut figures = vec![delay_cdf(&groups), bursts(scope)];
    if flows.len() > MAX_LINES {
        figures.push(throughput_and_delay(&[(
            "a flow".into(),
            summary.whole.flows.iter().collect(),
        )]));
    }
    figures.extend(summary.traffic.iter().flat_map(traffic));
    figures
}

/// An empty distribution of packet delays from `min` to `max`, and the step of its axis.
pub(super) fn delay_cdf_axis(min: f64, max: f64) -> (Figure, f64) {
    let step = ((max - min) / CDF_STEPS as f64).max(1e-3);
    // The first step lies below every delay, so that each line rises from zero.
    let x = (0..CDF_STEPS + 2).map(|at| min + (at as f64 - 1.0) * step);
    let name = (Section::Delay, "delay-cdf", "Distribution of packet delay");
    (
        Figure::new(name, ("delay (ms)", x.collect()), "% of packets"),
        step,
    )
}

fn delay_cdf(groups: &[Group<'_>]) -> Figure {
    let each = |group: &Group<'_>, visit: &mut dyn FnMut(f64)| {
        let all = group.flows.iter().flat_map(|f| delays(f, group.window));
        all.for_each(visit);
    };
    let (mut least, mut most) = (f64::INFINITY, f64::NEG_INFINITY);
    for group in groups {
        each(group, &mut |ms| {
            (least, most) = (least.min(ms), most.max(ms))
        });
    }
    let (mut figure, step) = delay_cdf_axis(least, most);
    for group in groups {
        let mut counts = vec![0.0; CDF_STEPS + 2];
        each(group, &mut |ms| {
            counts[(((ms - least) / step).ceil() as usize).min(CDF_STEPS) + 1] += 1.0;
        });
        let (all, mut below) = (counts.iter().sum::<f64>(), 0.0);
        for count in &mut counts {
            below += *count;
            *count = 100.0 * below / all;
        }
        figure.add(&group.label, group.colour, Shape::Line, counts);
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
        figure.add("all flows", 0, Shape::Bars, counts);
    }
    figure
}

/// A point for each flow, and a series for each group of flows.
pub(super) fn throughput_and_delay(groups: &[(String, Vec<&FlowSummary>)]) -> Figure {
    let mut points = Vec::new();
    for (group, (_, flows)) in groups.iter().enumerate() {
        let metrics = flows.iter().map(|flow| &flow.metrics);
        let known = metrics.filter_map(|m| m.delay_ms.zip(m.receive_rate_bps));
        points.extend(known.map(|(delay, rate)| (delay.p95, rate.mean / 1e3, group)));
    }
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    let name = (
        Section::Delay,
        "throughput-delay",
        "Mean throughput against delay",
    );
    let x = points.iter().map(|point| point.0).collect();
    let mut figure = Figure::new(name, ("95th percentile of delay (ms)", x), "kbit/s");
    for (at, (label, _)) in groups.iter().enumerate() {
        let own = |&(_, kbps, group): &(f64, f64, usize)| if group == at { kbps } else { f64::NAN };
        figure.add(
            label,
            at,
            Shape::Points,
            Vec::from_iter(points.iter().map(own)),
        );
    }
    figure
}

fn traffic(traffic: &Traffic) -> [Figure; 2] {
    let histogram = &traffic.interarrival_histogram;
    let middles = (0..histogram.counts.len()).map(|at| (at as f64 + 0.5) * histogram.bin_ms);
    let name = (Section::Traffic, "interarrival", "Time between packets");
    let mut gaps = Figure::new(name, ("gap (ms)", middles.collect()), "packets");
    let counts = histogram.counts.iter().map(|count| *count as f64);
    gaps.add("all forward RTP", 0, Shape::Bars, Vec::from_iter(counts));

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
        correlation.add(
            label,
            at,
            Shape::Line,
            Vec::from_iter(lags.clone().map(value)),
        );
    }
    [gaps, correlation]
}
