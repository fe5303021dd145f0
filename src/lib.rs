//! A testbed for congestion control of real-time video. The README tells how to use the command.

mod cli;
mod commands;
mod interrupt;
mod output;
mod progress;
mod quic;
mod run;
mod scenario;
mod suite;
mod traffic;

use std::process::ExitCode;

use rtpbed_sender::control::Controllers;

/// Runs the `rtpbed` command line with this process's arguments.
pub fn main() -> ExitCode {
    cli::main(&Controllers::default())
}
