//! SCReAMv2's constants, with the names and values of the draft. Times are in seconds and sizes in bytes.

use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError};

/// Each line is a key, how it is written, and its default.
macro_rules! parameters {
    ($($name:ident: $kind:ident $default:expr,)*) => {
        #[derive(Debug, Clone, Copy)]
        pub(super) struct Parameters {
            $(pub(super) $name: f64,)*
            pub(super) options: Options,
        }

        impl Parameters {
            pub(super) fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
                Ok(Self {
                    $($name: $kind(settings, stringify!($name), $default)?,)*
                    options: Options::read(settings)?,
                })
            }
        }
    };
}

parameters! {
    qdelay_target_lo: time 0.06,
    qdelay_target_hi: time 0.4,
    virtual_rtt: time 0.025,
    min_ref_wnd: size 3_000,
    mss: size 1_000,
    packet_overhead: size 20,
    bytes_in_flight_head_room: factor 1.5,
    beta_loss: gain 0.7,
    beta_ecn: gain 0.8,
    post_congestion_delay_rtt: factor 100.0,
    mul_increase_factor: gain 0.02,
    l4s_avg_g_up: gain 1.0 / 8.0,
    l4s_avg_g_down: gain 1.0 / 128.0,
    qdelay_avg_g: gain 1.0 / 4.0,
    qdelay_min_max_avg_g: gain 1.0 / 16.0,
    qdelay_dev_avg_g: gain 1.0 / 32.0,
    qdelay_dev_threshold: time 0.01,
    ref_wnd_overhead_min: factor 1.5,
    ref_wnd_overhead_max: factor 3.0,
    rate_pace_min: rate 50_000.0,
    packet_pacing_headroom: factor 1.5,
    max_relaxed_pacing_factor: factor 4.0,
    relaxed_pacing_limit_low: gain 0.8,
    rate_adjust_gain: gain 1.0 / 16.0,
    frame_size_dev_alpha: gain 1.0 / 64.0,
    loss_rate_threshold: gain 0.01,
    loss_rate_threshold_policer: gain 0.1,
    beta_loss_policer: gain 0.9,
    acked_bitrate_margin: gain 0.8,
    backoff_scale_low_target_rate: gain 0.25,
}

/// The parts that the draft calls optional. Each is on by default if it is in Ericsson's implementation.
#[derive(Debug, Clone, Copy)]
pub(super) struct Options {
    pub(super) reduce_jitter: bool,
    pub(super) link_losses: bool,
    pub(super) policer: bool,
    pub(super) limit_undershoot: bool,
    pub(super) competing_flows: bool,
}

impl Options {
    fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        let link_losses = settings.get("link_losses", true)?;
        // The draft has both in one section, and a scenario that sets `link_losses` asks for all of it.
        let policer = link_losses && settings.has("link_losses");
        Ok(Self {
            reduce_jitter: settings.get("reduce_jitter", true)?,
            link_losses,
            policer: settings.get("policer", policer)?,
            limit_undershoot: settings.get("limit_undershoot", true)?,
            competing_flows: settings.get("competing_flows", false)?,
        })
    }
}

fn time(settings: &mut Settings<'_>, key: &str, seconds: f64) -> Result<f64, InputError> {
    let range = Duration::from_micros(100)..=Duration::from_secs(10);
    Ok(settings
        .within(key, Duration::from_secs_f64(seconds), range)?
        .as_secs_f64())
}

fn size(settings: &mut Settings<'_>, key: &str, default: u64) -> Result<f64, InputError> {
    let bytes = DataSize::from_bytes;
    Ok(settings
        .within(key, bytes(default), bytes(1)..=bytes(100_000_000))?
        .as_f64())
}

fn rate(settings: &mut Settings<'_>, key: &str, bps: f64) -> Result<f64, InputError> {
    Ok(settings.get(key, Bitrate::from_bps(bps))?.bps())
}

fn gain(settings: &mut Settings<'_>, key: &str, default: f64) -> Result<f64, InputError> {
    settings.within(key, default, 0.0..=1.0)
}

fn factor(settings: &mut Settings<'_>, key: &str, default: f64) -> Result<f64, InputError> {
    settings.within(key, default, 1.0..=10_000.0)
}
