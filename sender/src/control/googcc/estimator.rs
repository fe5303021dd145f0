//! The crate's controller behind our units, fed as libwebrtc's transport feeds it. Its rates count headers.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use goog_cc::network_control::{NetworkControllerConfig, NetworkControllerInterface};
use goog_cc::transport::{
    NetworkAvailability, NetworkControlUpdate, PacedPacketInfo, ProcessInterval,
    RoundTripTimeUpdate, SentPacket, StreamsConfig, TargetRateConstraints, TransportLossReport,
    TransportPacketsFeedback,
};
use goog_cc::{GoogCcConfig, GoogCcNetworkController, transport, units};
use rtpbed_common::{Bitrate, DataSize, Timestamp};

use super::parameters::field_trials;
use crate::control::{Context, Fate, Feedback, PacketKind, PacketResult, ProbeCluster};

/// The crate's time at the flow's start. It takes the start of ALR from the wall-clock time since it was made. At this
/// distance that is always before the last probe, and so has no effect.
const ORIGIN: units::Timestamp = units::Timestamp::from_seconds(100_000_000);
/// libwebrtc has its round trip and its loss fraction from receiver reports, which come about this often.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Bounds on what is remembered: probe clusters, and losses that wait for an arrival.
const MAX_CLUSTERS: usize = 32;
const MAX_HELD: usize = 1 << 15;

fn their_rate(rate: Bitrate) -> units::DataRate {
    units::DataRate::from_bits_per_sec(rate.bps() as i64)
}

fn our_rate(rate: units::DataRate) -> Bitrate {
    Bitrate::from_bps(rate.bps_float())
}

fn their_size(size: DataSize) -> units::DataSize {
    units::DataSize::from_bytes(size.bytes() as i64)
}

struct Sendable(GoogCcNetworkController);

// SAFETY: the crate's controller is not `Send` only because it boxes a trait that does not ask for it. Both types
// that implement that trait are plain data, and the version is pinned.
#[allow(unsafe_code)]
unsafe impl Send for Sendable {}

pub(super) struct Estimator {
    controller: Sendable,
    overhead: DataSize,
    is_probing: bool,
    start: Timestamp,
    estimate: Bitrate,
    link_capacity: Bitrate,
    padding: Bitrate,
    loss_ratio: f64,
    /// The recent clusters, and how many of them the sender has not taken yet.
    clusters: VecDeque<ProbeCluster>,
    new_clusters: usize,
    /// Results that it has not been given yet.
    held: Vec<transport::PacketResult>,
    /// The packets that were received and lost since the last report, and when the next is due.
    report: (u64, u64, Timestamp),
    failure: Option<String>,
}

impl Estimator {
    /// An estimator for streams that need `min`, start at `start` and can use `max`.
    pub(super) fn new(
        [min, start, max]: [Bitrate; 3],
        overhead: DataSize,
        is_probing: bool,
    ) -> Self {
        let config = NetworkControllerConfig {
            field_trials: field_trials(),
            // As in a browser, the encoders' maximum limits the probes and not the estimate.
            constraints: TargetRateConstraints {
                at_time: ORIGIN,
                min_data_rate: None,
                max_data_rate: None,
                starting_rate: Some(
                    their_rate(start).max(units::DataRate::from_kilobits_per_sec(5)),
                ),
            },
            stream_based_config: StreamsConfig {
                at_time: ORIGIN,
                min_total_allocated_bitrate: Some(their_rate(min)),
                max_total_allocated_bitrate: Some(their_rate(max)),
                ..StreamsConfig::default()
            },
        };
        Self {
            controller: Sendable(GoogCcNetworkController::new(
                config,
                GoogCcConfig::default(),
            )),
            overhead,
            is_probing,
            start: Timestamp::default(),
            estimate: start,
            link_capacity: start,
            padding: Bitrate::ZERO,
            loss_ratio: 0.0,
            clusters: VecDeque::new(),
            new_clusters: 0,
            held: Vec::new(),
            report: (0, 0, Timestamp::default()),
            failure: None,
        }
    }

    /// The minimum of the delay-based and the loss-based estimate.
    pub(super) fn estimate(&self) -> Bitrate {
        self.estimate
    }

    pub(super) fn link_capacity(&self) -> Bitrate {
        self.link_capacity
    }

    /// The padding rate, with which the loss-based estimator tries a higher rate.
    pub(super) fn padding(&self) -> Bitrate {
        self.padding
    }

    pub(super) fn loss_ratio(&self) -> f64 {
        self.loss_ratio
    }

    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    pub(super) fn poll_probe(&mut self) -> Option<ProbeCluster> {
        self.new_clusters = self.new_clusters.checked_sub(1)?;
        self.clusters.get(self.new_clusters).copied()
    }

    pub(super) fn start(&mut self, now: Timestamp) {
        (self.start, self.report.2) = (now, now + REPORT_INTERVAL / 2);
        self.process(now, false);
        self.call(|controller| {
            controller.on_network_availability(NetworkAvailability {
                at_time: ORIGIN,
                network_available: true,
            })
        });
    }

    /// Runs the periodic work. A probe may be due if the flow has been application-limited `for_long`.
    pub(super) fn process(&mut self, now: Timestamp, for_long: bool) {
        let at_time = self.time(now);
        let streams = StreamsConfig {
            at_time,
            requests_alr_probing: Some(for_long),
            ..StreamsConfig::default()
        };
        self.call(|controller| controller.on_streams_config(streams));
        self.call(|controller| {
            controller.on_process_interval(ProcessInterval {
                at_time,
                pacer_queue: None,
            })
        });
    }

    /// Learns that the streams now need `min` and can use `max`.
    pub(super) fn set_allocated(&mut self, now: Timestamp, [min, max]: [Bitrate; 2]) {
        let streams = StreamsConfig {
            at_time: self.time(now),
            min_total_allocated_bitrate: Some(their_rate(min)),
            max_total_allocated_bitrate: Some(their_rate(max)),
            ..StreamsConfig::default()
        };
        self.call(|controller| controller.on_streams_config(streams));
    }

    /// Takes a packet of `size` on the wire.
    pub(super) fn on_sent(&mut self, now: Timestamp, size: DataSize) {
        let packet = SentPacket {
            send_time: self.time(now),
            size: their_size(size),
            ..SentPacket::default()
        };
        self.call(|controller| controller.on_sent_packet(packet));
    }

    pub(super) fn on_feedback(&mut self, feedback: &Feedback, context: &Context) {
        self.count(feedback, context);
        let results = Vec::from_iter(
            feedback
                .packets
                .iter()
                .filter_map(|packet| self.result(packet)),
        );
        let has_arrival = results.iter().any(transport::PacketResult::is_received);
        self.held.extend(results);
        // The crate panics on feedback that has only losses, so those wait for the next.
        if !has_arrival {
            self.held.drain(..self.held.len().saturating_sub(MAX_HELD));
            return;
        }
        let report = TransportPacketsFeedback {
            feedback_time: self.time(context.now),
            packet_feedbacks: std::mem::take(&mut self.held),
            ..TransportPacketsFeedback::default()
        };
        self.call(|controller| controller.on_transport_packets_feedback(report));
    }

    /// Stands in for receiver reports, which a controller is not given.
    fn count(&mut self, feedback: &Feedback, context: &Context) {
        let lost = feedback
            .packets
            .iter()
            .filter(|packet| packet.fate == Fate::Lost)
            .count();
        let late = feedback
            .packets
            .iter()
            .filter(|packet| matches!(packet.fate, Fate::Late(_)))
            .count();
        self.report.0 += (feedback.packets.len() - lost) as u64;
        self.report.1 = (self.report.1 + lost as u64).saturating_sub(late as u64);
        if context.now < self.report.2 {
            return;
        }
        let (received, lost, _) =
            std::mem::replace(&mut self.report, (0, 0, context.now + REPORT_INTERVAL));
        let receive_time = self.time(context.now);
        if let Some(rtt) = feedback.rtt.or(context.rtt) {
            let round_trip_time = units::TimeDelta::from_micros(rtt.as_micros().max(1) as i64);
            self.call(|controller| {
                controller.on_round_trip_time_update(RoundTripTimeUpdate {
                    receive_time,
                    round_trip_time,
                    smoothed: false,
                })
            });
        }
        let report = TransportLossReport {
            receive_time,
            packets_lost_delta: lost,
            packets_received_delta: received,
            ..TransportLossReport::default()
        };
        self.call(|controller| controller.on_transport_loss_report(report));
    }

    /// `packet` as the crate has it, unless it arrived at an unknown time.
    fn result(&self, packet: &PacketResult) -> Option<transport::PacketResult> {
        let receive_time = match packet.fate {
            Fate::Lost => units::Timestamp::plus_infinity(),
            Fate::Arrived(arrival) | Fate::Late(arrival) => self.time(arrival.time?),
        };
        let cluster = packet
            .cluster
            .and_then(|id| self.clusters.iter().find(|cluster| cluster.id == id));
        let pacing_info = cluster.map_or_else(PacedPacketInfo::default, |cluster| {
            PacedPacketInfo::new(
                cluster.id as i32,
                cluster.packets.into(),
                (cluster.rate * cluster.duration).bytes().max(1) as i64,
            )
        });
        let sent_packet = SentPacket {
            send_time: self.time(packet.sent),
            size: their_size(packet.size + self.overhead),
            pacing_info,
            audio: packet.kind == PacketKind::Audio,
            sequence_number: packet.number as i64,
            ..SentPacket::default()
        };
        Some(transport::PacketResult {
            sent_packet,
            receive_time,
            ..transport::PacketResult::default()
        })
    }

    fn time(&self, time: Timestamp) -> units::Timestamp {
        let since_start = time.micros() - self.start.micros();
        units::Timestamp::from_micros((ORIGIN.us() + since_start).max(0))
    }

    /// Tells the controller of an event, and takes what it decides. It asserts much, and must not end a whole suite.
    fn call(&mut self, event: impl FnOnce(&mut GoogCcNetworkController) -> NetworkControlUpdate) {
        if self.failure.is_some() {
            return;
        }
        let Ok(update) = catch_unwind(AssertUnwindSafe(|| event(&mut self.controller.0))) else {
            self.failure =
                Some("the controller `googcc` failed an assertion of the crate goog_cc".into());
            return;
        };
        if let Some(rate) = update.target_rate {
            (self.estimate, self.link_capacity) = (
                our_rate(rate.target_rate),
                our_rate(rate.stable_target_rate),
            );
            self.loss_ratio = rate.network_estimate.loss_rate_ratio.into();
        }
        if let Some(pacer) = update.pacer_config {
            self.padding = our_rate(pacer.pad_rate());
        }
        for probe in update
            .probe_cluster_configs
            .iter()
            .filter(|_| self.is_probing)
        {
            self.clusters.push_front(ProbeCluster {
                duration: Duration::from_micros(probe.target_duration.us() as u64),
                packets: probe.target_probe_count as u32,
                ..ProbeCluster::new(probe.id as u32, our_rate(probe.target_data_rate))
            });
            self.clusters.truncate(MAX_CLUSTERS);
            self.new_clusters += 1;
        }
    }
}
