//! The figure that shows a group's flows together.

use super::figure::{Section, Shape};
use super::lines::{Builder, Detail};
use super::pen::Pen;
use crate::metrics::groups::target_column;

/// A page has figures for at most this many groups.
const MAX_GROUPS: usize = 4;

impl Builder<'_> {
    pub(super) fn groups(&mut self) {
        let (axis, run) = (&self.axis, self.scope.run);
        let count = if self.detail == Detail::Full {
            usize::MAX
        } else {
            MAX_GROUPS
        };
        for ((name, flows), number) in run.groups().into_iter().take(count).zip(1..) {
            let title = format!("The group {name}: its target, and what each flow sent");
            let mut figure = axis.figure(
                (Section::Rates, &format!("group-{number}"), &title),
                "kbit/s",
            );
            if let Some(link) = self
                .bottlenecks()
                .into_iter()
                .find(|link| link.carries(flows[0]))
            {
                figure.reference("capacity", axis.capacity(link));
            }
            let target = axis.samples(flows[0].column(target_column(flows[0])), 1e-3);
            figure.draw("target", Pen::other(0), Shape::Line, target);
            let on_wire = axis.track(|range, _| {
                flows
                    .iter()
                    .map(|flow| Some(flow.rates.sent_ip.as_ref()?.bps(range.clone()) / 1e3))
                    .sum()
            });
            figure.draw("all on the wire", Pen::other(1), Shape::Line, on_wire);
            for (flow, pen) in run
                .flows
                .iter()
                .zip(&self.pens)
                .filter(|(flow, _)| flow.info.group.as_deref() == Some(name))
            {
                figure.draw(
                    flow.name(),
                    *pen,
                    Shape::Line,
                    axis.rate(flow, &flow.rates.sent),
                );
            }
            figure.follow_data();
            self.figures.push(figure);
        }
    }
}
