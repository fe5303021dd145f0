//! Congestion controllers. A new one is a file here and a line in [`Controllers::default`].

mod fixed;
mod loss_intervals;
mod nada;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError, Timestamp};

use crate::source::RateRange;

/// What became of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fate {
    /// It arrived.
    Arrived(Arrival),
    /// It had not arrived when a later one had.
    Lost,
    /// It was given as lost before, and has arrived after all.
    Late(Arrival),
}

/// How a packet arrived.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Arrival {
    /// When, if the receiver could say. The clock runs at the sender's rate but has an unknown offset.
    pub time: Option<Timestamp>,
    /// Its ECN bits.
    pub ecn: Ecn,
}

/// One packet that feedback has told of. Each is told of once, and again only as [`Fate::Late`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct PacketResult {
    /// Its place among the packets sent, from 0. It never wraps.
    pub number: u64,
    /// When it was sent.
    pub sent: Timestamp,
    /// Its RTP payload, which is what every rate of a controller counts.
    pub size: DataSize,
    /// What became of it.
    pub fate: Fate,
}

/// One feedback packet, whatever its format was.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Feedback {
    /// What is new in it, in the order of sending. Never empty. Packets whose feedback was lost are left out.
    pub packets: Vec<PacketResult>,
    /// When the receiver made it, on the clock of the arrival times.
    pub reported: Timestamp,
    /// The round-trip time of its last packet, less the time that the receiver held the report.
    pub rtt: Option<Duration>,
}

/// The sender as a controller sees it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Context {
    /// The present time.
    pub now: Timestamp,
    /// The payload that waits in the pacer's queue.
    pub queued: DataSize,
    /// The smoothed round-trip time, once there is one.
    pub rtt: Option<Duration>,
}

/// What a controller asks of the sender.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Decision {
    /// The rate for the source to make.
    pub target: Bitrate,
    /// The rate at which packets leave the queue.
    pub pacing: Bitrate,
}

impl Decision {
    /// A decision with these two rates.
    pub fn new(target: Bitrate, pacing: Bitrate) -> Self {
        Self { target, pacing }
    }
}

/// A congestion controller. It does no I/O and reads no clock.
pub trait Controller: Send {
    /// Takes a feedback packet.
    fn on_feedback(&mut self, feedback: &Feedback, context: &Context);

    /// What to do now. It is asked at the start and after each event.
    fn decision(&self) -> Decision;

    /// Its inner state for `controller.csv`: the same names each time, with units in them. NaN is "unknown".
    fn state(&self) -> Vec<(&str, f64)> {
        Vec::new()
    }

    /// How often it wants feedback, unless the flow says otherwise.
    fn feedback_interval(&self) -> Duration {
        Duration::from_millis(100)
    }
}

/// What a controller is told of its flow.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Setup {
    /// When the flow starts.
    pub start: Timestamp,
    /// The rates that its source can make.
    pub range: RateRange,
    /// The flow's `rate`, or else the least rate: where to start.
    pub start_rate: Bitrate,
    /// The source's frames a second.
    pub fps: f64,
    /// The flow's weight against others.
    pub priority: f64,
    /// The flow's `pacing_factor`, for controllers whose text gives no pacing rate.
    pub pacing_factor: f64,
}

/// Makes one controller for each flow.
pub type Factory = Arc<dyn Fn(&Setup) -> Box<dyn Controller> + Send + Sync>;

/// Reads a controller's own table of settings, which has the controller's name.
pub type Reader = fn(&mut Settings<'_>) -> Result<Factory, InputError>;

/// The controllers that a flow can name.
#[derive(Debug, Clone)]
pub struct Controllers(Vec<(&'static str, Reader)>);

impl Default for Controllers {
    fn default() -> Self {
        Self(vec![("nada", nada::read), (fixed::NAME, fixed::read)])
    }
}

impl Controllers {
    /// Reads `controller` and its table. The tables of the others are checked, where a flow has them.
    pub(crate) fn read(&self, settings: &mut Settings<'_>) -> Result<ControllerConfig, InputError> {
        let name = settings.get("controller", "nada".to_owned())?;
        let mut chosen = None;
        for &(known, read) in &self.0 {
            if known.eq_ignore_ascii_case(name.trim()) {
                let (name, factory) = (known.to_owned(), settings.table(known, read)?);
                chosen = Some(ControllerConfig { name, factory });
            } else if settings.has(known) {
                settings.table(known, read)?;
            } else {
                settings.allow(known);
            }
        }
        chosen.ok_or_else(|| {
            let names: Vec<_> = self.0.iter().map(|(name, _)| *name).collect();
            settings.error(
                "controller",
                format!("`{name}` is not one of {}", names.join(", ")),
            )
        })
    }
}

/// A flow's choice of controller, checked.
#[derive(Clone)]
pub(crate) struct ControllerConfig {
    pub(crate) name: String,
    pub(crate) factory: Factory,
}

impl ControllerConfig {
    /// Whether it sends at the flow's `rate` whatever happens.
    pub(crate) fn is_fixed(&self) -> bool {
        self.name == fixed::NAME
    }
}

impl fmt::Debug for ControllerConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}
