//! The keys of a video flow that concern its sender.

use std::time::Duration;

use rtpbed_common::endpoint::EcnMode;
use rtpbed_common::record::FlowInfo;
use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::wire::receiver_params::{self, ReceiverParams};
use rtpbed_common::wire::video::Packing;
use rtpbed_common::wire::{flexfec, rtp};
use rtpbed_common::{Bitrate, DataSize, InputError};

use crate::breakers::{self, BreakerAction};
use crate::control::{ControllerConfig, Controllers, Setup};
use crate::fec::FecConfig;
use crate::identifiers::Identifiers;
use crate::source::{Entry, RateRange, SourceConfig};

/// A frame is made whole in memory, so settings that ask for larger ones are refused.
const MAX_FRAME_BYTES: f64 = 100e6;
const UDP_IPV4_HEADERS: DataSize = DataSize::from_bytes(28);

rtpbed_common::keywords! {
    /// The format of congestion control feedback that the packets call for.
    pub(crate) enum FeedbackFormat {
        Ccfb = "ccfb",
        Twcc = "twcc",
    }
}

rtpbed_common::keywords! {
    /// How the packets of a frame leave (Evalvid-RA, section IV-C).
    pub(crate) enum Spacing {
        /// At the controller's pacing rate.
        Paced = "paced",
        /// All at once.
        BackToBack = "back-to-back",
        /// Evenly over the frame's interval.
        Spread = "spread",
    }
}

/// The backlog in the pacer above which the source skips frames, unless it is `unlimited`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SendQueue(pub(crate) Option<Duration>);

impl Value for SendQueue {
    fn parse(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("unlimited") {
            return Ok(Self(None));
        }
        match Duration::parse(text).map_err(|cause| cause + ", or `unlimited`")? {
            time if time.as_secs_f64() > 3_600.0 => {
                Err(format!("{} is outside 0s to 3600s", time.show()))
            }
            time => Ok(Self(Some(time))),
        }
    }

    fn show(&self) -> String {
        self.0.map_or("unlimited".into(), |time| time.show())
    }
}

/// How a video flow is sent, checked whole.
#[derive(Debug, Clone)]
pub struct SenderConfig {
    pub(crate) source: SourceConfig,
    pub(crate) controller: ControllerConfig,
    pub(crate) params: ReceiverParams,
    pub(crate) identifiers: Identifiers,
    /// The largest RTP packet. A transport with headers of its own lowers it.
    pub mtu: DataSize,
    pub(crate) feedback: FeedbackFormat,
    /// Whether lost packets are sent again.
    pub(crate) nack: bool,
    pub(crate) fec: Option<FecConfig>,
    /// How long a lost packet is worth repairing.
    pub(crate) repair_window: Duration,
    pub(crate) breakers: breakers::Config,
    /// How the packets are marked.
    pub ecn: EcnMode,
    pub(crate) send_queue: SendQueue,
    pub(crate) spacing: Spacing,
    /// The lag from a request for a rate to the encoder's output (RFC 8867, section 3).
    pub(crate) rate_lag: Duration,
    stuffing: bool,
    /// Whether real frames are stored, for `rtpbed quality`.
    pub(crate) keep_video: bool,
    start_rate: Bitrate,
    pub(crate) priority: f64,
    pacing_factor: f64,
}

impl SenderConfig {
    /// Reads a flow's keys. `breaker` is the default of `circuit_breaker`.
    pub fn read(
        settings: &mut Settings<'_>,
        controllers: &Controllers,
        breaker: BreakerAction,
    ) -> Result<Self, InputError> {
        Self::read_with(settings, controllers, &[], breaker)
    }

    /// The same, with more `sources` to choose from than this crate's.
    pub fn read_with(
        settings: &mut Settings<'_>,
        controllers: &Controllers,
        sources: &[Entry],
        breaker: BreakerAction,
    ) -> Result<Self, InputError> {
        let controller = controllers.read(settings)?;
        let mut default_range = RateRange::DEFAULT;
        let rate = if controller.is_fixed() {
            let rate = settings.within("rate", Bitrate::from_mbps(1.0), RateRange::LIMITS)?;
            default_range.min = default_range.min.min(rate);
            default_range.max = default_range.max.max(rate);
            Some(rate)
        } else {
            settings.optional_within("rate", RateRange::LIMITS)?
        };
        let source = SourceConfig::read(settings, sources, default_range)?;
        let range = source.encoder.range;
        if source.slowest().frame_bytes(range.max) > MAX_FRAME_BYTES {
            let (max, fps, limit) = (
                range.max.show(),
                source.slowest().fps,
                MAX_FRAME_BYTES / 1e6,
            );
            let cause = format!("at {max}, {fps} frames a second would be over {limit} MB each");
            return Err(settings.error("fps", cause));
        }
        if let Some(rate) = rate.filter(|rate| range.clamp(*rate) != *rate) {
            let (rate, min, max) = (rate.show(), range.min.show(), range.max.show());
            return Err(settings.error(
                "rate",
                format!("{rate} is outside min_rate to max_rate, {min} to {max}"),
            ));
        }
        let (feedback, ecn) = (
            settings.get("feedback", FeedbackFormat::Ccfb)?,
            settings.get("ecn", EcnMode::Off)?,
        );
        if feedback == FeedbackFormat::Twcc && ecn != EcnMode::Off {
            return Err(settings.error(
                "ecn",
                "transport-wide feedback cannot report ECN marks; use feedback ccfb",
            ));
        }
        let nack = settings.get("nack", false)?;
        let repair_window = settings.within(
            "repair_window",
            Duration::from_millis(400),
            receiver_params::SPANS,
        )?;
        let fec = FecConfig::read(settings)?;
        if !nack && fec.is_none() {
            settings.warn_unused(&["repair_window"], "`nack` is off");
        }
        if feedback == FeedbackFormat::Twcc {
            settings.warn_unused(&["num_reports"], "the feedback is `twcc`");
        } else {
            settings.warn_unused(&["twcc_id"], "the feedback is `ccfb`");
        }
        let (bytes, secs) = (DataSize::from_bytes, Duration::from_secs);
        Ok(Self {
            start_rate: rate.unwrap_or(source.range().min),
            identifiers: Identifiers::read(settings, source.codec())?,
            source,
            controller,
            params: ReceiverParams::read(settings)?,
            mtu: settings.within("mtu", bytes(1_200), bytes(128)..=bytes(65_507))?,
            ecn,
            feedback,
            nack,
            fec,
            repair_window,
            breakers: breakers::Config::read(settings, breaker)?,
            send_queue: settings.get("send_queue", SendQueue(Some(secs(2))))?,
            spacing: settings.get("spacing", Spacing::Paced)?,
            rate_lag: settings.within("rate_lag", Duration::ZERO, Duration::ZERO..=secs(10))?,
            stuffing: settings.get("stuffing", false)?,
            keep_video: settings.get("keep_video", true)?,
            priority: settings.within("priority", 1.0, 0.01..=100.0)?,
            pacing_factor: settings.within("pacing_factor", 1.5, 1.0..=1_000.0)?,
        })
    }

    /// Fills in what `run.json` says of a video flow.
    pub fn describe(&self, info: &mut FlowInfo) {
        info.controller = Some(self.controller.name.clone());
        info.source = Some(self.source.name.to_owned());
        info.min_rate_bps = Some(self.source.range().min);
        info.max_rate_bps = Some(self.source.range().max);
        info.priority = Some(self.priority);
    }

    /// The files and pipes that a flow with these settings may hold open, beyond those of any receiver.
    pub fn descriptors(&self) -> u64 {
        // Packets, frames, the controller, receiver reports and events.
        5 + u64::from(self.nack)
            + u64::from(self.fec.is_some())
            + u64::from(self.ecn != EcnMode::Off)
            // Two pipes, and the record of its input.
            + 3 * u64::from(self.controller.is_plugin())
            + 3 * u64::from(self.keep_video && self.source.footage().is_some())
    }

    /// The RTP header on each packet, with its extension.
    pub(crate) fn header_size(&self) -> DataSize {
        match self.feedback {
            FeedbackFormat::Ccfb => rtp::HEADER_SIZE,
            FeedbackFormat::Twcc => rtp::HEADER_SIZE + rtp::TRANSPORT_NUMBER_SIZE,
        }
    }

    /// The largest payload, such that its retransmission and its FEC repair packet fit too.
    pub(crate) fn max_payload(&self) -> DataSize {
        let extension = self.header_size() - rtp::HEADER_SIZE;
        let room = match (self.fec, self.nack) {
            (Some(_), _) => flexfec::OVERHEAD + extension,
            (None, true) => rtp::REPAIR_OVERHEAD,
            (None, false) => DataSize::ZERO,
        };
        self.mtu - self.header_size() - room
    }

    pub(crate) fn packing(&self) -> Packing {
        Packing {
            max_payload: self.max_payload(),
            stuffing: self.stuffing,
        }
    }

    pub(crate) fn setup(&self, virtual_time: bool) -> Setup {
        Setup {
            max_payload: self.max_payload(),
            overhead: self.header_size() + UDP_IPV4_HEADERS,
            has_screen: self.source.is_screen(),
            audio: (0.0, Bitrate::ZERO),
            ecn: self.ecn.codepoint(),
            feedback_interval: self.params.feedback_interval,
            virtual_time,
            range: self.source.range(),
            source_drains: self.source.drains(),
            start_rate: self.start_rate,
            fps: self.source.encoder.fps,
            priority: self.priority,
            pacing_factor: self.pacing_factor,
        }
    }
}
