//! Which figures a run's report has.

use rtpbed_common::record::Direction;

use super::figure::{Figure, Section, Shape};
use super::lines::{Builder, Detail, axis};
use super::pen::Pen;
use super::tracks::Track;
use super::{marks, shapes};
use crate::metrics::Scope;
use crate::metrics::fairness::{GUIDELINE, Rivals};
use crate::metrics::frames::request_times;
use crate::metrics::link::Load;
use crate::run::{Flow, Link, Sent};
use crate::summary::Summary;
use crate::window::PER_SECOND;

/// The most columns of controller state that are drawn.
const MAX_COLUMNS: usize = 24;

pub(crate) fn figures(scope: Scope<'_>, summary: &Summary, detail: Detail) -> Vec<Figure> {
    let run = scope.run;
    let mut builder = Builder {
        scope,
        axis: axis(scope, detail),
        detail,
        pens: Pen::of_flows(&run.flows),
        checks: &summary.checks,
        figures: Vec::new(),
    };
    builder.groups();
    builder.rates();
    builder.delay();
    builder.queue();
    builder.loss();
    builder.frames();
    builder.controller();
    run.links.iter().for_each(|link| builder.fairness(link));
    let mut figures = builder.figures;
    figures.extend(shapes::of_run(scope, summary, detail));
    figures.retain(Figure::has_data);
    marks::draw(scope, &summary.checks, &mut figures);
    figures
}

impl Builder<'_> {
    /// The links with a limit that some flow's data meets.
    pub(super) fn bottlenecks(&self) -> Vec<&Link> {
        let run = self.scope.run;
        let used = |link: &&Link| run.flows.iter().any(|flow| link.carries(flow));
        let limited = run.links.iter().filter(|link| !link.capacity.is_empty());
        limited.filter(used).collect()
    }

    fn rates(&mut self) {
        let (axis, run, links) = (&self.axis, self.scope.run, self.bottlenecks());
        let named = |what: &str, link: &Link| match links.len() {
            1 => what.to_owned(),
            _ => format!("{what}, {}", link.label()),
        };
        let with_capacity = |name, wanted: bool| {
            let mut figure = axis.figure(name, "kbit/s");
            for link in links.iter().filter(|_| wanted) {
                figure.reference(named("capacity", link), axis.capacity(link));
            }
            figure
        };
        let few = self.detail.shows_each(run.flows.len());
        let mut load = with_capacity(
            (
                Section::Rates,
                "load",
                "Load on the link, all flows, with headers",
            ),
            true,
        );
        for (at, link) in links.iter().enumerate() {
            let loads = [
                ("offered", Load::offered(run, link)),
                ("carried", Load::carried(run, link)),
                (
                    "delivered",
                    Load::delivered(run, link).filter(|_| link.has_losses()),
                ),
            ];
            for (turn, (what, total)) in loads.into_iter().enumerate() {
                let track = axis.track(|range, _| Some(total.as_ref()?.bps(range) / 1e3));
                load.draw(
                    named(what, link),
                    Pen::other(3 * at + turn),
                    Shape::Line,
                    track,
                );
            }
        }
        let mut sent = with_capacity((Section::Rates, "send-rate", "Sending rate"), few);
        self.each(&mut sent, "", |flow| axis.rate(flow, &flow.rates.sent));
        self.beside(&mut sent, "target", |flow| match flow.is_media() {
            true => axis.samples(flow.column("target_bps"), 1e-3),
            false => Track::new(),
        });
        let mut received = with_capacity((Section::Rates, "receive-rate", "Receiver rate"), few);
        self.each(&mut received, "", |f| axis.rate(f, &f.rates.received));
        self.beside(&mut received, "goodput", |flow| {
            let [all, good] =
                [&flow.rates.received, &flow.rates.goodput].map(|b| axis.rate(flow, b));
            let differs = all.iter().zip(&good).any(|(all, good)| all > good);
            if differs || self.detail == Detail::Full {
                good
            } else {
                Track::new()
            }
        });
        for figure in [&mut sent, &mut received, &mut load] {
            figure.follow_data();
        }
        self.figures.extend(match few {
            true => [sent, received, load],
            false => [load, sent, received],
        });
    }

    fn delay(&mut self) {
        let axis = &self.axis;
        let mut delay = axis.figure(
            (
                Section::Delay,
                "delay",
                "One-way packet delay, by time of sending",
            ),
            "ms",
        );
        self.each(&mut delay, "mean", |flow| axis.mean_delay(flow));
        self.beside(&mut delay, "max", |flow| match flow.is_media() {
            true => axis.max_delay(flow),
            false => Track::new(),
        });
        let rtt = self.simple(
            (
                Section::Delay,
                "transport-rtt",
                "Round-trip time of TCP and QUIC",
            ),
            "ms",
            |flow| {
                let rows = flow.transport.iter();
                axis.samples(
                    &Vec::from_iter(rows.filter_map(|r| Some((r.time, r.rtt_ms?)))),
                    1.0,
                )
            },
        );
        let name = (
            Section::Delay,
            "queuing-delay",
            "Queuing delay, 95th percentile of each step",
        );
        let queuing = self.simple(name, "ms", |flow| axis.queuing_delay(flow));
        self.figures.extend([delay, queuing, rtt]);
    }

    fn queue(&mut self) {
        let mut queue = self.axis.figure(
            (
                Section::Queue,
                "queue",
                "Longest queue, as time at the link's capacity",
            ),
            "ms",
        );
        for (at, link) in self.scope.run.links.iter().enumerate() {
            queue.draw(
                link.label(),
                Pen::other(at),
                Shape::Line,
                self.axis.queue(link),
            );
        }
        self.figures.push(queue);
    }

    fn loss(&mut self) {
        let (axis, deadline) = (&self.axis, self.scope.options.deadline);
        let title = match self.scope.run.flows.iter().any(|flow| flow.host_drops > 0) {
            true => "Packets missing, the hosts' own drops included",
            false => "Packets lost",
        };
        let loss = self.simple((Section::Loss, "loss", title), "%", |f| axis.missing(f));
        let late = self.simple(
            (
                Section::Loss,
                "discards",
                "Packets that missed the playout deadline",
            ),
            "%",
            |flow| {
                let late = |p: &Sent| p.delay_ms().is_some_and(|ms| flow.is_late(ms, deadline));
                axis.percent(flow, late)
            },
        );
        let marks = self.simple((Section::Loss, "marks", "Packets marked CE"), "%", |f| {
            axis.marked(f)
        });
        self.figures.push(loss);
        self.push_if_stirred(late);
        self.push_if_stirred(marks);
    }

    fn frames(&mut self) {
        let (axis, flows) = (&self.axis, &self.scope.run.flows);
        let name = (Section::Frames, "frame-delay", "Longest frame delay");
        let delay = self.simple(name, "ms", |flow| axis.frame_delay(flow));
        let name = (
            Section::Frames,
            "frame-size",
            "Largest frame, and key-frame requests",
        );
        let mut size = self.simple(name, "kB", |flow| axis.frame_size(flow, false));
        for (at, flow) in flows.iter().enumerate().filter(|_| self.roomy()) {
            let label = format!("{} key frame", flow.name());
            size.draw(
                label,
                self.pens[at],
                Shape::Points,
                axis.frame_size(flow, true),
            );
        }
        let mut asked: Vec<_> = flows.iter().flat_map(request_times).collect();
        asked.sort_unstable();
        let asked = axis.track(|_, window| window.slice(&asked, |time| *time).first().map(|_| 0.0));
        size.draw("key frame requested", Pen::other(2), Shape::Points, asked);
        let name = (
            Section::Frames,
            "freezes",
            "Time for which the picture was frozen",
        );
        let frozen = self.simple(name, "%", |flow| axis.frozen(flow));
        let name = (
            Section::Frames,
            "playout-delay",
            "Playout: longest delay from capture to display",
        );
        let displayed = self.simple(name, "ms", |flow| super::playout::delay(axis, flow));
        let name = (
            Section::Frames,
            "playout-freezes",
            "Playout: time for which the picture was frozen",
        );
        let stalled = self.simple(name, "%", |flow| super::playout::frozen(axis, flow));
        self.figures.extend([delay, size]);
        self.push_if_stirred(frozen);
        self.push_if_stirred(displayed);
        self.push_if_stirred(stalled);
    }

    fn controller(&mut self) {
        let mut names: Vec<&str> = Vec::new();
        for column in self.scope.run.flows.iter().flat_map(|f| &f.controller) {
            let room = names.len() < MAX_COLUMNS || self.detail == Detail::Full;
            if room && !names.contains(&column.name.as_str()) {
                names.push(&column.name);
            }
        }
        for name in names {
            let (unit, scale) = match name.rsplit_once('_').map(|(_, unit)| unit) {
                Some("bps") => ("kbit/s", 1e-3),
                Some(unit @ ("ms" | "s" | "bytes" | "packets")) => (unit, 1.0),
                _ => ("value", 1.0),
            };
            let id = format!("controller-{name}");
            let track = |flow: &Flow| self.axis.samples(flow.column(name), scale);
            self.figures
                .push(self.simple((Section::Controller, &id, name), unit, track));
        }
    }

    fn fairness(&mut self, link: &Link) {
        let run = self.scope.run;
        let flows: Vec<&Flow> = run.flows.iter().filter(|flow| link.carries(flow)).collect();
        let rivals = Rivals::among(&flows);
        if !rivals.compete() {
            return;
        }
        // Each step is judged by the second that it starts, which is the RFC's shortest time scale.
        let compare = |range: std::ops::Range<i64>| {
            rivals.compare(
                run.grid,
                range.start..range.end.max(range.start + PER_SECOND),
            )
        };
        let place = match (link.hop, link.direction) {
            (1, Direction::Forward) => String::new(),
            _ => format!(" {}", link.label()),
        };
        let (axis, id) = (&self.axis, |name: &str| format!("{name}{place}"));
        let mut ratio = axis.figure(
            (
                Section::Fairness,
                &id("fairness-ratio"),
                &id("Throughput ratio"),
            ),
            "ratio",
        );
        let cross = axis.track(|range, _| compare(range).cross_ratio);
        let least = Some(GUIDELINE.start()).filter(|_| !rivals.cross.is_empty());
        for bound in [GUIDELINE.end()].into_iter().chain(least) {
            ratio.reference(
                format!("guideline {bound}"),
                axis.track(|_, _| Some(*bound)),
            );
        }
        let among = axis.track(|range, _| compare(range).ratio);
        ratio.draw(
            "highest media flow / lowest",
            Pen::other(0),
            Shape::Line,
            among,
        );
        ratio.draw("media flow / cross flow", Pen::other(1), Shape::Line, cross);
        let mut jain = axis.figure(
            (Section::Fairness, &id("jain"), &id("Jain's index")),
            "index",
        );
        jain.draw(
            "media flows",
            Pen::other(0),
            Shape::Line,
            axis.track(|range, _| compare(range).jain),
        );
        self.figures.extend([ratio, jain]);
    }
}
