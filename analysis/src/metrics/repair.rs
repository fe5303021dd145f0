//! What a flow sends beside its media: retransmissions and FEC, what they made good, and padding.

use rtpbed_common::wire::Ssrc;
use serde::{Deserialize, Serialize};

use super::Scope;
use super::counts::Counts;
use crate::run::Flow;
use crate::stats::{Stats, share};
use crate::window::{Window, millis};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct RepairMetrics {
    pub ssrc: Ssrc,
    pub packets_sent: Option<u64>,
    pub packets_received: Option<u64>,
    pub bytes_sent: Option<u64>,
    pub bytes_received: Option<u64>,
    pub packets_repaired: Option<u64>,
    pub packets_repaired_late: Option<u64>,
    pub packets_lost_after_repair: Option<u64>,
    pub loss_ratio_after_repair: Option<f64>,
    pub delay_ms: Option<Stats>,
    pub overhead_ratio: Option<f64>,
    pub fec_packets_sent: Option<u64>,
    pub fec_bytes_sent: Option<u64>,
    pub packets_repaired_by_fec: Option<u64>,
}

impl RepairMetrics {
    /// Those of `flow`, which has these counts of `media`, of which the network `lost` so many.
    pub(super) fn of(scope: Scope<'_>, flow: &Flow, media: &Counts, lost: u64) -> Option<Self> {
        let (repairs, window) = (flow.repairs.as_ref()?, scope.window);
        let (near, far) = (flow.has_sender, flow.has_receiver);
        let resent = Counts::of(flow, &repairs.packets, window);
        let fec = repairs
            .fec
            .as_ref()
            .map(|fec| Counts::of(flow, fec, window));
        let total = |count: fn(&Counts) -> u64| count(&resent) + fec.as_ref().map_or(0, count);
        let known = near && far && repairs.mended.is_some();
        let mended = window.slice(repairs.mended.as_deref().unwrap_or_default(), |packet| {
            packet.sent
        });
        let delays = mended
            .iter()
            .map(|packet| millis(packet.repaired, packet.sent));
        let late = delays
            .clone()
            .filter(|ms| flow.is_late(*ms, scope.options.deadline));
        let left = lost.saturating_sub(mended.len() as u64);
        Some(Self {
            ssrc: repairs.ssrc,
            packets_sent: near.then(|| total(|counts| counts.sent)),
            packets_received: far.then(|| total(|counts| counts.received)),
            bytes_sent: near.then(|| total(|counts| counts.bytes_sent)),
            bytes_received: far.then(|| total(|counts| counts.bytes_received)),
            packets_repaired: known.then_some(mended.len() as u64),
            packets_repaired_late: known.then(|| late.count() as u64),
            packets_lost_after_repair: known.then_some(left),
            loss_ratio_after_repair: share(left as f64, media.settled()).filter(|_| known),
            delay_ms: Stats::of(delays),
            overhead_ratio: share(
                total(|counts| counts.bytes_sent) as f64,
                media.bytes_sent as f64,
            ),
            fec_packets_sent: fec.as_ref().filter(|_| near).map(|fec| fec.sent),
            fec_bytes_sent: fec.as_ref().filter(|_| near).map(|fec| fec.bytes_sent),
            packets_repaired_by_fec: (known && fec.is_some())
                .then(|| mended.iter().filter(|packet| packet.by_fec).count() as u64),
        })
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct PaddingMetrics {
    pub packets_sent: Option<u64>,
    pub packets_received: Option<u64>,
    pub bytes_sent: Option<u64>,
    pub bytes_received: Option<u64>,
    pub overhead_ratio: Option<f64>,
}

impl PaddingMetrics {
    pub(super) fn of(window: Window, flow: &Flow, media_bytes: f64) -> Option<Self> {
        let own = Counts::of(flow, flow.padding.as_ref()?, window);
        let (near, far) = (flow.has_sender, flow.has_receiver);
        Some(Self {
            packets_sent: near.then_some(own.sent),
            packets_received: far.then_some(own.received),
            bytes_sent: near.then_some(own.bytes_sent),
            bytes_received: far.then_some(own.bytes_received),
            overhead_ratio: share(own.bytes_sent as f64, media_bytes),
        })
    }
}
