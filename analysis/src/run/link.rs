//! One direction of one hop: its capacity over time, and what it recorded of its queue.

use std::collections::HashSet;
use std::ops::Range;

use rtpbed_common::record::Direction;
use rtpbed_common::record::tables::LinkSample;
use rtpbed_common::settings::Value;
use rtpbed_common::{Bitrate, DataSize, Timestamp};

use super::Flow;
use crate::window::{Bins, Grid, INTERVAL, Window};

#[derive(Debug, Default)]
pub(crate) struct Link {
    pub(crate) hop: usize,
    pub(crate) direction: Direction,
    /// The capacity from each time on. Empty if it has no limit or is not known.
    pub(crate) capacity: Vec<(Timestamp, Bitrate)>,
    /// Whether `capacity` is a schedule, each of whose steps starts a phase, and not a trace.
    pub(crate) scheduled: bool,
    pub(crate) samples: Vec<LinkSample>,
    /// The IP bytes that left it, by its own count.
    pub(crate) carried: Option<Bins>,
    /// The part of those that was not lost on the way to its far side.
    pub(crate) delivered: Option<Bins>,
    /// The IP bytes that each adaptive flow would get of an even split. Absent if it has no limit.
    pub(crate) fair_share: Option<Bins>,
}

impl Link {
    /// A link with the capacity `schedule` or, if that is empty, the one that its `samples` show.
    pub(super) fn new(
        (hop, direction): (usize, Direction),
        schedule: Vec<(Timestamp, Bitrate)>,
        samples: Vec<LinkSample>,
        grid: Grid,
    ) -> Self {
        let scheduled = !schedule.is_empty();
        let starts = [grid.origin].into_iter();
        let starts = starts.chain(samples.iter().map(|row| row.time));
        let traced = starts.zip(&samples);
        let traced = traced.filter_map(|(from, row)| Some((from, row.capacity_bps?)));
        let totals = samples.iter().map(|r| (r.time, r.sent_bytes.as_f64()));
        Self {
            hop,
            direction,
            capacity: match scheduled {
                true => schedule,
                false => traced.collect(),
            },
            scheduled,
            fair_share: None,
            carried: (!samples.is_empty()).then(|| Bins::of_totals(grid, grid.origin, totals)),
            delivered: (!samples.is_empty())
                .then(|| Bins::of_totals(grid, grid.origin, delivered_totals(&samples))),
            samples,
        }
    }

    /// Fills in [`Link::fair_share`] over the intervals `range`: what audio and background UDP leave, split evenly.
    pub(super) fn share_out(&mut self, flows: &[Flow], grid: Grid, range: Range<i64>) {
        if self.capacity.is_empty() {
            return;
        }
        // For each interval, the adaptive flows and the rate of the others.
        let mut demand = vec![(0.0, 0.0); (range.end - range.start) as usize];
        // A group is one adaptive flow, however many of its streams are active.
        let mut counted = HashSet::new();
        for flow in flows.iter().filter(|flow| self.carries(flow)) {
            let fixed = flow
                .rates
                .sent_ip
                .as_ref()
                .filter(|_| !flow.is_media() && !flow.is_transport());
            let sends = |index| {
                flow.rates
                    .sent
                    .as_ref()
                    .is_some_and(|sent| sent.bytes(index..index + 1) > 0.0)
            };
            for index in flow.intervals(grid, grid.window(&range)).flatten() {
                let (adaptive, taken) = &mut demand[(index - range.start) as usize];
                match fixed {
                    Some(sent) => *taken += sent.bps(index..index + 1),
                    // A source of short transfers that is idle claims no share.
                    None if flow.is_transport() && !sends(index) => {}
                    None if flow
                        .info
                        .group
                        .as_ref()
                        .is_some_and(|group| !counted.insert((group, index))) => {}
                    None => *adaptive += 1.0,
                }
            }
        }
        let shares = range
            .zip(demand)
            .map(|(index, (adaptive, taken)): (i64, (f64, f64))| {
                let capacity = self
                    .mean_bps(grid.window(&(index..index + 1)))
                    .unwrap_or(0.0);
                let bps = (capacity - taken).max(0.0) / adaptive.max(1.0);
                (grid.start(index), bps * INTERVAL.as_secs_f64() / 8.0)
            });
        self.fair_share = Some(Bins::of(grid, shares));
    }

    pub(crate) fn label(&self) -> String {
        format!("hop {} {}", self.hop, self.direction.show())
    }

    /// Whether its loss model dropped anything, so that it delivered less than it carried.
    pub(crate) fn has_losses(&self) -> bool {
        self.samples.last().is_some_and(|row| row.random_losses > 0)
    }

    /// Whether `flow`'s data goes through it.
    pub(crate) fn carries(&self, flow: &Flow) -> bool {
        let hops = &flow.info.hops;
        flow.info.direction == self.direction && (hops.is_empty() || hops.contains(&self.hop))
    }

    /// Its highest capacity during `window`, if it has a limit.
    pub(super) fn max_bps(&self, window: Window) -> Option<f64> {
        let first = self
            .capacity
            .partition_point(|step| step.0 <= window.from)
            .saturating_sub(1);
        let later = window.slice(&self.capacity, |step| step.0);
        let steps = self.capacity.get(first).into_iter().chain(later);
        steps.map(|step| step.1.bps()).reduce(f64::max)
    }

    /// Whether its samples count a packet whole as its first bit leaves, as those of format 1's first release do.
    pub(crate) fn counts_ahead(&self) -> bool {
        self.samples
            .first()
            .is_some_and(|row| row.delivered_bytes.is_none())
    }

    /// The mean capacity over `window`. Before its first step, the first step's holds.
    pub(crate) fn mean_bps(&self, window: Window) -> Option<f64> {
        let steps = &self.capacity;
        let first = steps.partition_point(|(from, _)| *from <= window.from);
        let mut rate = steps.get(first.saturating_sub(1))?.1;
        let (mut bits, mut since) = (0.0, window.from);
        for &(from, next) in steps[first..].iter().take_while(|s| s.0 < window.to) {
            bits += rate.bps() * from.seconds_since(since);
            (rate, since) = (next, from);
        }
        Some(match since == window.from {
            true => rate.bps(),
            false => {
                (bits + rate.bps() * window.to.seconds_since(since)) / window.length().as_secs_f64()
            }
        })
    }

    /// The length of the queue at `sample`, as the time to send it (RFC 8867, section 4.1).
    ///
    /// A trace's capacity is the mean over the second around the sample, since at one instant it is
    /// often zero.
    pub(crate) fn queue_ms(&self, sample: &LinkSample) -> Option<f64> {
        let reach = if self.scheduled { 0.0 } else { 0.5 };
        let around = Window::new(sample.time.shifted(-reach), sample.time.shifted(reach));
        let bps = self.mean_bps(around).filter(|bps| *bps > 0.0)?;
        Some(sample.queue_bytes.as_f64() * 8e3 / bps)
    }
}

/// The bytes delivered by each sample. Where a file does not have them, lost packets are taken to be of the mean size.
fn delivered_totals(samples: &[LinkSample]) -> impl Iterator<Item = (Timestamp, f64)> {
    let (mut before, mut estimate) = ([0.0; 3], 0.0);
    samples.iter().map(move |row| {
        let totals = [
            row.sent_bytes.as_f64(),
            row.sent_packets as f64,
            row.random_losses as f64,
        ];
        let [bytes, packets, lost] = [0, 1, 2].map(|at| totals[at] - before[at]);
        before = totals;
        estimate += bytes * (1.0 - lost / packets.max(1.0)).clamp(0.0, 1.0);
        (
            row.time,
            row.delivered_bytes.map_or(estimate, DataSize::as_f64),
        )
    })
}
