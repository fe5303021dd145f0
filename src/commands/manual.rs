//! `rtpbed completions` and `rtpbed manual`: the command line, described for shells and for `man`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use clap_complete::Shell;

use super::Outcome;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Print a shell's completions
    #[command(after_help = "Example:\n  source <(rtpbed completions bash)")]
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Write the manual pages
    #[command(after_help = "Example:\n  rtpbed manual ~/.local/share/man/man1")]
    Manual {
        /// The folder for rtpbed.1 and a page for each command
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
}

pub(crate) fn execute(command: Command, mut described: clap::Command) -> anyhow::Result<Outcome> {
    match command {
        Command::Completions { shell } => {
            // The generator panics if it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut described, "rtpbed", &mut script);
            std::io::stdout().write_all(&script)?;
        }
        Command::Manual { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(described, &folder))
            .with_context(|| format!("cannot write in {}", folder.display()))?,
    }
    Ok(Outcome::Done)
}
