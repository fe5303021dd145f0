//! What one direction of one link does to packets, as a scenario's keys describe it.

mod impairments;
mod queue;
mod rate_trace;
mod traces;
mod wifi;

use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::trace::Opportunities;
use rtpbed_common::{Bitrate, DataSize, InputError, Ratio, Schedule};

pub(crate) use impairments::{Jitter, JitterModel, Loss, Policer, Reorder};
pub use queue::QueueSize;
pub(crate) use queue::{Aqm, RedConfig, Timing};
pub(crate) use rate_trace::RateTrace;
use traces::Traced;
pub(crate) use traces::{Offset, Varying};
pub(crate) use wifi::{Mcs, StationConfig, WifiConfig};

/// The largest IP packet on a namespace's devices.
pub(crate) const MTU: DataSize = DataSize::from_bytes(1_500);
const MAX_DELAY: Duration = Duration::from_secs(60);
/// That of ns-3's Wi-Fi devices.
const WIFI_QUEUE: QueueSize = QueueSize::Packets(500);

type Result<T, E = InputError> = std::result::Result<T, E>;

/// How fast a link sends.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Capacity {
    Unlimited,
    /// A rate of zero is an outage.
    Rate(Schedule<Bitrate>),
    Trace(Arc<RateTrace>),
    Opportunities(Arc<Opportunities>),
    /// What contention leaves it of a channel that it shares with the other direction.
    Wifi(Arc<WifiConfig>),
}

impl Capacity {
    fn read(settings: &mut Settings<'_>, wifi: Option<&Arc<WifiConfig>>) -> Result<Traced> {
        let capacity = match (settings.optional("rate")?, settings.path("trace")?, wifi) {
            (Some(_), Some(_), _) => {
                return Err(settings.error("trace", "give a rate or a trace, not both"));
            }
            (None, Some(path), None) => return traces::read_bandwidth(settings, &path),
            (Some(rate), None, None) => Self::Rate(rate),
            (None, None, wifi) => wifi.cloned().map_or(Self::Unlimited, Self::Wifi),
            (rate, _, Some(_)) => {
                let key = if rate.is_some() { "rate" } else { "trace" };
                return Err(settings.error(
                    key,
                    "a Wi-Fi hop's capacity follows from its MCS; give this to another [[hop]]",
                ));
            }
        };
        for key in ["trace_unit", "trace_column"] {
            settings.ignore(key, "there is no `trace`");
        }
        Ok(Traced {
            capacity,
            delay: None,
            loss: None,
        })
    }

    /// The length of its trace, if it has one.
    pub(crate) fn period(&self) -> Option<Duration> {
        match self {
            Self::Trace(trace) => Some(trace.period()),
            Self::Opportunities(trace) => Some(trace.period()),
            Self::Unlimited | Self::Rate(_) | Self::Wifi(_) => None,
        }
    }

    /// The mean between two times, if that is known beforehand; with no time between, the rate from then on.
    pub(crate) fn mean(&self, from: Duration, to: Duration) -> Option<Bitrate> {
        Some(match self {
            Self::Unlimited | Self::Wifi(_) => return None,
            Self::Rate(rate) if rate.next_change(from).is_none_or(|next| next >= to) => {
                rate.at(from)
            }
            Self::Rate(rate) => {
                let (mut time, mut sent) = (from, DataSize::ZERO);
                while time < to {
                    let until = rate.next_change(time).map_or(to, |next| next.min(to));
                    sent += rate.at(time) * (until - time);
                    time = until;
                }
                sent / (to - from)
            }
            Self::Trace(trace) if from >= to => trace.mean_rate(),
            Self::Trace(trace) => trace.rate_between(from, to),
            Self::Opportunities(trace) if from >= to => trace.mean_rate(),
            Self::Opportunities(trace) => trace.rate_between(from, to),
        })
    }
}

/// One direction of one link. A packet meets its parts in this order.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Profile {
    /// Whether the ECN bits are cleared.
    pub(crate) ecn_bleach: bool,
    pub(crate) policer: Option<Policer>,
    pub(crate) queue: Schedule<QueueSize>,
    pub(crate) aqm: Aqm,
    /// Whether the AQM marks packets that allow it.
    pub(crate) ecn: bool,
    pub(crate) capacity: Capacity,
    pub(crate) loss: Loss,
    pub(crate) duplicate: Option<Schedule<Ratio>>,
    pub(crate) delay: Varying<Duration>,
    pub(crate) jitter: Option<Jitter>,
    pub(crate) reorder: Option<Reorder>,
    pub(crate) trace_offset: Offset,
}

impl Default for Profile {
    /// A link that passes every packet at once.
    fn default() -> Self {
        Self {
            ecn_bleach: false,
            policer: None,
            queue: Schedule::constant(QueueSize::DEFAULT),
            aqm: Aqm::DropTail,
            ecn: false,
            capacity: Capacity::Unlimited,
            loss: Loss::none(),
            duplicate: None,
            delay: Varying::constant(Duration::ZERO),
            jitter: None,
            reorder: None,
            trace_offset: Offset::At(Duration::ZERO),
        }
    }
}

impl Profile {
    pub(crate) fn has_loss(&self) -> bool {
        self.loss != Loss::none()
    }

    /// Reads a `[forward]` or `[backward]` table, whose delay and trace offset are those of `base` unless it says otherwise.
    pub(crate) fn read(
        settings: &mut Settings<'_>,
        base: &Self,
        wifi: Option<&Arc<WifiConfig>>,
    ) -> Result<Self> {
        let traced = Capacity::read(settings, wifi)?;
        let queue = settings.get(
            "queue",
            Schedule::constant(wifi.map_or(QueueSize::DEFAULT, |_| WIFI_QUEUE)),
        )?;
        let (aqm, ecn) = Aqm::read(settings, queue.at(Duration::ZERO))?;
        if matches!(aqm, Aqm::Red(_) | Aqm::Paqm(..)) && queue.steps().len() > 1 {
            return Err(settings.error(
                "queue",
                "RED's thresholds are fixed, so its queue takes no schedule",
            ));
        }
        if traced.capacity == Capacity::Unlimited {
            let cause = "no queue forms without a rate or a trace";
            if aqm != Aqm::DropTail {
                return Err(settings.error("aqm", cause));
            }
            settings.warn_unused(&["queue"], "there is no rate or trace, so no queue forms");
        }
        let delay = read_delay(settings, &base.delay, traced.delay)?;
        let mut loss = Loss::read(settings)?;
        if let Some(traced) = traced.loss {
            for key in ["loss", "gilbert_elliott", "loss_trace"] {
                settings.warn_void(key, "the trace gives the loss");
            }
            loss = Loss::Independent(traced);
        }
        let profile = Self {
            capacity: traced.capacity,
            queue,
            aqm,
            ecn,
            loss,
            delay,
            jitter: Jitter::read(settings)?,
            policer: Policer::read(settings)?,
            reorder: Reorder::read(settings)?,
            duplicate: impairments::read_share(settings, "duplicate")?,
            ecn_bleach: settings.optional("ecn_bleach")?.unwrap_or(false),
            trace_offset: settings
                .optional("trace_offset")?
                .unwrap_or(base.trace_offset),
        };
        if profile.trace_period().is_none() {
            settings.warn_unused(&["trace_offset"], "there is no trace");
        }
        Ok(profile)
    }

    /// The length of its longest trace that goes by time.
    pub(crate) fn trace_period(&self) -> Option<Duration> {
        self.capacity.period().max(self.delay.period)
    }

    /// Where its traces start. A random place must have been drawn.
    pub(crate) fn offset(&self) -> Duration {
        match self.trace_offset {
            Offset::At(offset) => offset,
            Offset::Random => Duration::ZERO,
        }
    }

    /// The longest that a packet takes from the transmitter to the far side.
    pub(crate) fn max_delay(&self) -> Duration {
        let jitter = self.jitter.as_ref().map(Jitter::max);
        let held = self.reorder.as_ref().map(|reorder| reorder.delay);
        [self.delay.values().max(), jitter, held]
            .into_iter()
            .flatten()
            .sum()
    }

    /// Whether it passes every packet at once.
    pub(crate) fn is_perfect(&self) -> bool {
        self.capacity == Capacity::Unlimited
            && self.loss == Loss::none()
            && self.delay.values().all(|delay| delay.is_zero())
            && self.jitter.is_none()
            && self.policer.is_none()
    }

    /// Reads the keys of a flow that give it a link of its own.
    pub(crate) fn read_access(settings: &mut Settings<'_>) -> Result<Option<Self>> {
        let none = Schedule::constant(Duration::ZERO);
        let delay = settings.optional("extra_delay")?.unwrap_or(none.clone());
        check_delay(settings, "extra_delay", &delay)?;
        let rate = settings.optional("access_rate")?;
        let queue = settings.optional("access_queue")?;
        if queue.is_some() && rate.is_none() {
            return Err(settings.error("access_queue", "no queue forms without access_rate"));
        }
        Ok((rate.is_some() || delay != none).then(|| Self {
            capacity: rate.map_or(Capacity::Unlimited, Capacity::Rate),
            queue: queue.unwrap_or(Schedule::constant(QueueSize::DEFAULT)),
            delay: delay.into(),
            ..Self::default()
        }))
    }
}

/// The delay from `delay_trace`, or else the one that the bandwidth's trace has, or `delay`, or the `inherited` one.
fn read_delay(
    settings: &mut Settings<'_>,
    inherited: &Varying<Duration>,
    traced: Option<Varying<Duration>>,
) -> Result<Varying<Duration>> {
    let written = match (traces::read_delays(settings)?.or(traced), inherited.period) {
        (Some(traced), _) => {
            // A trace is often put into a scenario that has a delay, so only a flag is warned of.
            settings.ignore("delay", "a trace gives the delay");
            return Ok(traced);
        }
        (None, Some(_)) => settings.optional("delay")?,
        (None, None) => Some(settings.get("delay", Schedule::clone(&inherited.schedule))?),
    };
    let Some(delay) = written else {
        return Ok(inherited.clone());
    };
    check_delay(settings, "delay", &delay)?;
    Ok(delay.into())
}

fn check_delay(settings: &Settings<'_>, key: &str, delay: &Schedule<Duration>) -> Result<()> {
    match delay.steps().iter().all(|(_, delay)| *delay <= MAX_DELAY) {
        true => Ok(()),
        false => Err(settings.error(key, "a delay is at most 60s")),
    }
}
