//! `rtpbed suite`.

use std::io::{self, Write};
use std::num::NonZero;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Parser;
use rtpbed_analysis::Metric;
use rtpbed_common::InputError;
use rtpbed_common::record::{Keep, MANIFEST};
use rtpbed_common::settings::Value;
use rtpbed_sender::control::Controllers;

use super::{KeepFlag, LinkFlag, Outcome, SetFlags, run, value};
use crate::progress::SuiteProgress;
use crate::{interrupt, output};
use rtpbed_testbed::folders;
use rtpbed_testbed::run::{Link, scoring};
use rtpbed_testbed::scenario::{Experiment, descriptors};
use rtpbed_testbed::suite::inputs::Hasher;
use rtpbed_testbed::suite::jobs::{self, Job};
use rtpbed_testbed::suite::plan::{self, Case, Cell, Request};
use rtpbed_testbed::suite::resume::{self, Policy};
use rtpbed_testbed::suite::{INDEX, Results, Standing, labels};

/// Cells for each core on a real link, where a cell of RFC 8867 takes a few percent of one.
const REAL_JOBS_PER_CORE: usize = 4;

/// Run many scenarios with many controllers, and judge them all
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  rtpbed suite rfc8867 --controller nada,gcc\n  rtpbed suite rfc8867-5.1 --link sim --vary forward.loss=0%,1% --repeat 5"
)]
pub(crate) struct Args {
    /// Suites, built-in scenarios or scenario files (see `rtpbed scenarios`) [default: rfc8867; with --link-traces, link-trace]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// The controllers to compare, each as for `run`: nada,slow=nada:xref=20ms; command:FILE is another stack's programs [default: each scenario's own]
    #[arg(long, value_name = "C,C...", value_delimiter = ',')]
    controller: Vec<String>,
    /// What carries the packets
    #[arg(long, value_enum, default_value_t)]
    link: LinkFlag,
    /// Make a case of each trace of bandwidth in DIR, as the forward link's capacity
    #[arg(long, value_name = "DIR")]
    link_traces: Option<PathBuf>,
    /// Run every case with each of these values of a key; may be repeated
    #[arg(long, value_name = "KEY=A,B,C")]
    vary: Vec<String>,
    #[command(flatten)]
    set: SetFlags,
    /// How long each cell runs, in place of its scenario's duration
    #[arg(long, value_name = "TIME")]
    duration: Option<String>,
    /// How many seeds to run each cell with
    #[arg(long, value_name = "N", default_value = "1")]
    repeat: NonZero<u64>,
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// How many cells to run at once; a call between browsers counts as two [default: one a core on sim, and else four a core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZero<u16>>,
    /// The suite's folder; the same command resumes in it [default: a new one in rtpbed-results]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    keep: KeepFlag,
    /// Run every cell again, even those whose settings, files and binary are unchanged
    #[arg(long, conflicts_with_all = ["list", "collect"])]
    fresh: bool,
    /// Refuse a folder with cells of other settings, files or binary, in place of running them again
    #[arg(long, conflicts_with_all = ["list", "collect", "fresh"])]
    no_replace: bool,
    /// Run nothing, and print one command a cell
    #[arg(long)]
    list: bool,
    /// Run nothing, and build the index from the cells' folders in DIR, whatever else is named
    #[arg(long, value_name = "DIR", conflicts_with_all = ["list", "out"])]
    collect: Option<PathBuf>,
    /// Score the real video's PSNR, SSIM and MOS, which needs ffmpeg
    #[arg(long)]
    quality: bool,
    /// Add these metrics to the tables and the sweeps, such as delay_ms.p99 (see docs/checks.md)
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = value::<Metric>)]
    metric: Vec<Metric>,
    /// Exit with code 3 unless every check passes
    #[arg(long)]
    check: bool,
    /// Run each cell with real-time priority, which needs root or `ulimit -r 1`
    #[arg(long)]
    realtime: bool,
    /// Keep each cell's captures
    #[arg(long)]
    pcap: bool,
    /// Print suite.json in place of the table
    #[arg(long)]
    json: bool,
}

pub(crate) fn execute(args: &Args, controllers: &Controllers) -> anyhow::Result<Outcome> {
    if let Some(out) = &args.collect {
        return conclude(args, &Results::collect(out, &args.metric)?, out);
    }
    let default = [args
        .link_traces
        .as_ref()
        .map_or("rfc8867", |_| "link-trace")
        .to_owned()];
    let names = if args.names.is_empty() {
        &default
    } else {
        &args.names[..]
    };
    let cells = plan::cells(&request(args, names)?)?;
    let seeds = cells.chunks(args.repeat.get() as usize);
    let real_time = args.link != LinkFlag::Sim;
    let cases = seeds.clone().map(|seeds| {
        let scenario = resolve(&seeds[0], controllers)?;
        rtpbed_testbed::run::check(&scenario, args.link.into())
            .with_context(|| scenario.name.clone())?;
        // Listed commands run under the limits of other hosts.
        if !args.list {
            descriptors::check(&scenario, real_time).with_context(|| scenario.name.clone())?;
        }
        Ok(Case {
            is_scored: scoring::is_wanted(&scenario, args.quality, args.keep.keep)?,
            duration: scenario.duration,
            resolved: scenario.resolved,
            files: scenario.files,
            keep: args.keep.keep,
        })
    });
    let cases = cases.collect::<anyhow::Result<Vec<_>>>()?;
    let rows = seeds.zip(&cases);
    labels::check(&Vec::from_iter(
        rows.clone()
            .map(|(seeds, case)| (&seeds[0], &case.resolved)),
    ))?;
    if args.list {
        return list(
            &cells,
            args.out
                .as_deref()
                .unwrap_or(Path::new("rtpbed-results/suite")),
        );
    }
    let out = folders::prepare(args.out.as_deref(), "suite", &[MANIFEST])?;
    let _lock = lock(&out)?;
    let link = Some(Link::from(args.link).name()).filter(|_| args.link != LinkFlag::Auto);
    let policy = match (args.fresh, args.no_replace) {
        (true, _) => Policy::Fresh,
        (_, true) => Policy::Refuse,
        _ => Policy::Update,
    };
    let mut hasher = Hasher::new(args.realtime);
    let all = rows.flat_map(|(seeds, case)| seeds.iter().map(move |cell| Job { cell, case }));
    let waiting = resume::pending(all, &out, link, policy, &mut hasher)?;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let width = args.jobs.map_or(
        cores * if real_time { REAL_JOBS_PER_CORE } else { 1 },
        |jobs| jobs.get().into(),
    );
    tracing::info!(
        "running {} of {} cells, {width} at once, in {}",
        waiting.len(),
        cells.len(),
        out.display()
    );
    let (control, progress) = (interrupt::listen()?, SuiteProgress::new(waiting.len()));
    let completion = jobs::run(
        waiting,
        &out,
        width,
        real_time,
        &mut hasher,
        &control,
        |state| progress.show(state),
    );
    drop(progress);
    let completion = completion.context("cannot run a cell")?;
    let results = Results::of_cells(&out, &cells, &completion.not_run, link, &args.metric);
    let outcome = conclude(args, &results, &out);
    anyhow::ensure!(
        !completion.interrupted,
        "interrupted; the same command with --out {} resumes",
        out.display()
    );
    outcome
}

fn request<'a>(args: &'a Args, names: &'a [String]) -> Result<Request<'a>, InputError> {
    let mut flags = vec!["--link".to_owned(), Link::from(args.link).name().to_owned()];
    if args.keep.keep != Keep::All {
        flags.extend(["--keep".to_owned(), args.keep.keep.show()]);
    }
    flags.extend(args.quality.then(|| "--quality".to_owned()));
    flags.extend(args.pcap.then(|| "--pcap".to_owned()));
    flags.extend(args.realtime.then(|| "--realtime".to_owned()));
    flags.extend(
        args.duration
            .iter()
            .flat_map(|duration| ["--duration".to_owned(), duration.clone()]),
    );
    flags.extend(
        args.set
            .assignments
            .iter()
            .flat_map(|assignment| ["--set".to_owned(), assignment.clone()]),
    );
    Ok(Request {
        names,
        link_traces: args
            .link_traces
            .as_deref()
            .map_or(Ok(Vec::new()), plan::link_traces)?,
        controllers: &args.controller,
        vary: &args.vary,
        flags,
        first_seed: args.seed,
        repeat: args.repeat.get(),
    })
}

/// The scenario that a cell's own command will make, so that a mistake shows before anything runs.
fn resolve(cell: &Cell, controllers: &Controllers) -> anyhow::Result<Experiment> {
    #[derive(Parser)]
    #[command(no_binary_name = true)]
    struct Line {
        #[command(flatten)]
        run: run::Args,
    }
    let line = Line::try_parse_from(&cell.arguments).map_err(|error| InputError::new(error.kind()));
    line.and_then(|line| line.run.scenario(controllers))
        .with_context(|| format!("cell {}", cell.id))
}

fn list(cells: &[Cell], out: &Path) -> anyhow::Result<Outcome> {
    // A bare name is found on each host's PATH, and a path must mean the same from any folder.
    let called = rtpbed_testbed::program::called();
    let program = if called.components().count() > 1 {
        std::path::absolute(called)?
    } else {
        called
    };
    let mut stdout = io::stdout().lock();
    for cell in cells {
        let words = [
            vec![program.to_string_lossy().into_owned()],
            cell.command(out),
        ]
        .concat();
        writeln!(
            stdout,
            "{}",
            shlex::try_join(words.iter().map(String::as_str))?
        )?;
    }
    Ok(Outcome::Done)
}

/// Keeps a second suite out of the folder while this one runs.
fn lock(out: &Path) -> Result<std::fs::File, InputError> {
    let folder = std::fs::File::open(out).map_err(|error| InputError::file(out, error))?;
    match folder.try_lock() {
        Err(std::fs::TryLockError::WouldBlock) => {
            Err(InputError::file(out, "another suite is running in it"))
        }
        // Some network file systems have no locks.
        _ => Ok(folder),
    }
}

fn conclude(args: &Args, results: &Results, out: &Path) -> anyhow::Result<Outcome> {
    results
        .write(out)
        .with_context(|| format!("cannot write the index in {}", out.display()))?;
    let text = if args.json {
        format!("{:#}", results.json())
    } else {
        results.table()
    };
    output::print(&text)?;
    if args.check && results.lacks_checks() {
        tracing::warn!("--check judges only the runs' health: no scenario has checks");
    }
    tracing::info!("the index is {}", out.join(INDEX).display());
    match results.standing() {
        Standing::Error | Standing::NotRun => anyhow::bail!("some cells did not run to their end"),
        Standing::Fail | Standing::Inconclusive if args.check => Ok(Outcome::CheckFailed),
        _ => Ok(Outcome::Done),
    }
}
