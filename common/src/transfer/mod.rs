//! TCP, web and QUIC cross traffic (RFC 8868, section 5), whichever transport carries it.

mod totals;
mod workload;

use std::time::Duration;

use crate::InputError;
use crate::endpoint::{Ecn, EcnMode};
use crate::record::FlowKind;
use crate::settings::Settings;

pub use totals::{Counts, Totals};
use workload::Pattern;
pub use workload::{Step, Workload};

/// The time between rows of `transport.csv` and `delivered.csv`.
pub const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

crate::keywords! {
    /// The congestion control of a TCP or QUIC flow.
    pub enum Congestion {
        /// RFC 9438.
        Cubic = "cubic",
        /// RFC 5681.
        Reno = "reno",
        /// BBR, in the version that the kernel or quinn has.
        Bbr = "bbr",
    }
}

/// A flow of TCP or QUIC transfers.
#[derive(Debug, Clone)]
pub struct Transfers {
    /// `tcp`, `web` or `quic`.
    pub kind: FlowKind,
    /// Its congestion control.
    pub congestion: Congestion,
    pattern: Pattern,
    /// The ECN bits on its packets.
    pub ecn: Ecn,
}

impl Transfers {
    /// Reads the keys of a flow of this `kind`.
    pub fn read(settings: &mut Settings<'_>, kind: FlowKind) -> Result<Self, InputError> {
        Ok(Self {
            kind,
            congestion: settings.get("congestion", Congestion::Cubic)?,
            pattern: match kind {
                FlowKind::Web => Pattern::read_web(settings)?,
                _ => Pattern::read(settings)?,
            },
            ecn: read_ecn(settings)?,
        })
    }

    /// Whether it is one transfer that never ends.
    pub fn is_endless(&self) -> bool {
        matches!(self.pattern, Pattern::Long)
    }

    /// Whether it asks for the kernel's TCP.
    pub fn wants_tcp(&self) -> bool {
        self.kind != FlowKind::Quic
    }
}

/// quinn takes ECT(1) for a damaged path and stops using ECN, and no `congestion` is scalable.
fn read_ecn(settings: &mut Settings<'_>) -> Result<Ecn, InputError> {
    match settings.get("ecn", EcnMode::Off)? {
        EcnMode::L4s => Err(settings.error("ecn", "a TCP or QUIC flow takes `off` or `classic`")),
        mode => Ok(mode.codepoint()),
    }
}
