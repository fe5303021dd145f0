//! What a link may do beside queuing and delaying: policing, loss, jitter and reordering.

use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::{Bitrate, DataSize, Ratio, Schedule};

use super::{MAX_DELAY, MTU, Result, Varying, traces};

/// A token bucket that drops what exceeds it (the committed bucket of RFC 2697). It starts full.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Policer {
    pub(crate) rate: Schedule<Bitrate>,
    pub(crate) burst: DataSize,
}

impl Policer {
    pub(super) fn read(settings: &mut Settings<'_>) -> Result<Option<Self>> {
        if !settings.has("policer") {
            settings.allow("policer");
            return Ok(None);
        }
        settings.table("policer", |settings| {
            let rate = settings.optional("rate")?;
            let burst = settings.get("burst", DataSize::from_bytes(64_000))?;
            if !(MTU..=DataSize::from_bytes(1_000_000_000)).contains(&burst) {
                let cause = format!(
                    "{} is outside 1500B to 1GB; the bucket must hold a whole packet",
                    burst.show()
                );
                return Err(settings.error("burst", cause));
            }
            let rate =
                rate.ok_or_else(|| settings.error("rate", "a policer needs one, such as 1mbit"))?;
            Ok(Some(Self { rate, burst }))
        })
    }
}

/// Which packets are lost on the wire, after the queue (RFC 8868, section 4.4).
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Loss {
    Independent(Varying<Ratio>),
    GilbertElliott(Schedule<GilbertElliott>),
    /// Whether each packet in turn is lost. It starts again at its end.
    Trace(Arc<[bool]>),
}

/// A channel that is either good or bad, and changes state from one packet to the next.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct GilbertElliott {
    pub(crate) to_bad: Ratio,
    pub(crate) to_good: Ratio,
    pub(crate) loss_when_bad: Ratio,
    pub(crate) loss_when_good: Ratio,
}

const BURSTS: &str = "gilbert_elliott";

impl GilbertElliott {
    fn new(shares: &[Ratio]) -> Result<Self, String> {
        match *shares {
            [to_bad, to_good, ref rest @ ..] if rest.len() <= 2 => Ok(Self {
                to_bad,
                to_good,
                loss_when_bad: rest.first().copied().unwrap_or(Ratio::new(1.0)),
                loss_when_good: rest.get(1).copied().unwrap_or(Ratio::ZERO),
            }),
            _ => Err("expected two to four shares, such as `1%, 25%`".into()),
        }
    }

    /// A step has commas of its own, so semicolons part the steps.
    fn parse_schedule(text: &str) -> Result<Schedule<Self>, String> {
        let step = |step: &str| {
            let (shares, time) = step.split_once('@').unwrap_or((step, "0s"));
            let shares = shares
                .split(',')
                .map(Ratio::parse)
                .collect::<Result<Vec<_>, _>>()?;
            Ok((Duration::parse(time)?, Self::new(&shares)?))
        };
        let steps = text
            .split(';')
            .map(step)
            .collect::<Result<_, String>>()
            .and_then(Schedule::new);
        steps.map_err(|cause| cause + "; this schedule is written as `0%, 100%; 1%, 25%@30s`")
    }

    fn read(settings: &mut Settings<'_>) -> Result<Option<Schedule<Self>>> {
        let Some(text) = settings
            .list::<String>(BURSTS)?
            .map(|items| items.join(","))
        else {
            return Ok(None);
        };
        let schedule = match text.contains(['@', ';']) {
            true => Self::parse_schedule(&text),
            false => Self::new(&settings.list(BURSTS)?.unwrap_or_default()).map(Schedule::constant),
        };
        schedule
            .map(Some)
            .map_err(|cause| settings.error(BURSTS, cause))
    }
}

impl Loss {
    pub(super) fn none() -> Self {
        Self::Independent(Varying::constant(Ratio::ZERO))
    }

    pub(super) fn read(settings: &mut Settings<'_>) -> Result<Self> {
        let (bursts, trace) = (
            GilbertElliott::read(settings)?,
            settings.path("loss_trace")?,
        );
        let independent = Self::Independent(
            settings
                .get("loss", Schedule::constant(Ratio::ZERO))?
                .into(),
        );
        let key = if bursts.is_some() {
            BURSTS
        } else {
            "loss_trace"
        };
        match (independent == Self::none(), bursts, trace) {
            (_, None, None) => Ok(independent),
            (true, Some(bursts), None) => Ok(Self::GilbertElliott(bursts)),
            (true, None, Some(path)) => Ok(Self::Trace(traces::read_losses(&path)?)),
            _ => Err(settings.error(key, "give only one of loss, gilbert_elliott and loss_trace")),
        }
    }
}

rtpbed_common::keywords! {
    /// The delay variations of RFC 8868, section 4.5.
    pub(crate) enum JitterModel {
        None = "none",
        NrBpdv = "nr-bpdv",
        Rbpdv = "rbpdv",
    }
}

/// An extra delay of |N(0, std²)|, cut at `cut` deviations.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Jitter {
    pub(crate) model: Schedule<JitterModel>,
    pub(crate) std: Schedule<Duration>,
    pub(crate) cut: f64,
}

impl Jitter {
    pub(super) fn read(settings: &mut Settings<'_>) -> Result<Option<Self>> {
        let none = Schedule::constant(JitterModel::None);
        let model = settings.get("jitter", none.clone())?;
        if model == none {
            // They may stay in a scenario whose jitter is turned off from the command line.
            settings.optional::<Schedule<Duration>>("jitter_std")?;
            settings.optional::<f64>("jitter_cut")?;
            if !settings.has("jitter") {
                for key in ["jitter_std", "jitter_cut"] {
                    settings.warn_void(key, "set `jitter` to nr-bpdv or rbpdv");
                }
            }
            return Ok(None);
        }
        let std = settings.get("jitter_std", Schedule::constant(Duration::from_millis(5)))?;
        let range = Duration::from_micros(1)..=Duration::from_millis(500);
        if let Some((_, std)) = std.steps().iter().find(|step| !range.contains(&step.1)) {
            return Err(settings.error(
                "jitter_std",
                format!("{} is outside 1us to 500ms", std.show()),
            ));
        }
        let cut = settings.within("jitter_cut", 3.0, 0.1..=10.0)?;
        Ok(Some(Self { model, std, cut }))
    }

    pub(crate) fn ever_reorders(&self) -> bool {
        self.model
            .steps()
            .iter()
            .any(|step| step.1 == JitterModel::Rbpdv)
    }

    pub(super) fn max(&self) -> Duration {
        let std = self.std.steps().iter().map(|step| step.1).max();
        std.unwrap_or_default().mul_f64(self.cut)
    }
}

/// A share of the packets is held back, so that later ones overtake it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Reorder {
    pub(crate) share: Schedule<Ratio>,
    pub(crate) delay: Duration,
}

impl Reorder {
    pub(super) fn read(settings: &mut Settings<'_>) -> Result<Option<Self>> {
        let Some(share) = read_share(settings, "reorder")? else {
            settings.optional::<Duration>("reorder_delay")?;
            if !settings.has("reorder") {
                settings.warn_void("reorder_delay", "set `reorder` to a share");
            }
            return Ok(None);
        };
        let delay = settings.within(
            "reorder_delay",
            Duration::from_millis(20),
            Duration::from_micros(1)..=MAX_DELAY,
        )?;
        Ok(Some(Self { share, delay }))
    }
}

/// The share of packets that `key` gives, unless it is always zero.
pub(super) fn read_share(
    settings: &mut Settings<'_>,
    key: &str,
) -> Result<Option<Schedule<Ratio>>> {
    Ok(settings
        .optional(key)?
        .filter(|share| *share != Schedule::constant(Ratio::ZERO)))
}
