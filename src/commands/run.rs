//! `rtpbed run`.

use std::path::PathBuf;

use rtpbed_analysis::Verdict;
use rtpbed_sender::control::Controllers;

use super::{FlowFlags, Outcome, SeedFlag, SetFlags, set_from_flag};
use crate::run::link::Choice;
use crate::scenario::{Draft, builtin};
use crate::{output, run};

/// Play a scenario on this machine, and report on it
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  rtpbed run\n  rtpbed run --link sim --seed 1 --set forward.loss=1% --set flow.video.max_rate=3mbit"
)]
pub(crate) struct Args {
    /// A scenario file, or the name of a built-in one
    #[arg(default_value = builtin::DEFAULT)]
    scenario: PathBuf,
    #[command(flatten)]
    flow: FlowFlags,
    /// What carries the packets
    #[arg(long, value_enum, default_value_t)]
    link: Choice,
    /// How long to run, in place of the scenario's own duration
    #[arg(long, value_name = "TIME")]
    duration: Option<String>,
    #[command(flatten)]
    seed: SeedFlag,
    #[command(flatten)]
    set: SetFlags,
    /// The folder for the results [default: a new one in rtpbed-results]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print summary.json in place of the table
    #[arg(long)]
    json: bool,
    /// Exit with code 3 unless every check of the scenario passes
    #[arg(long)]
    check: bool,
}

pub(crate) fn execute(args: &Args, controllers: &Controllers) -> anyhow::Result<Outcome> {
    let mut draft = Draft::open(&args.scenario)?;
    draft
        .video_flows()
        .try_for_each(|flow| args.flow.apply(flow))?;
    set_from_flag(&mut draft.tree, "duration", args.duration.as_deref())?;
    args.set.apply(&mut draft.tree)?;
    let scenario = draft.resolve(controllers)?;
    let played = run::play(
        &scenario,
        args.link,
        args.seed.or_random(),
        args.out.as_deref(),
    )?;
    let verdict = output::conclude(&played.folder, args.json)?.verdict();
    match played.failure {
        Some(failure) => anyhow::bail!(failure),
        None if args.check && verdict.is_some_and(|verdict| verdict != Verdict::Pass) => {
            Ok(Outcome::CheckFailed)
        }
        None => Ok(Outcome::Done),
    }
}
