//! libwebrtc's congestion controller, GoogCC, as Chromium ships it.
//!
//! The estimators and the probe controller are the crate `goog_cc`'s. Its congestion window pushback and the timing of
//! its ALR probes are faulty, so those are here, with what libwebrtc does around the controller.

mod alr;
mod estimator;
mod parameters;
mod pushback;
#[cfg(test)]
mod tests;

use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError, Timestamp};

use super::{Cadence, Context, Controller, Decision, Factory, Feedback, ProbeCluster, Setup};
use alr::AlrDetector;
use estimator::Estimator;
use parameters::Parameters;
use pushback::Pushback;

/// The time between calls of libwebrtc's `OnProcessInterval`.
const PROCESS_INTERVAL: Duration = Duration::from_millis(25);
/// libwebrtc's pacer speeds up so that no packet waits longer than this.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(2);
/// The time in ALR before the first periodic probe.
const ALR_PROBE_DELAY: Duration = Duration::from_secs(5);
/// A Chromium receiver spends 5 % of the rate on reports of this size, at intervals within these bounds.
const REPORT_SIZE: DataSize = DataSize::from_bytes(68);
const REPORT_INTERVALS: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(250)];

pub(super) fn read(settings: &mut Settings<'_>) -> Result<Factory, InputError> {
    let parameters = Parameters::read(settings)?;
    Ok(Factory::new(move |setup| GoogCc::new(parameters, *setup)))
}

/// libwebrtc's rates count headers, and a [`Decision`]'s do not. This converts as its video sender does.
#[derive(Debug, Clone, Copy)]
struct Headers(Setup);

impl Headers {
    /// The rate of the headers on a total `payload` rate, where each frame has a whole number of packets.
    fn rate(self, payload: Bitrate) -> Bitrate {
        let Setup {
            fps,
            max_payload,
            overhead,
            audio: (audio_packets, audio_rate),
            ..
        } = self.0;
        let frame_bytes = (payload - audio_rate).bps() / 8.0 / fps;
        let packets = (frame_bytes / max_payload.as_f64()).ceil() * fps + audio_packets;
        overhead / Duration::from_secs(1) * packets
    }

    fn added(self, payload: Bitrate) -> Bitrate {
        payload + self.rate(payload)
    }

    fn removed(self, wire: Bitrate) -> Bitrate {
        wire - self.rate(wire - self.rate(wire))
    }
}

struct GoogCc {
    parameters: Parameters,
    setup: Setup,
    estimator: Estimator,
    pushback: Pushback,
    alr: AlrDetector,
    next_process: Option<Timestamp>,
    /// The pacing rate that empties the queue in time.
    drain_rate: Bitrate,
    /// The rate of the newest probe cluster, and how many there have been.
    probes: (f64, u64),
}

impl GoogCc {
    fn new(parameters: Parameters, setup: Setup) -> Self {
        let wire = |rate| Headers(setup).added(rate);
        let rates = [setup.range.min, setup.start_rate, setup.range.max].map(wire);
        Self {
            estimator: Estimator::new(rates, setup.overhead, parameters.probing),
            pushback: Pushback::new(parameters.accepted_queue, setup.overhead),
            alr: AlrDetector::default(),
            next_process: None,
            drain_rate: Bitrate::ZERO,
            probes: (f64::NAN, 0),
            parameters,
            setup,
        }
    }

    /// The estimate less what pushback takes, which does not go below the minimum rate.
    fn pushed_back(&self) -> Bitrate {
        let min = Headers(self.setup).added(self.setup.range.min);
        (self.estimator.estimate() * self.pushback.ratio()).max(min)
    }

    /// The share of the estimate that the encoder gets. Chromium's drops every nth frame, and at most every other.
    fn encoder_share(&self) -> f64 {
        let reduction = 1.0 - self.pushed_back() / self.estimator.estimate();
        match reduction > 0.01 {
            true => 1.0 - 1.0 / (1.0 / reduction).floor().max(2.0),
            false => 1.0,
        }
    }
}

impl Controller for GoogCc {
    fn on_start(&mut self, context: &Context) {
        self.estimator.start(context.now);
        self.next_process = Some(context.now + PROCESS_INTERVAL);
    }

    fn on_streams_changed(&mut self, setup: &Setup, context: &Context) {
        if std::mem::replace(&mut self.setup, *setup).range != setup.range {
            let range = [setup.range.min, setup.range.max].map(|rate| Headers(*setup).added(rate));
            self.estimator.set_allocated(context.now, range);
        }
    }

    fn on_sent(&mut self, size: DataSize, context: &Context) {
        let size = size + self.setup.overhead;
        self.alr
            .on_sent(context.now, size, self.estimator.estimate());
        self.estimator.on_sent(context.now, size);
        self.pushback.on_sent(context);
    }

    fn on_feedback(&mut self, feedback: &Feedback, context: &Context) {
        self.estimator.on_feedback(feedback, context);
        self.pushback
            .on_feedback(feedback, context, self.estimator.estimate());
    }

    fn next_timeout(&self) -> Option<Timestamp> {
        self.next_process
    }

    fn on_timeout(&mut self, context: &Context) {
        let now = context.now;
        self.next_process = Some(now + PROCESS_INTERVAL);
        let has_waited = self
            .alr
            .since()
            .is_some_and(|since| since + ALR_PROBE_DELAY <= now);
        self.estimator.process(
            now,
            has_waited && self.parameters.alr_probing.unwrap_or(self.setup.has_screen),
        );
        self.pushback.process(context, self.estimator.estimate());
        // libwebrtc takes the mean age of the queue, which is about half that of its oldest packet.
        let time_left = MAX_QUEUE_TIME.saturating_sub(context.queue_age / 2);
        self.drain_rate = context.queued / time_left.max(PROCESS_INTERVAL);
    }

    fn decision(&self) -> Decision {
        let (headers, range) = (Headers(self.setup), self.setup.range);
        let payload = headers.removed(self.estimator.estimate());
        Decision {
            padding: self.estimator.padding().min(self.pushed_back()),
            burst: self.parameters.burst,
            ..Decision::new(
                range.clamp(range.clamp(payload) * self.encoder_share()),
                (payload.max(range.min) * self.parameters.pacing_factor).max(self.drain_rate),
            )
        }
    }

    fn poll_probe(&mut self) -> Option<ProbeCluster> {
        let cluster = self.estimator.poll_probe()?;
        self.probes = (cluster.rate.bps(), self.probes.1 + 1);
        Some(cluster)
    }

    fn cadence(&self) -> Cadence {
        let [min, max] = REPORT_INTERVALS;
        Cadence::every((REPORT_SIZE / (self.estimator.estimate() * 0.05)).clamp(min, max))
    }

    fn state(&self) -> Vec<(&str, f64)> {
        vec![
            ("estimate_bps", self.estimator.estimate().bps()),
            ("link_capacity_bps", self.estimator.link_capacity().bps()),
            ("loss_ratio", self.estimator.loss_ratio()),
            ("padding_bps", self.decision().padding.bps()),
            (
                "window_bytes",
                self.pushback.window().map_or(f64::NAN, DataSize::as_f64),
            ),
            ("in_flight_bytes", self.pushback.in_flight().as_f64()),
            ("pushback_ratio", self.pushback.ratio()),
            ("application_limited", self.alr.since().is_some().into()),
            ("probe_bps", self.probes.0),
            ("probes", self.probes.1 as f64),
        ]
    }

    fn failure(&self) -> Option<&str> {
        self.estimator.failure()
    }
}
