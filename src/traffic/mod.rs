//! The traffic beside the video: audio, and the cross traffic of RFC 8868, section 5.

pub(crate) mod quic;
pub(crate) mod steady;
pub(crate) mod tcp;
mod tcp_info;
mod totals;
mod workload;

use std::time::Duration;

use rtpbed_common::InputError;
use rtpbed_common::endpoint::{Ecn, EcnMode};
use rtpbed_common::record::FlowKind;
use rtpbed_common::settings::Settings;

use workload::Pattern;

/// The time between rows of `transport.csv` and `delivered.csv`.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

rtpbed_common::keywords! {
    /// The congestion control of a TCP or QUIC flow.
    pub(crate) enum Congestion {
        Cubic = "cubic",
        Reno = "reno",
        Bbr = "bbr",
    }
}

/// A flow of TCP or QUIC transfers.
#[derive(Debug, Clone)]
pub(crate) struct Transfers {
    pub(crate) kind: FlowKind,
    pub(crate) congestion: Congestion,
    pattern: Pattern,
    ecn: Ecn,
}

impl Transfers {
    pub(crate) fn read(settings: &mut Settings<'_>, kind: FlowKind) -> Result<Self, InputError> {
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

    pub(crate) fn is_endless(&self) -> bool {
        matches!(self.pattern, Pattern::Long)
    }

    /// Whether it asks for the kernel's TCP.
    pub(crate) fn wants_tcp(&self) -> bool {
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
