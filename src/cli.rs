//! The command line: its commands, and how errors become messages and exit codes.

use std::ffi::OsString;
use std::io;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rtpbed_common::InputError;
use rtpbed_sender::control::Controllers;
use rtpbed_testbed::suite::CellError;
use rtpbed_testbed::{ERROR_VARIABLE, Error};
use tracing::Level;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

use crate::commands::{
    Outcome, analyze, compare, frames, manual, network, quality, recv, run, scenarios, search,
    send, suite, trace,
};

const DONE: u8 = 0;
const RUN_FAILED: u8 = 1;
const BAD_INPUT: u8 = 2;
const CHECK_FAILED: u8 = 3;

/// A testbed for congestion control of real-time video over RTP
#[derive(Parser)]
#[command(
    name = "rtpbed",
    version,
    after_help = "Example:\n  rtpbed run --set forward.delay=100ms"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Send(send::Args),
    Recv(recv::Args),
    Analyze(analyze::Args),
    Compare(compare::Args),
    Suite(suite::Args),
    Search(search::Args),
    Scenarios(scenarios::Args),
    Frames(frames::Args),
    #[command(subcommand)]
    Trace(trace::Command),
    Quality(quality::Args),
    #[command(flatten)]
    Network(network::Command),
    #[command(flatten)]
    Manual(manual::Command),
}

/// Runs the command line `arguments`, whose first is the program's name, and gives the exit code.
pub fn main(arguments: impl IntoIterator<Item = OsString>, controllers: &Controllers) -> u8 {
    let cli = match Cli::try_parse_from(arguments) {
        Ok(cli) => cli,
        Err(error) => return usage(&error),
    };
    start_logging();
    raise_descriptor_limit();
    let result = match cli.command {
        Command::Run(args) => run::execute(&args, controllers),
        Command::Send(args) => send::execute(&args, controllers),
        Command::Recv(args) => recv::execute(&args),
        Command::Analyze(args) => analyze::execute(args),
        Command::Compare(args) => compare::execute(&args),
        Command::Suite(args) => suite::execute(&args, controllers),
        Command::Search(args) => search::execute(&args, controllers),
        Command::Scenarios(args) => scenarios::execute(&args),
        Command::Trace(command) => trace::execute(&command),
        Command::Quality(args) => quality::execute(&args),
        Command::Frames(args) => frames::execute(&args),
        Command::Network(command) => network::execute(command),
        Command::Manual(command) => manual::execute(command, Cli::command()),
    };
    match result {
        Ok(Outcome::Done) => DONE,
        Ok(Outcome::CheckFailed) => CHECK_FAILED,
        Err(error) if reader_left(&error) => DONE,
        Err(error) => {
            eprintln!("error: {error:#}");
            tell_parent(format!("{error:#}"));
            if is_bad_input(&error) {
                BAD_INPUT
            } else {
                RUN_FAILED
            }
        }
    }
}

/// Each flow takes a dozen descriptors. If the limit cannot be raised, opening one says so.
pub(crate) fn raise_descriptor_limit() {
    if let Ok((_, hard_limit)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit);
    }
}

/// Whether the fault is in what the user wrote, so that nothing was started.
pub fn is_bad_input(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| {
        cause.is::<InputError>() || matches!(cause.downcast_ref(), Some(Error::Input(_)))
    })
}

/// Leaves `error` for the suite or the Python program that started this process, if one did.
fn tell_parent(error: String) {
    if let Some(path) = std::env::var_os(ERROR_VARIABLE) {
        // Without the file it still knows that this process failed.
        let _ = std::fs::write(path, serde_json::json!(CellError { error }).to_string());
    }
}

/// Whether standard output was closed by its reader, as `head` does.
fn reader_left(error: &anyhow::Error) -> bool {
    let error = error.downcast_ref::<io::Error>();
    error.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Shows help as it is, and a mistake in one line.
fn usage(error: &clap::Error) -> u8 {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let mistake = in_one_line(error);
    eprintln!("error: {mistake} (see --help)");
    tell_parent(mistake);
    BAD_INPUT
}

/// A mistake in the arguments, without the usage.
pub(crate) fn in_one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let text = text.strip_prefix("error: ").unwrap_or(&text);
    let told =
        |line: &&str| !line.starts_with("Usage:") && !line.starts_with("For more information");
    let words = text
        .lines()
        .take_while(told)
        .flat_map(str::split_whitespace);
    words.collect::<Vec<_>>().join(" ")
}

fn start_logging() {
    let level = std::env::var("RTPBED_LOG")
        .ok()
        .and_then(|level| level.parse().ok());
    log_to(io::stderr, level.unwrap_or(Level::INFO));
}

/// Has this process's messages, down to `level`, written to `writer`.
pub fn log_to(writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static, level: Level) {
    let subscriber = tracing_subscriber::fmt()
        .with_writer(writer)
        .without_time()
        .with_target(false)
        .with_max_level(level);
    // The crate behind `googcc` warns of what is normal, such as an estimate at the minimum rate.
    let is_ours = filter_fn(|event| !event.target().starts_with("goog_cc"));
    // A program that embeds this one may have its own.
    let _ = subscriber.finish().with(is_ours).try_init();
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sees that the help of `command`, and of those under it, has an example, and that its examples parse.
    fn check_examples(command: &clap::Command) {
        let help = command
            .get_after_help()
            .map(ToString::to_string)
            .unwrap_or_default();
        let examples: Vec<_> = help
            .lines()
            .filter_map(|line| Some(&line[line.find("rtpbed ")?..]))
            .collect();
        assert!(
            !examples.is_empty(),
            "`{}` has no example",
            command.get_name()
        );
        for example in examples {
            let alone = example.split(['|', '>', ')', '&', '#']).next().unwrap();
            if let Err(error) = Cli::try_parse_from(shlex::split(alone).unwrap()) {
                panic!("{example}: {error}");
            }
        }
        command.get_subcommands().for_each(check_examples);
    }

    #[test]
    fn every_help_has_an_example_that_parses() {
        check_examples(&Cli::command());
    }
}
