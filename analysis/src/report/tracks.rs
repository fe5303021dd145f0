//! Series over time, on an axis that all figures of a report share.

use std::ops::Range;

use rtpbed_common::Timestamp;

use super::figure::{Figure, Section, TIME};
use crate::run::{Fate, Flow, FrameClock, Link, Sent};
use crate::stats::{mean, quantiles};
use crate::window::{Bins, Grid, PER_SECOND, Window, millis, pieces};

/// The intervals on either side of a flow's activity that an exported series keeps.
const MARGIN: i64 = 60 * PER_SECOND;

/// One value for each step of an [`Axis`]. NaN is a gap.
pub(super) type Track = Vec<f64>;

/// Equal steps of time, each a whole number of 200 ms intervals.
#[derive(Debug, Clone)]
pub(super) struct Axis {
    pub(super) grid: Grid,
    /// In rising order.
    ranges: Vec<Range<i64>>,
    step: i64,
}

impl Axis {
    /// Steps of 200 ms or, if that makes more than `most` of them, of whole seconds.
    pub(super) fn new(grid: Grid, range: Range<i64>, most: u64) -> Self {
        let step = match ((range.end - range.start) as u64).div_ceil(most) {
            ..=1 => 1,
            step => step.next_multiple_of(PER_SECOND as u64) as i64,
        };
        let ranges = vec![range];
        Self { grid, ranges, step }
    }

    /// Steps of 200 ms over `range`, less the long stretches in which none of `flows` sends.
    pub(super) fn of_activity(grid: Grid, range: Range<i64>, flows: &[Flow]) -> Self {
        let around = |span: &Window| {
            let (from, to) = (grid.index(span.from) - MARGIN, grid.index(span.to) + MARGIN);
            from.max(range.start)..to.min(range.end)
        };
        let spans = flows.iter().flat_map(|flow| &flow.active).map(around);
        let mut ranges: Vec<_> = spans.filter(|range| !range.is_empty()).collect();
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        Self {
            grid,
            ranges,
            step: 1,
        }
    }

    pub(super) fn step_s(&self) -> f64 {
        self.step as f64 / PER_SECOND as f64
    }

    /// A figure with this axis, on which a value stands at the start of its step.
    pub(super) fn figure(&self, name: (Section, &str, &str), y_label: &str) -> Figure {
        let starts = self.track(|range, _| Some(range.start as f64 / PER_SECOND as f64));
        Figure::new(name, (TIME, starts), y_label)
    }

    pub(super) fn track(&self, value: impl Fn(Range<i64>, Window) -> Option<f64>) -> Track {
        let steps = self
            .ranges
            .iter()
            .flat_map(|range| pieces(range.clone(), self.step));
        let value = |range: Range<i64>| value(range.clone(), self.grid.window(&range));
        steps
            .map(|range| value(range).unwrap_or(f64::NAN))
            .collect()
    }

    /// One of `flow`'s rates in kbit/s, while it is sending.
    pub(super) fn rate(&self, flow: &Flow, bins: &Option<Bins>) -> Track {
        self.track(|range, window| {
            let bins = bins.as_ref().filter(|_| flow.is_active(window))?;
            Some(bins.bps(range) / 1e3)
        })
    }

    pub(super) fn capacity(&self, link: &Link) -> Track {
        self.track(|_, window| Some(link.mean_bps(window)? / 1e3))
    }

    /// The longest queue in each step, in milliseconds.
    pub(super) fn queue(&self, link: &Link) -> Track {
        self.track(|_, window| {
            let samples = window.slice(&link.samples, |row| row.time).iter();
            samples
                .filter_map(|row| link.queue_ms(row))
                .reduce(f64::max)
        })
    }

    /// The mean of the samples in each step, times `scale`.
    pub(super) fn samples(&self, samples: &[(Timestamp, f64)], scale: f64) -> Track {
        self.track(|_, window| {
            let samples = window.slice(samples, |sample| sample.0).iter();
            mean(samples.map(|sample| sample.1 * scale))
        })
    }

    pub(super) fn mean_delay(&self, flow: &Flow) -> Track {
        self.track(|_, window| mean(delays(flow, window)))
    }

    pub(super) fn max_delay(&self, flow: &Flow) -> Track {
        self.track(|_, window| delays(flow, window).reduce(f64::max))
    }

    /// The 95th percentile of the queuing delay in each step.
    pub(super) fn queuing_delay(&self, flow: &Flow) -> Track {
        self.track(|_, window| {
            let sent = window
                .slice(&flow.packets.sent, |packet| packet.time)
                .iter();
            let delays = sent.filter_map(|packet| flow.base_delay.queuing_ms(packet));
            quantiles(&mut Vec::from_iter(delays), &[0.95]).pop()
        })
    }

    /// The percentage of the packets with a known fate for which `counts` holds.
    pub(super) fn percent(&self, flow: &Flow, counts: impl Fn(&Sent) -> bool) -> Track {
        self.track(|_, window| {
            let sent = window
                .slice(&flow.packets.sent, |packet| packet.time)
                .iter();
            let settled = sent.filter(|p| matches!(p.fate, Fate::Arrived | Fate::Missing));
            mean(settled.map(|packet| 100.0 * f64::from(counts(packet))))
        })
    }

    /// The percentage of packets that did not arrive.
    pub(super) fn missing(&self, flow: &Flow) -> Track {
        if flow.has_sender {
            return self.percent(flow, |packet| packet.fate == Fate::Missing);
        }
        self.track(|_, window| {
            let gaps = window
                .slice(&flow.packets.bursts, |burst| burst.time)
                .iter();
            let missing = gaps.fold(0.0, |sum, gap| sum + gap.length as f64);
            let arrived = window.slice(&flow.packets.arrivals, |arrival| arrival.time);
            Some(100.0 * missing / (missing + arrived.len() as f64))
        })
    }

    /// The percentage of packets that arrived marked CE.
    pub(super) fn marked(&self, flow: &Flow) -> Track {
        self.track(|_, window| {
            let rows = window.slice(&flow.ecn, |row| flow.aligned(row.time)).iter();
            let all = rows.clone().flat_map(|r| [r.not_ect, r.ect0, r.ect1, r.ce]);
            let all: f64 = all.map(|count| count as f64).sum();
            Some(100.0 * rows.fold(0.0, |sum, row| sum + row.ce as f64) / all)
        })
    }

    /// The longest delay of a frame in each step.
    pub(super) fn frame_delay(&self, flow: &Flow) -> Track {
        self.track(|_, window| frame_delays(flow, window).reduce(f64::max))
    }

    /// The size in kB of the largest frame, or key frame, in each step.
    pub(super) fn frame_size(&self, flow: &Flow, only_key: bool) -> Track {
        self.track(|_, window| {
            let frames = window.slice(&flow.frames.list, |frame| frame.time).iter();
            let sizes = frames
                .filter(|frame| frame.key || !only_key)
                .map(|f| f.bytes);
            Some(f64::from(sizes.max()?) / 1e3)
        })
    }

    /// The percentage of each step for which the picture was frozen.
    pub(super) fn frozen(&self, flow: &Flow) -> Track {
        let known = flow.has_receiver && !flow.frames.list.is_empty();
        self.covered(flow, known.then_some(&flow.frames.freezes))
    }

    /// The percentage of each step that `freezes` cover, while `flow` is sending.
    pub(super) fn covered(&self, flow: &Flow, freezes: Option<&[Window]>) -> Track {
        self.track(|_, window| {
            let freezes = freezes?;
            let later = &freezes[freezes.partition_point(|freeze| freeze.to <= window.from)..];
            let during = later.iter().take_while(|freeze| freeze.from < window.to);
            let frozen: std::time::Duration = during.map(|f| f.and(window).length()).sum();
            flow.is_active(window)
                .then(|| 100.0 * frozen.div_duration_f64(window.length()))
        })
    }
}

/// The delays of the packets that `flow` sent in `window`.
pub(super) fn delays(flow: &Flow, window: Window) -> impl Iterator<Item = f64> + Clone {
    let sent = window.slice(&flow.packets.sent, |packet| packet.time);
    sent.iter().filter_map(Sent::delay_ms)
}

/// The delays of the frames that `flow` captured in `window`. There are none if only their arrivals are known.
pub(super) fn frame_delays(flow: &Flow, window: Window) -> impl Iterator<Item = f64> + Clone {
    let frames = match flow.frames.clock {
        FrameClock::Arrival => &[],
        _ => window.slice(&flow.frames.list, |frame| frame.time),
    };
    frames
        .iter()
        .filter_map(|frame| Some(millis(frame.arrival()?, frame.time)))
}

/// Whether a track ever leaves zero.
pub(super) fn stirs(track: &Track) -> bool {
    track.iter().any(|value| *value > 0.0)
}
