//! The metrics of one direction of one hop.

use std::ops::Range;

use rtpbed_common::record::Direction;
use rtpbed_common::record::tables::LinkSample;
use serde::{Deserialize, Serialize};

use super::Scope;
use super::fairness::{Fairness, Rivals, TIME_SCALES};
use super::flow::total_before;
use crate::run::{Flow, Link, Run};
use crate::stats::{Stats, share};
use crate::window::{Bins, Window};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct LinkMetrics {
    pub hop: usize,
    pub direction: Direction,
    pub capacity_bps: Option<Stats>,
    pub utilization: Option<Stats>,
    pub offered_ratio: Option<f64>,
    pub carried_ratio: Option<f64>,
    pub delivered_ratio: Option<f64>,
    pub media_share: Option<f64>,
    pub queue_ms: Option<Stats>,
    pub queue_bytes: Option<Stats>,
    pub queue_packets: Option<Stats>,
    pub queue_drops: Option<u64>,
    pub random_losses: Option<u64>,
    pub marks: Option<u64>,
    /// One entry for each time scale, if flows compete here.
    pub fairness: Vec<Fairness>,
}

/// The IP bytes of several flows.
pub(crate) struct Load<'a>(Vec<&'a Bins>);

impl<'a> Load<'a> {
    /// What the flows that cross `link` sent, if that is known of any.
    pub(crate) fn offered(run: &'a Run, link: &Link) -> Option<Self> {
        let flows = run.flows.iter().filter(|flow| link.carries(flow));
        let bins: Vec<_> = flows.filter_map(|f| f.rates.sent_ip.as_ref()).collect();
        (!bins.is_empty()).then_some(Self(bins))
    }

    /// What left `link`: by its own count, or else what the receivers of its flows got.
    pub(crate) fn carried(run: &'a Run, link: &'a Link) -> Option<Self> {
        Self::counted(run, link, &link.carried)
    }

    /// What reached the far side of `link`, likewise.
    pub(crate) fn delivered(run: &'a Run, link: &'a Link) -> Option<Self> {
        Self::counted(run, link, &link.delivered)
    }

    fn counted(run: &'a Run, link: &Link, own: &'a Option<Bins>) -> Option<Self> {
        if let Some(bins) = own {
            return Some(Self(vec![bins]));
        }
        let flows = run.flows.iter().filter(|flow| link.carries(flow));
        let bins: Option<Vec<_>> = flows.map(|f| f.rates.received_ip.as_ref()).collect();
        bins.filter(|bins| !bins.is_empty()).map(Self)
    }

    pub(crate) fn bps(&self, range: Range<i64>) -> f64 {
        self.0.iter().map(|bins| bins.bps(range.clone())).sum()
    }
}

impl LinkMetrics {
    pub(crate) fn of(scope: Scope<'_>, link: &Link) -> Self {
        let (run, window) = (scope.run, scope.window);
        let range = run.grid.within(run.dense(window));
        let capacity = |range: Range<i64>| link.mean_bps(run.grid.window(&range));
        let offered = Load::offered(run, link);
        let utilization = range.clone().filter_map(|index| {
            let capacity = capacity(index..index + 1)?;
            share(offered.as_ref()?.bps(index..index + 1), capacity)
        });
        let overall = |load: Option<&Load<'_>>| {
            let capacity = capacity(range.clone()).filter(|_| !range.is_empty())?;
            share(load?.bps(range.clone()), capacity)
        };
        let max_share = if link.counts_ahead() {
            1.0
        } else {
            f64::INFINITY
        };
        let used = |load: Option<Load<'_>>| Some(overall(load.as_ref())?.min(max_share));
        let during = window.and(run.span);
        let samples = during.slice(&link.samples, |row| row.time).iter();
        let growth = |total: fn(&LinkSample) -> u64| {
            let by = |time| total_before(&link.samples, time, |row| (row.time, total(row)));
            (!link.samples.is_empty()).then(|| by(window.to).saturating_sub(by(window.from)))
        };
        let flows: Vec<&Flow> = run.flows.iter().filter(|f| link.carries(f)).collect();
        let rivals = Rivals::among(&flows);
        let scales = TIME_SCALES.iter().filter(|_| rivals.compete());
        Self {
            hop: link.hop,
            direction: link.direction,
            capacity_bps: Stats::of(range.clone().filter_map(|i| capacity(i..i + 1))),
            utilization: Stats::of(utilization),
            offered_ratio: overall(offered.as_ref()),
            carried_ratio: used(Load::carried(run, link)),
            delivered_ratio: used(Load::delivered(run, link)),
            media_share: media_share(scope, &rivals),
            queue_ms: Stats::of(samples.clone().filter_map(|row| link.queue_ms(row))),
            queue_bytes: Stats::of(samples.clone().map(|row| row.queue_bytes.as_f64())),
            queue_packets: Stats::of(samples.map(|row| row.queue_packets as f64)),
            queue_drops: growth(|row| row.queue_drops),
            random_losses: growth(|row| row.random_losses),
            marks: growth(|row| row.marks),
            fairness: Vec::from_iter(scales.map(|scale| Fairness::of(scope, &rivals, *scale))),
        }
    }
}

/// The media flows' share of what they and the cross traffic received, while any media flow was sending.
fn media_share(scope: Scope<'_>, rivals: &Rivals<'_>) -> Option<f64> {
    let spans = rivals
        .media
        .iter()
        .flat_map(|flow| flow.active.iter().copied());
    let range = scope
        .run
        .grid
        .within(Window::around(spans)?.and(scope.window));
    let received = |flows: &[&Flow]| -> Option<f64> {
        let each = flows
            .iter()
            .map(|flow| Some(flow.rates.received.as_ref()?.bytes(range.clone())));
        each.sum::<Option<f64>>().filter(|_| !flows.is_empty())
    };
    let (media, cross) = (received(&rivals.media)?, received(&rivals.cross)?);
    share(media, media + cross)
}
