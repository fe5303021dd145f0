//! The table `googcc`, and the field trials that bring the crate's defaults to Chromium's.

use std::time::Duration;

use goog_cc::experiments::FieldTrials;
use goog_cc::units::{DataRate, TimeDelta};
use rtpbed_common::InputError;
use rtpbed_common::settings::Settings;

#[derive(Debug, Clone, Copy)]
pub(super) struct Parameters {
    pub(super) probing: bool,
    /// `None`: while a screen is shared, as in Chromium.
    pub(super) alr_probing: Option<bool>,
    /// The queue that the congestion window has room for. `None`: no pushback.
    pub(super) accepted_queue: Option<Duration>,
    pub(super) pacing_factor: f64,
    pub(super) burst: Duration,
}

impl Parameters {
    pub(super) fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        let ms = Duration::from_millis;
        let accepted_queue = settings.within("accepted_queue", ms(350), ms(1)..=ms(10_000))?;
        Ok(Self {
            probing: settings.get("probing", true)?,
            alr_probing: settings.optional("alr_probing")?,
            accepted_queue: settings.get("pushback", true)?.then_some(accepted_queue),
            pacing_factor: settings.within("pacing_factor", 1.1, 1.0..=100.0)?,
            burst: settings.within("burst", ms(40), ms(0)..=ms(200))?,
        })
    }
}

/// libwebrtc's defaults of August 2026, where the crate's of December 2024 differ.
pub(super) fn field_trials() -> FieldTrials {
    let mut trials = FieldTrials::default();
    // The crate takes its window for the data in flight every 25 ms, which undoes the pushback.
    trials.congestion_window.queue_size_ms = 0;
    let loss = &mut trials.loss_based_bwe_v2;
    loss.bw_rampup_upper_bound_factor = 1.5;
    loss.bw_rampup_upper_bound_in_hold_factor = 1.2;
    loss.loss_threshold_of_high_bandwidth_preference = 0.2;
    loss.inherent_loss_upper_bound_bw_balance = DataRate::from_kilobits_per_sec(100);
    loss.instant_upper_bound_bw_balance = DataRate::from_kilobits_per_sec(100);
    loss.observation_window_size = 15;
    loss.use_in_start_phase = true;
    loss.lower_bound_by_acked_rate_factor = 1.0;
    loss.hold_duration_factor = 2.0;
    loss.use_byte_loss_rate = true;
    loss.padding_duration = TimeDelta::from_seconds(2);
    loss.bound_best_candidate = true;
    trials
}
