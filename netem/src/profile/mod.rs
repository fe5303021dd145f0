//! What one direction of one link does to packets, as a scenario's keys describe it.

mod queue;
mod traces;

use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError, Ratio, Schedule};

pub use queue::QueueSize;
pub(crate) use queue::{Aqm, RedConfig, Timing};
pub(crate) use traces::CapacityTrace;

/// The largest IP packet on a namespace's devices, and the unit of a capacity trace.
pub(crate) const MTU: DataSize = DataSize::from_bytes(1_500);
const MAX_DELAY: Duration = Duration::from_secs(60);

type Result<T, E = InputError> = std::result::Result<T, E>;

/// How fast a link sends.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Capacity {
    Unlimited,
    /// A rate of zero is an outage.
    Rate(Schedule<Bitrate>),
    Trace(Arc<CapacityTrace>),
}

impl Capacity {
    fn read(settings: &mut Settings<'_>) -> Result<Self> {
        match (settings.optional("rate")?, settings.path("trace")?) {
            (Some(_), Some(_)) => Err(settings.error("trace", "give a rate or a trace, not both")),
            (Some(rate), None) => Ok(Self::Rate(rate)),
            (None, Some(path)) => Ok(Self::Trace(Arc::new(CapacityTrace::read(&path)?))),
            (None, None) => Ok(Self::Unlimited),
        }
    }

    /// The mean between two times of a run; with no time between, the rate from then on.
    pub(crate) fn mean(&self, from: Duration, to: Duration) -> Option<Bitrate> {
        match self {
            Self::Unlimited => None,
            Self::Rate(rate) if rate.next_change(from).is_none_or(|next| next >= to) => {
                Some(rate.at(from))
            }
            Self::Rate(rate) => {
                let (mut time, mut sent) = (from, DataSize::ZERO);
                while time < to {
                    let until = rate.next_change(time).map_or(to, |next| next.min(to));
                    sent += rate.at(time) * (until - time);
                    time = until;
                }
                Some(sent / (to - from))
            }
            Self::Trace(trace) if from >= to => Some(trace.mean_rate()),
            Self::Trace(trace) => {
                let opportunities = trace.first_from(to) - trace.first_from(from);
                Some(DataSize::from_bytes(opportunities * MTU.bytes()) / (to - from))
            }
        }
    }
}

/// Which packets are lost on the wire, after the queue (RFC 8868, section 4.4).
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Loss {
    Independent(Schedule<Ratio>),
    GilbertElliott(GilbertElliott),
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

impl Loss {
    fn read(settings: &mut Settings<'_>) -> Result<Self> {
        const BURSTS: &str = "gilbert_elliott";
        let none = Schedule::constant(Ratio::ZERO);
        let (shares, trace) = (settings.list(BURSTS)?, settings.path("loss_trace")?);
        if shares.is_none() && trace.is_none() {
            return Ok(Self::Independent(settings.get("loss", none)?));
        }
        let independent = Some(settings.get("loss", none.clone())?).filter(|loss| *loss != none);
        match (independent, shares.as_deref(), trace) {
            (None, None, Some(path)) => Ok(Self::Trace(traces::read_losses(&path)?)),
            (None, Some(&[to_bad, to_good, ref rest @ ..]), None) if rest.len() <= 2 => {
                Ok(Self::GilbertElliott(GilbertElliott {
                    to_bad,
                    to_good,
                    loss_when_bad: rest.first().copied().unwrap_or(Ratio::new(1.0)),
                    loss_when_good: rest.get(1).copied().unwrap_or(Ratio::ZERO),
                }))
            }
            (None, _, None) => {
                Err(settings.error(BURSTS, "expected two to four shares, such as `1%, 25%`"))
            }
            _ => {
                let key = if shares.is_some() {
                    BURSTS
                } else {
                    "loss_trace"
                };
                Err(settings.error(key, "give only one of loss, gilbert_elliott and loss_trace"))
            }
        }
    }
}

rtpbed_common::keywords! {
    /// The delay variations of RFC 8868, section 4.5.
    enum JitterModel {
        None = "none",
        NrBpdv = "nr-bpdv",
        Rbpdv = "rbpdv",
    }
}

/// An extra delay of |N(0, std²)|, cut at `cut` deviations.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Jitter {
    pub(crate) reorders: bool,
    pub(crate) std: Duration,
    pub(crate) cut: f64,
}

impl Jitter {
    fn read(settings: &mut Settings<'_>) -> Result<Option<Self>> {
        let model = settings.get("jitter", JitterModel::None)?;
        if model == JitterModel::None {
            // They may stay in a scenario whose jitter is turned off from the command line.
            settings.optional::<Duration>("jitter_std")?;
            settings.optional::<f64>("jitter_cut")?;
            if !settings.has("jitter") {
                for key in ["jitter_std", "jitter_cut"] {
                    settings.warn_void(key, "set `jitter` to nr-bpdv or rbpdv");
                }
            }
            return Ok(None);
        }
        let range = Duration::from_micros(1)..=Duration::from_millis(500);
        Ok(Some(Self {
            reorders: model == JitterModel::Rbpdv,
            std: settings.within("jitter_std", Duration::from_millis(5), range)?,
            cut: settings.within("jitter_cut", 3.0, 0.1..=10.0)?,
        }))
    }
}

/// One direction of one link: a queue, a transmitter, loss, and a delay with jitter, in that order.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Profile {
    pub(crate) capacity: Capacity,
    pub(crate) queue: QueueSize,
    pub(crate) aqm: Aqm,
    /// Whether the AQM marks packets that allow it.
    pub(crate) ecn: bool,
    pub(crate) loss: Loss,
    pub(crate) delay: Schedule<Duration>,
    pub(crate) jitter: Option<Jitter>,
}

impl Profile {
    /// Reads a `[forward]` or `[backward]` table, whose delay is `delay` unless it says otherwise.
    pub(crate) fn read(settings: &mut Settings<'_>, delay: Schedule<Duration>) -> Result<Self> {
        let capacity = Capacity::read(settings)?;
        let queue = settings.get("queue", QueueSize::DEFAULT)?;
        let (aqm, ecn) = Aqm::read(settings, queue)?;
        if capacity == Capacity::Unlimited {
            let cause = "no queue forms without a rate or a trace";
            if aqm != Aqm::DropTail {
                return Err(settings.error("aqm", cause));
            }
            settings.warn_unused(&["queue"], "there is no rate or trace, so no queue forms");
        }
        let delay = settings.get("delay", delay)?;
        check_delay(settings, "delay", &delay)?;
        Ok(Self {
            capacity,
            queue,
            aqm,
            ecn,
            loss: Loss::read(settings)?,
            delay,
            jitter: Jitter::read(settings)?,
        })
    }

    /// The longest that a packet takes from the transmitter to the far side.
    pub(crate) fn max_delay(&self) -> Duration {
        let delay = self.delay.steps().iter().map(|step| step.1).max();
        let jitter = self.jitter.map(|jitter| jitter.std.mul_f64(jitter.cut));
        delay.unwrap_or_default() + jitter.unwrap_or_default()
    }

    /// Whether it passes every packet at once.
    pub(crate) fn is_perfect(&self) -> bool {
        self.capacity == Capacity::Unlimited
            && self.loss == Loss::Independent(Schedule::constant(Ratio::ZERO))
            && self.delay == Schedule::constant(Duration::ZERO)
            && self.jitter.is_none()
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
            queue: queue.unwrap_or(QueueSize::DEFAULT),
            aqm: Aqm::DropTail,
            ecn: false,
            loss: Loss::Independent(Schedule::constant(Ratio::ZERO)),
            delay,
            jitter: None,
        }))
    }
}

fn check_delay(settings: &Settings<'_>, key: &str, delay: &Schedule<Duration>) -> Result<()> {
    match delay.steps().iter().all(|(_, delay)| *delay <= MAX_DELAY) {
        true => Ok(()),
        false => Err(settings.error(key, "a delay is at most 60s")),
    }
}
