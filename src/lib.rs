//! A testbed for congestion control of real-time video. The README tells how to use the command.

mod cli;
mod commands;
mod forward;
mod interrupt;
mod observe;
mod output;
mod progress;
mod quic;
mod run;
mod scenario;
mod suite;
mod traffic;

use std::process::ExitCode;

use control::Controllers;

/// All that a congestion controller of your own needs. `docs/plugins.md` shows how to write one.
pub mod control {
    pub use rtpbed_common::endpoint::Ecn;
    pub use rtpbed_common::settings::{Settings, Value};
    pub use rtpbed_common::{Bitrate, DataSize, InputError, Ratio, Timestamp};
    pub use rtpbed_sender::control::{
        Arrival, Cadence, Context, Controller, Controllers, Decision, EncodedFrame, Factory, Fate,
        Feedback, PacketResult, Reader, Setup,
    };
    pub use rtpbed_sender::source::RateRange;
}

/// Runs the whole `rtpbed` command line with this process's arguments, and with these controllers to choose from.
pub fn main(controllers: &Controllers) -> ExitCode {
    cli::main(controllers)
}

/// Reads and checks a scenario, for its fuzz target. This is no stable interface.
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub fn check_scenario(path: &std::path::Path) -> Result<(), control::InputError> {
    scenario::Draft::open(path)?
        .resolve(&Controllers::default())
        .map(drop)
}
