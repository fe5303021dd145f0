//! The commands about the network itself.

mod calibrate;
mod doctor;
mod relay;

use super::Outcome;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    Relay(relay::Args),
    Calibrate(calibrate::Args),
    Doctor(doctor::Args),
}

pub(crate) fn execute(command: Command) -> anyhow::Result<Outcome> {
    match command {
        Command::Relay(args) => relay::execute(&args),
        Command::Calibrate(args) => calibrate::execute(&args),
        Command::Doctor(args) => doctor::execute(&args),
    }
}
