//! The metrics of one flow.
//!
//! A packet belongs to the window in which it was sent, so sent, received and lost add up. Rates
//! count each packet at the time when their own end saw it.

use rtpbed_common::Timestamp;
use rtpbed_common::record::tables::Transport;
use serde::{Deserialize, Serialize};

use super::Scope;
use super::counts::Counts;
use super::dynamics::{self, Convergence, Oscillation};
use super::frames::{FrameMetrics, KeyFrameRequests};
use super::groups::group_bytes;
use super::pictures::QualityMetrics;
use super::repair::{PaddingMetrics, RepairMetrics};
use crate::run::{Flow, Sent};
use crate::stats::{Stats, share};
use crate::window::{Bins, PER_SECOND, Window, millis, pieces};

/// A figure is absent where the input cannot give it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct FlowMetrics {
    pub packets_sent: Option<u64>,
    pub packets_received: Option<u64>,
    pub packets_lost: Option<u64>,
    pub packets_duplicated: Option<u64>,
    pub packets_reordered: Option<u64>,
    pub packets_discarded: Option<u64>,
    pub packets_unobserved: Option<u64>,
    pub packets_in_flight: Option<u64>,
    pub packets_unmatched: Option<u64>,
    pub packets_sent_twice: Option<u64>,
    pub packets_dropped_by_host: Option<u64>,
    pub bytes_sent: Option<u64>,
    pub bytes_received: Option<u64>,
    pub loss_ratio: Option<f64>,
    pub discard_ratio: Option<f64>,
    pub loss_burst_packets: Option<Stats>,
    pub delay_ms: Option<Stats>,
    pub queuing_delay_ms: Option<Stats>,
    pub interarrival_ms: Option<Stats>,
    pub send_rate_bps: Option<Stats>,
    pub receive_rate_bps: Option<Stats>,
    pub goodput_bps: Option<Stats>,
    pub target_rate_bps: Option<Stats>,
    pub rtt_ms: Option<Stats>,
    pub rate_variation: Option<f64>,
    pub detrended_rate_variation: Option<f64>,
    pub ramp_up_s: Option<f64>,
    pub oscillation: Option<Oscillation>,
    pub convergence_s: Option<Stats>,
    pub unconverged_phases: Option<usize>,
    pub convergence: Vec<Convergence>,
    pub repair: Option<RepairMetrics>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub padding: Option<PaddingMetrics>,
    pub frames: Option<FrameMetrics>,
    pub key_frame_requests: Option<KeyFrameRequests>,
    pub feedback: Option<FeedbackMetrics>,
    pub ecn: Option<EcnMetrics>,
    pub transport: Option<TransportMetrics>,
    pub circuit_breaker_trips: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quality: Option<QualityMetrics>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct FeedbackMetrics {
    pub packets: usize,
    pub bytes: u64,
    pub rate_bps: Option<Stats>,
    pub overhead_ratio: Option<f64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct EcnMetrics {
    pub packets_marked: u64,
    pub mark_ratio: Option<f64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "its fields are keys of `summary.json`, which `docs/metrics.md` defines"
)]
pub struct TransportMetrics {
    pub retransmitted_packets: u64,
    pub retransmission_ratio: Option<f64>,
    pub cwnd_bytes: Option<Stats>,
    pub rtt_ms: Option<Stats>,
    pub connections: Option<Stats>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completion_ms: Option<Stats>,
}

impl FlowMetrics {
    pub(crate) fn of(scope: Scope<'_>, flow: &Flow) -> Self {
        let mut metrics = Self::default();
        metrics.add_rates(scope, flow);
        match flow.is_transport() {
            true => metrics.add_transport(scope.window, flow),
            false => {
                // Of RTP over QUIC, the packets' own figures then take the place of the connection's.
                if !flow.transport.is_empty() {
                    metrics.add_transport(scope.window, flow);
                }
                metrics.add_packets(scope, flow);
                metrics.add_control(scope, flow);
                metrics.frames = FrameMetrics::of(scope, flow);
                metrics.key_frame_requests = KeyFrameRequests::of(scope.window, flow);
            }
        }
        metrics
    }

    fn add_rates(&mut self, scope: Scope<'_>, flow: &Flow) {
        let (rates, heard) = (&flow.rates, flow.heard(scope.window));
        let stats =
            |bins: &Option<Bins>, window| rate_stats(scope.over(window), flow, bins.as_ref()?);
        self.send_rate_bps = stats(&rates.sent, scope.window);
        self.receive_rate_bps = stats(&rates.received, heard);
        self.goodput_bps = stats(&rates.goodput, heard);
        let Some(sent) = &rates.sent else { return };
        let ranges = flow.intervals(scope.run.grid, scope.window);
        let seconds = ranges.clone().flat_map(|range| pieces(range, PER_SECOND));
        self.rate_variation = dynamics::variation(seconds.map(|second| sent.bps(second)));
        let stretch = |range| {
            pieces(range, PER_SECOND)
                .map(|second| sent.bps(second))
                .collect()
        };
        self.detrended_rate_variation = dynamics::detrended_variation(ranges.clone().map(stretch));
        if flow.is_media() {
            self.ramp_up_s = dynamics::ramp_up(scope, flow);
            self.oscillation = dynamics::oscillation(sent, ranges, &scope.watermarks());
            self.convergence = dynamics::convergence(scope, flow, sent);
            let times = self.convergence.iter().map(|phase| phase.time_s);
            self.convergence_s = Stats::of(times.clone().flatten());
            self.unconverged_phases =
                (times.len() > 0).then(|| times.filter(Option::is_none).count());
        }
    }

    fn add_packets(&mut self, scope: Scope<'_>, flow: &Flow) {
        let (window, packets, deadline) = (scope.window, &flow.packets, scope.options.deadline);
        let (near, far) = (flow.has_sender, flow.has_receiver);
        let both = near && far;
        let counts = Counts::of(flow, packets, window);
        // Which packets a host dropped is not known, so as many as could be its are not called lost.
        let by_host = counts.missing.min(flow.host_drops);
        let lost = counts.missing - by_host;
        self.packets_sent = near.then_some(counts.sent);
        self.bytes_sent = near.then_some(counts.bytes_sent);
        self.packets_sent_twice = near.then_some(counts.copies);
        self.packets_received = far.then_some(counts.received);
        self.bytes_received = far.then_some(counts.bytes_received);
        self.packets_lost = far.then_some(lost);
        self.packets_dropped_by_host = far.then_some(by_host);
        self.packets_duplicated = far.then_some(counts.duplicated);
        self.packets_reordered = far.then_some(counts.reordered);
        self.packets_unobserved = both.then_some(counts.unobserved);
        self.packets_in_flight = both.then_some(counts.in_flight);
        self.packets_unmatched = both.then_some(counts.unmatched);
        self.loss_ratio = share(lost as f64, counts.settled());
        let bursts = window.slice(&packets.bursts, |burst| burst.time).iter();
        self.loss_burst_packets = Stats::of(bursts.map(|burst| burst.length as f64));

        let sent = window.slice(&packets.sent, |packet| packet.time);
        let delays = sent.iter().filter_map(Sent::delay_ms);
        let late = delays.clone().filter(|ms| flow.is_late(*ms, deadline));
        self.packets_discarded = (both && !flow.is_from_feedback).then(|| late.count() as u64);
        self.discard_ratio = self
            .packets_discarded
            .and_then(|n| share(n as f64, counts.settled()));
        self.delay_ms = Stats::of(delays);
        self.queuing_delay_ms = match flow.base_delay.fixed_ms() {
            Some(base) => self.delay_ms.map(|delay| delay.less(base)),
            None => Stats::of(
                sent.iter()
                    .filter_map(|packet| flow.base_delay.queuing_ms(packet)),
            ),
        };
        self.delay_ms.take_if(|_| flow.is_from_feedback);
        let arrivals = window.slice(&packets.arrivals, |arrival| flow.aligned(arrival.time));
        let gaps = arrivals.windows(2).map(|p| millis(p[1].time, p[0].time));
        self.interarrival_ms = Stats::of(gaps);

        self.repair = RepairMetrics::of(scope, flow, &counts, lost);
        self.padding = PaddingMetrics::of(
            window,
            flow,
            group_bytes(scope, flow).map_or(counts.bytes_sent as f64, |(payload, _)| payload),
        );
    }

    /// What our own ends record beside their logs.
    fn add_control(&mut self, scope: Scope<'_>, flow: &Flow) {
        let window = scope.window;
        let column = |name| window.slice(flow.column(name), |sample| sample.0).iter();
        self.target_rate_bps = Stats::of(column("target_bps").map(|sample| sample.1));
        self.rtt_ms = Stats::of(column("rtt_ms").map(|sample| sample.1));
        let events = window.slice(&flow.events, |event| event.time).iter();
        let trips = events.filter(|event| event.event == "circuit_breaker");
        self.quality = QualityMetrics::of(flow, window);
        self.circuit_breaker_trips = (flow.has_sender && flow.is_ours()).then(|| trips.count());

        self.feedback = flow.feedback.as_ref().map(|rows| {
            let rows = window.slice(rows, |row| flow.aligned(row.time));
            let bytes = rows.iter().map(|row| row.ip_bytes.as_f64()).sum::<f64>();
            let sizes = rows
                .iter()
                .map(|r| (flow.aligned(r.time), r.ip_bytes.as_f64()));
            let packets = self.packets_sent.or(self.packets_received).unwrap_or(0);
            let payload = self.bytes_sent.or(self.bytes_received).unwrap_or(0);
            let own = payload as f64 + packets as f64 * flow.overhead;
            FeedbackMetrics {
                packets: rows.len(),
                bytes: bytes as u64,
                rate_bps: rate_stats(scope, flow, &Bins::of(scope.run.grid, sizes)),
                overhead_ratio: share(
                    bytes,
                    group_bytes(scope, flow).map_or(own, |(_, wire)| wire),
                ),
            }
        });
        self.ecn = (!flow.ecn.is_empty()).then(|| {
            let rows = window.slice(&flow.ecn, |row| flow.aligned(row.time)).iter();
            let marked: f64 = rows.clone().map(|row| row.ce as f64).sum();
            let others = rows.flat_map(|row| [row.not_ect, row.ect0, row.ect1]);
            let others: f64 = others.map(|count| count as f64).sum();
            EcnMetrics {
                packets_marked: marked as u64,
                mark_ratio: share(marked, marked + others),
            }
        });
    }

    fn add_transport(&mut self, window: Window, flow: &Flow) {
        let growth = |total: fn(&Transport) -> u64| {
            let by = |time| total_before(&flow.transport, time, |row| (row.time, total(row)));
            let growth = by(window.to).saturating_sub(by(window.from));
            flow.has_sender.then_some(growth)
        };
        self.packets_sent = growth(|row| row.sent_packets);
        self.bytes_sent = growth(|row| row.sent_bytes.bytes());
        let read = |time| total_before(&flow.delivered, time, |row| (row.0, row.1 as u64));
        let delivered = read(window.to).saturating_sub(read(window.from));
        self.bytes_received = flow.has_receiver.then_some(delivered);
        let rows = window.slice(&flow.transport, |row| row.time).iter();
        self.rtt_ms = Stats::of(rows.clone().filter_map(|row| row.rtt_ms));
        let sent = self.packets_sent.unwrap_or(0) as f64;
        self.transport = growth(|row| row.retransmitted_packets).map(|again| TransportMetrics {
            retransmitted_packets: again,
            retransmission_ratio: share(again as f64, sent),
            cwnd_bytes: Stats::of(rows.clone().map(|row| row.cwnd_bytes.as_f64())),
            rtt_ms: self.rtt_ms,
            connections: Stats::of(rows.map(|row| row.connections.into())),
            completion_ms: Stats::of(
                window
                    .slice(&flow.completions, |row| row.time)
                    .iter()
                    .map(|row| row.duration_ms),
            ),
        });
    }
}

/// The rate of `bins` in each 200 ms of the window in which `flow` was sending.
fn rate_stats(scope: Scope<'_>, flow: &Flow, bins: &Bins) -> Option<Stats> {
    let intervals = flow.intervals(scope.run.grid, scope.window).flatten();
    Stats::of(intervals.map(|index| bins.bps(index..index + 1)))
}

/// The last reading of a running total at or before `time`.
pub(crate) fn total_before<T>(
    rows: &[T],
    time: Timestamp,
    reading: impl Fn(&T) -> (Timestamp, u64),
) -> u64 {
    let before = rows.partition_point(|row| reading(row).0 <= time);
    rows[..before].last().map_or(0, |row| reading(row).1)
}
