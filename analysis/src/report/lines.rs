//! How a run's flows become the lines of a figure over time, however many they are.

use rayon::prelude::*;

use super::figure::{Figure, Section, Shape, Values};
use super::marks;
use super::pen::{MAX_LINES, Pen};
use super::tracks::{Axis, Track};
use crate::check::Outcome;
use crate::metrics::Scope;
use crate::run::Flow;
use crate::stats::quantiles;

/// The most steps in a figure of one or two flows, and in one of more.
const MOST_STEPS: [u64; 2] = [1_500, 600];

/// How much the figures hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Detail {
    /// What can be read: few lines, and no more steps than a screen shows.
    Page,
    /// Every flow, every 200 ms.
    Full,
}

impl Detail {
    /// Whether each of so many flows gets a line of its own.
    pub(super) fn shows_each(self, flows: usize) -> bool {
        flows <= MAX_LINES || self == Self::Full
    }
}

/// Whether so many media flows keep their own lines beside the three that sum up the other flows.
pub(super) fn media_stand_out(media: usize) -> bool {
    media + 3 <= MAX_LINES
}

/// The figures of a run, as they are made.
pub(super) struct Builder<'a> {
    pub(super) scope: Scope<'a>,
    pub(super) axis: Axis,
    pub(super) detail: Detail,
    /// One for each flow.
    pub(super) pens: Vec<Pen>,
    pub(super) checks: &'a [Outcome],
    pub(super) figures: Vec<Figure>,
}

pub(super) fn axis(scope: Scope<'_>, detail: Detail) -> Axis {
    let run = scope.run;
    let range = run.grid.within(run.dense(scope.window));
    match detail {
        Detail::Page => Axis::new(
            run.grid,
            range,
            MOST_STEPS[usize::from(run.flows.len() > 2)],
        ),
        Detail::Full => Axis::of_activity(run.grid, range, &run.flows),
    }
}

impl Builder<'_> {
    /// Whether there is room for several lines a flow.
    pub(super) fn roomy(&self) -> bool {
        self.detail == Detail::Full || self.scope.run.flows.len() <= 2
    }

    /// Adds a line for each flow or, if they are too many, lines for the highest, median and lowest.
    ///
    /// A few media flows among many others keep their own lines, since they are what is tested.
    pub(super) fn each(
        &self,
        figure: &mut Figure,
        what: &str,
        track: impl Fn(&Flow) -> Track + Sync,
    ) {
        let flows = self.scope.run.flows.par_iter().enumerate();
        let tracks = flows.map(|(at, flow)| (at, flow.name(), Values::from(track(flow))));
        let tracks = Vec::from_par_iter(tracks.filter(|(.., track)| !track.is_empty()));
        let is_media = |at: usize| self.scope.run.flows[at].is_media();
        let media = tracks.iter().filter(|(at, ..)| is_media(*at)).count();
        let all_fit = self.detail.shows_each(tracks.len());
        let (own, tracks): (Vec<_>, Vec<_>) = tracks
            .into_iter()
            .partition(|(at, ..)| all_fit || media_stand_out(media) && is_media(*at));
        let other = if own.is_empty() { "" } else { "other " };
        for (at, name, track) in own {
            figure.draw(
                format!("{name} {what}").trim_end(),
                self.pens[at],
                Shape::Line,
                track,
            );
        }
        if tracks.is_empty() {
            return;
        }
        for (number, (rank, fraction)) in [("median", 0.5), ("highest", 1.0), ("lowest", 0.0)]
            .into_iter()
            .enumerate()
        {
            let across = |step: usize| {
                let values = tracks.iter().map(|(.., track)| track.at(step));
                let mut values: Vec<f64> = values.filter(|value| value.is_finite()).collect();
                quantiles(&mut values, &[fraction])
                    .pop()
                    .unwrap_or(f64::NAN)
            };
            let label = format!("{rank} of {} {other}flows", tracks.len());
            figure.draw(
                label,
                Pen::other(number),
                Shape::Line,
                Vec::from_iter((0..figure.x.len()).map(across)),
            );
        }
    }

    /// Adds a second line for each flow, if there is room.
    pub(super) fn beside(&self, figure: &mut Figure, what: &str, track: impl Fn(&Flow) -> Track) {
        for (flow, pen) in self
            .scope
            .run
            .flows
            .iter()
            .zip(&self.pens)
            .filter(|_| self.roomy())
        {
            figure.draw(
                format!("{} {what}", flow.name()),
                pen.secondary(),
                Shape::Line,
                track(flow),
            );
        }
    }

    /// A figure with a line for each flow.
    pub(super) fn simple(
        &self,
        name: (Section, &str, &str),
        unit: &str,
        track: impl Fn(&Flow) -> Track + Sync,
    ) -> Figure {
        let mut figure = self.axis.figure(name, unit);
        self.each(&mut figure, "", track);
        figure
    }

    /// Keeps a figure that would be flat only if every figure is wanted, or a check is drawn on it.
    pub(super) fn push_if_stirred(&mut self, figure: Figure) {
        if self.detail == Detail::Full
            || marks::is_checked(&figure, self.checks)
            || figure
                .series
                .iter()
                .any(|s| s.values.iter().any(|value| value > 0.0))
        {
            self.figures.push(figure);
        }
    }
}
