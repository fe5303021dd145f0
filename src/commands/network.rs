//! The commands about the network itself.

use super::Outcome;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {}

pub(crate) fn execute(command: Command) -> anyhow::Result<Outcome> {
    match command {}
}
