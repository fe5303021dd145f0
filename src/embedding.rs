//! The commands as the Python package calls them: the same flags and errors, with no output and no signal handler.
//!
//! This is no stable interface.

use std::ffi::OsString;

use clap::Parser;
use rtpbed_analysis::Analysis;
use rtpbed_common::InputError;
use rtpbed_sender::control::Controllers;
use rtpbed_testbed::Control;
use rtpbed_testbed::scenario::Experiment;

use crate::cli;
pub use crate::cli::{is_bad_input, log_to, main};
use crate::commands::{analyze, run};

fn parse<A: clap::Args>(arguments: &[OsString]) -> Result<A, InputError> {
    #[derive(Parser)]
    #[command(no_binary_name = true, disable_help_flag = true)]
    struct Line<A: clap::Args> {
        #[command(flatten)]
        arguments: A,
    }
    match Line::try_parse_from(arguments) {
        Ok(line) => Ok(line.arguments),
        Err(error) => Err(InputError::new(cli::in_one_line(&error))),
    }
}

/// The scenario that `rtpbed run` would play.
pub fn experiment(
    arguments: &[OsString],
    controllers: &Controllers,
) -> Result<Experiment, InputError> {
    parse::<run::Args>(arguments)?.scenario(controllers)
}

/// Does what `rtpbed run` does.
pub fn run(
    arguments: &[OsString],
    controllers: &Controllers,
    control: &Control,
) -> anyhow::Result<()> {
    let args = parse::<run::Args>(arguments)?;
    cli::raise_descriptor_limit();
    let (prepared, _, is_scored) = args.prepare(controllers)?;
    let played = prepared.play(&args.all_tags()?, control)?;
    let (.., failure) = run::conclude(played, is_scored)?;
    failure.map_or(Ok(()), |failure| anyhow::bail!(failure))
}

/// Does what `rtpbed analyze` does, with logs to read, and writes only in `--out`.
pub fn analyze(arguments: &[OsString]) -> anyhow::Result<Analysis> {
    parse::<analyze::Args>(arguments)?.analyze()
}
