//! The metrics that a check can name. Each name is a path in `summary.json`.

use std::time::Duration;

use rtpbed_common::settings::{Value, nearest};
use rtpbed_common::{Bitrate, DataSize};

use crate::stats::Stats;

/// `.*` stands for each field of [`Stats`].
const NAMES: &str = "
    packets_sent packets_received packets_lost packets_duplicated packets_reordered
    packets_discarded packets_unobserved packets_in_flight packets_unmatched packets_sent_twice
    packets_dropped_by_host bytes_sent bytes_received loss_ratio discard_ratio
    loss_burst_packets.* delay_ms.* queuing_delay_ms.* interarrival_ms.*
    send_rate_bps.* receive_rate_bps.* goodput_bps.* target_rate_bps.* rtt_ms.*
    rate_variation detrended_rate_variation ramp_up_s
    oscillation.count oscillation.per_minute convergence_s.* unconverged_phases
    repair.packets_sent repair.packets_received repair.bytes_sent repair.bytes_received
    repair.packets_repaired repair.packets_repaired_late repair.packets_lost_after_repair
    repair.loss_ratio_after_repair repair.delay_ms.* repair.overhead_ratio
    repair.fec_packets_sent repair.fec_bytes_sent repair.packets_repaired_by_fec
    padding.packets_sent padding.packets_received padding.bytes_sent padding.bytes_received padding.overhead_ratio
    frames.count frames.key frames.skipped frames.complete frames.decodable frames.damaged frames.unobserved
    frames.size_bytes.* frames.delay_ms.* frames.freezes frames.freeze_ms.* frames.frozen_ratio
    frames.playout.shown frames.playout.freeze_count frames.playout.freeze_s frames.playout.first_frame_ms
    frames.playout.delay_ms.* frames.playout.delay_ms.p999 frames.playout.over_400ms_ratio
    key_frame_requests.count key_frame_requests.fir key_frame_requests.pli
    key_frame_requests.recovery_ms.* key_frame_requests.unanswered
    feedback.packets feedback.bytes feedback.rate_bps.* feedback.overhead_ratio
    ecn.packets_marked ecn.mark_ratio
    transport.retransmitted_packets transport.retransmission_ratio transport.cwnd_bytes.*
    transport.rtt_ms.* transport.connections.* transport.completion_ms.* circuit_breaker_trips
    quality.psnr_y_db.* quality.ssim_y.* quality.mos.*
    link.capacity_bps.* link.utilization.* link.offered_ratio link.carried_ratio link.delivered_ratio
    link.media_share link.queue_ms.*
    link.queue_bytes.* link.queue_packets.* link.queue_drops link.random_losses link.marks
    fairness.ratio.* fairness.within_guideline fairness.jain.* fairness.cross_ratio.*
    fairness.cross_within_guideline
";

/// Every name.
pub(super) fn all() -> Vec<String> {
    let expand = |name: &str| match name.strip_suffix('*') {
        Some(stem) => Stats::NAMES.map(|field| format!("{stem}{field}")).into(),
        None => vec![name.to_owned()],
    };
    NAMES.split_whitespace().flat_map(expand).collect()
}

/// A metric that a check can name.
#[derive(Debug, Clone, PartialEq)]
pub struct Metric(String);

/// What a metric is measured of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Subject {
    Flow,
    Link,
    Fairness,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Unit {
    Bps,
    Millis,
    Seconds,
    Bytes,
    Share,
    Plain,
}

impl Value for Metric {
    fn parse(text: &str) -> Result<Self, String> {
        let (text, names) = (text.trim(), all());
        if names.iter().any(|name| name == text) {
            return Ok(Self(text.to_owned()));
        }
        // A name that lacks only its prefix or its statistic is nearer than any misspelling.
        let (prefixed, mean) = (format!(".{text}"), format!("{text}.mean"));
        let mut whole = names.iter().map(String::as_str);
        let whole = whole.find(|name| name.ends_with(&mean) || name.ends_with(&prefixed));
        let near = whole.or_else(|| nearest(text, names.iter().map(String::as_str)));
        let hint = near.map_or("; docs/checks.md lists them".into(), |near| {
            format!("; the nearest known one is `{near}`")
        });
        Err(format!("unknown metric `{text}`{hint}"))
    }

    fn show(&self) -> String {
        self.0.clone()
    }
}

impl Metric {
    /// Every one.
    pub fn all() -> Vec<Self> {
        all().into_iter().map(Self).collect()
    }

    /// Its path in `summary.json`.
    pub fn name(&self) -> &str {
        &self.0
    }

    /// What it is measured of, and its path among that subject's metrics.
    pub(super) fn split(&self) -> (Subject, &str) {
        match self.0.split_once('.') {
            Some(("link", path)) => (Subject::Link, path),
            Some(("fairness", path)) => (Subject::Fairness, path),
            _ => (Subject::Flow, &self.0),
        }
    }

    fn unit(&self) -> Unit {
        let name = self.0.as_str();
        let has = |parts: &[&str]| parts.iter().any(|part| name.contains(part));
        match name {
            _ if has(&[".count", ".variance"]) => Unit::Plain,
            _ if has(&["_bps."]) => Unit::Bps,
            _ if has(&["_ms."]) || name.ends_with("_ms") => Unit::Millis,
            _ if has(&["_s."]) || name.ends_with("_s") => Unit::Seconds,
            _ if has(&["bytes"]) => Unit::Bytes,
            _ if has(&["fairness.ratio", "cross_ratio"]) => Unit::Plain,
            _ if has(&["_ratio", "utilization", "guideline", "variation", "_share"]) => Unit::Share,
            _ => Unit::Plain,
        }
    }

    /// Reads a bound: a quantity of the metric's kind, or a bare number in the metric's unit.
    pub(super) fn bound(&self, text: &str) -> Result<f64, String> {
        let text = text.trim();
        f64::parse(text).or_else(|fault| match self.unit() {
            Unit::Bps => Bitrate::parse(text).map(Bitrate::bps),
            Unit::Millis => Duration::parse(text).map(|time| time.as_nanos() as f64 / 1e6),
            Unit::Seconds => Duration::parse(text).map(|time| time.as_secs_f64()),
            Unit::Bytes => DataSize::parse(text).map(DataSize::as_f64),
            Unit::Share => match text.strip_suffix('%').map(f64::parse) {
                Some(Ok(percent)) => Ok(percent / 100.0),
                _ => Err(format!("`{text}` is not a share, such as 0.8 or 80%")),
            },
            Unit::Plain => Err(fault),
        })
    }

    /// A value of this metric, for people.
    pub fn display(&self, value: f64) -> String {
        let (value, unit) = match self.unit() {
            Unit::Bps => (value / 1e3, " kbit/s"),
            Unit::Millis => (value, " ms"),
            Unit::Seconds => (value, " s"),
            Unit::Bytes => (value, " B"),
            Unit::Share => (value * 100.0, " %"),
            Unit::Plain => (value, ""),
        };
        let decimals = if value.abs() >= 100.0 { 1 } else { 3 };
        let digits = format!("{value:.decimals$}");
        format!(
            "{}{unit}",
            digits.trim_end_matches('0').trim_end_matches('.')
        )
    }
}
