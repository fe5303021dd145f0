//! `rtpbed trace build` and `rtpbed trace fit`.

mod build;
mod fit;

use super::Outcome;

/// Make encoder traces from a video, or fit the statistical model to one
#[derive(Debug, clap::Subcommand)]
#[command(after_help = "Example:\n  rtpbed trace build foreman.y4m --out foreman")]
pub(crate) enum Command {
    Build(build::Args),
    Fit(fit::Args),
}

pub(crate) fn execute(command: &Command) -> anyhow::Result<Outcome> {
    match command {
        Command::Build(args) => build::execute(args)?,
        Command::Fit(args) => fit::execute(args)?,
    }
    Ok(Outcome::Done)
}
