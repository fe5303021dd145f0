//! `rtpbed analyze`.

use std::path::PathBuf;

use super::Outcome;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Work out the metrics of a stored run, and write its report again
    Analyze {
        /// The folder of a run
        folder: PathBuf,
        /// Print summary.json in place of the table
        #[arg(long)]
        json: bool,
    },
}

pub(crate) fn execute(command: Command) -> anyhow::Result<Outcome> {
    let Command::Analyze { folder, json } = command;
    crate::output::conclude(&folder, json)?;
    Ok(Outcome::Done)
}
