//! NADA's parameters, with the names and defaults of RFC 8698, table 2.

use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{InputError, Ratio};

rtpbed_common::keywords! {
    /// Whose reading of RFC 8698 settles the ramp-up test, the smoothing of loss and the loss interval.
    pub(super) enum Reading {
        Ours = "ours",
        /// That of the authors' ns3-rmcat.
        Authors = "authors",
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Parameters {
    pub(super) reading: Reading,
    pub(super) xref: Duration,
    pub(super) kappa: f64,
    pub(super) eta: f64,
    pub(super) tau: Duration,
    pub(super) delta: Duration,
    pub(super) logwin: Duration,
    pub(super) qeps: Duration,
    pub(super) dfilt: Duration,
    pub(super) gamma_max: f64,
    pub(super) qbound: Duration,
    pub(super) multiloss: f64,
    pub(super) qth: Duration,
    pub(super) lambda: f64,
    pub(super) plrref: Ratio,
    pub(super) pmrref: Ratio,
    pub(super) dloss: Duration,
    pub(super) dmark: Duration,
    pub(super) beta_s: f64,
    pub(super) beta_v: f64,
    pub(super) alpha: f64,
    /// The ceiling of `x_curr`, which the RFC gives only as the width of a field.
    pub(super) xmax: Duration,
    /// The samples in the minimum filter of the queuing delay (section 5.1.1).
    pub(super) filter_samples: usize,
    /// How long a minimum delay counts as the base delay: "tens of minutes" (section 5.1.1).
    pub(super) base_window: Duration,
}

impl Parameters {
    pub(super) fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        let ms = Duration::from_millis;
        let times = || ms(0)..=ms(10_000);
        let spans = || ms(1)..=ms(5_000);
        let ratios = || Ratio::new(1e-6)..=Ratio::new(1.0);
        Ok(Self {
            reading: settings.get("reading", Reading::Ours)?,
            xref: settings.within("xref", ms(10), times())?,
            kappa: settings.within("kappa", 0.5, 0.0..=100.0)?,
            eta: settings.within("eta", 2.0, 0.0..=100.0)?,
            tau: settings.within("tau", ms(500), spans())?,
            delta: settings.within("delta", ms(100), spans())?,
            logwin: settings.within("logwin", ms(500), spans())?,
            qeps: settings.within("qeps", ms(10), times())?,
            dfilt: settings.within("dfilt", ms(120), times())?,
            gamma_max: settings.within("gamma_max", 0.5, 0.0..=100.0)?,
            qbound: settings.within("qbound", ms(50), times())?,
            multiloss: settings.within("multiloss", 7.0, 0.0..=1_000.0)?,
            qth: settings.within("qth", ms(50), spans())?,
            lambda: settings.within("lambda", 0.5, 0.0..=100.0)?,
            plrref: settings.within("plrref", Ratio::new(0.01), ratios())?,
            pmrref: settings.within("pmrref", Ratio::new(0.01), ratios())?,
            dloss: settings.within("dloss", ms(10), times())?,
            dmark: settings.within("dmark", ms(2), times())?,
            beta_s: settings.within("beta_s", 0.1, 0.0..=100.0)?,
            beta_v: settings.within("beta_v", 0.1, 0.0..=100.0)?,
            alpha: settings.within("alpha", 0.1, 0.0..=1.0)?,
            xmax: settings.within("xmax", ms(500), times())?,
            filter_samples: settings.within("filter_samples", 15, 1..=1_000)?,
            base_window: settings.within(
                "base_window",
                ms(1_200_000),
                ms(1_000)..=ms(86_400_000),
            )?,
        })
    }
}
