//! `rtpbed completions` and `rtpbed manual`: the command line, described for shells and for `man`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap_complete::Shell;
use clap_mangen::Man;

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
            io::stdout().write_all(&script)?;
        }
        Command::Manual { folder } => {
            described = described.disable_help_subcommand(true);
            described.build();
            std::fs::create_dir_all(&folder)
                .and_then(|()| write_pages(&described, &folder))
                .with_context(|| format!("cannot write in {}", folder.display()))?;
        }
    }
    Ok(Outcome::Done)
}

/// Writes the page of `command`, and of each under it.
fn write_pages(command: &clap::Command, folder: &Path) -> io::Result<()> {
    let (man, mut page) = (Man::new(command.clone()), Vec::new());
    man.render(&mut page)?;
    // The examples come as running text, which `man` would break and justify.
    let page = String::from_utf8_lossy(&page).replace(".SH EXTRA\n", ".SH EXAMPLES\n.nf\n");
    let page = page
        .replace("\nExamples:\n", "\n")
        .replace("\nExample:\n", "\n");
    std::fs::write(folder.join(man.get_filename()), page)?;
    command
        .get_subcommands()
        .try_for_each(|command| write_pages(command, folder))
}
