//! GCC's parameters, with the names and values of the draft's table 1, and those of libwebrtc's trendline filter.

use std::time::Duration;

use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::{InputError, Ratio};

rtpbed_common::keywords! {
    pub(super) enum FilterKind {
        Trendline = "trendline",
        Kalman = "kalman",
    }
}

const TRENDLINE_KEYS: [&str; 3] = ["window_size", "smoothing", "threshold_gain"];

#[derive(Debug, Clone, Copy)]
pub(super) struct Parameters {
    pub(super) filter: FilterKind,
    pub(super) burst_time: Duration,
    pub(super) q: f64,
    pub(super) e0: f64,
    pub(super) chi: f64,
    pub(super) window_size: usize,
    pub(super) smoothing: f64,
    pub(super) threshold_gain: f64,
    /// The filter's output is multiplied by the number of groups so far, up to this.
    pub(super) scale_groups: u32,
    pub(super) del_var_th: Duration,
    pub(super) overuse_time_th: Duration,
    pub(super) k_u: f64,
    pub(super) k_d: f64,
    pub(super) t: Duration,
    pub(super) beta: f64,
    pub(super) eta: f64,
    pub(super) loss_low: Ratio,
    pub(super) loss_high: Ratio,
}

impl Parameters {
    pub(super) fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        let ms = Duration::from_millis;
        // A scenario that tunes the trendline filter means that filter, even if it does not name it.
        let implied = match TRENDLINE_KEYS.iter().any(|key| settings.has(key)) {
            true => FilterKind::Trendline,
            false => FilterKind::Kalman,
        };
        let filter = settings.get("filter", implied)?;
        let (k_u, k_d) = match filter {
            FilterKind::Trendline => (0.0087, 0.039),
            FilterKind::Kalman => (0.01, 0.00018),
        };
        let others = match filter {
            FilterKind::Trendline => ["q", "e0", "chi"],
            FilterKind::Kalman => TRENDLINE_KEYS,
        };
        settings.warn_unused(&others, &format!("the filter is `{}`", filter.show()));
        Ok(Self {
            filter,
            burst_time: settings.within("burst_time", ms(5), ms(0)..=ms(1_000))?,
            q: settings.within("q", 1e-3, 0.0..=1e3)?,
            e0: settings.within("e0", 0.1, 0.0..=1e3)?,
            chi: settings.within("chi", 0.01, 0.0..=1.0)?,
            window_size: settings.within("window_size", 20, 2..=1_000)?,
            smoothing: settings.within("smoothing", 0.9, 0.0..=1.0)?,
            threshold_gain: settings.within("threshold_gain", 4.0, 0.0..=1e3)?,
            scale_groups: settings.within("scale_groups", 60, 1..=10_000)?,
            del_var_th: settings.within(
                "del_var_th",
                Duration::from_micros(12_500),
                ms(6)..=ms(600),
            )?,
            overuse_time_th: settings.within("overuse_time_th", ms(10), ms(0)..=ms(10_000))?,
            k_u: settings.within("k_u", k_u, 0.0..=1.0)?,
            k_d: settings.within("k_d", k_d, 0.0..=1.0)?,
            t: settings.within("t", ms(500), ms(10)..=ms(10_000))?,
            beta: settings.within("beta", 0.85, 0.0..=1.0)?,
            eta: settings.within("eta", 1.08, 1.0..=100.0)?,
            loss_low: settings.get("loss_low", Ratio::new(0.02))?,
            loss_high: settings.get("loss_high", Ratio::new(0.1))?,
        })
    }
}
