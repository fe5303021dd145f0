//! `rtpbed search`.

use std::io::{self, Write};
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use rtpbed_analysis::REPORT;
use rtpbed_common::settings::Value;
use rtpbed_common::{InputError, Seed};
use rtpbed_sender::control::Controllers;
use rtpbed_testbed::search::{Limit, Method, Objective, Question, STATE, Search, State};

use super::{LinkFlag, Outcome, positive_time, value};
use crate::interrupt;
use crate::progress::SearchProgress;

const DEFAULT_BUDGET: Duration = Duration::from_secs(60);

/// Search for the networks on which a controller does worse than others
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  rtpbed search --controller nada\n  rtpbed search --controller \"exec:python3 new.py\" --against \"exec:python3 old.py\" --objective delay --confirm"
)]
pub(crate) struct Args {
    /// A scenario that fixes the flows, and whatever else it sets [default: one video flow]
    scenario: Option<PathBuf>,
    /// The controller under test, as for `run`
    #[arg(long, value_name = "C", required_unless_present = "collect")]
    controller: Option<String>,
    /// The references, of which the best on each network counts [default: nada,gcc,googcc,scream, less the controller]
    #[arg(long, value_name = "C,C...", value_delimiter = ',')]
    against: Vec<String>,
    /// What to make worse: throughput, delay, freezes, fairness, or a metric as in min:loss_ratio
    #[arg(long, value_name = "O", default_value = "throughput", value_parser = value::<Objective>)]
    objective: Objective,
    /// A range to stay in, as in rate=500kbit..5mbit or tcp=off (see docs/search.md); may be repeated
    #[arg(long = "bound", value_name = "NAME=MIN..MAX")]
    bounds: Vec<String>,
    /// How long to search [default: 60s]
    #[arg(long, value_name = "T", value_parser = positive_time, conflicts_with = "evaluations")]
    budget: Option<Duration>,
    /// How many evaluations to make, each of one network on one seed; with a seed the search then repeats exactly
    #[arg(long, value_name = "N")]
    evaluations: Option<NonZero<u64>>,
    /// The seed of every random choice [default: that of the search in --out, or a fresh one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// The maximum number of findings
    #[arg(long, value_name = "N", default_value = "6")]
    findings: NonZero<u8>,
    /// How networks are chosen: elites, or random as a baseline
    #[arg(long, value_name = "NAME", default_value = "elites", value_parser = value::<Method>)]
    method: Method,
    /// The folder for the results; a search that is there already goes on [default: a new one in rtpbed-results]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Start again, in place of the search in --out
    #[arg(long)]
    fresh: bool,
    /// How many runs at once [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZero<u16>>,
    /// Replay the findings on a real link
    #[arg(long)]
    confirm: bool,
    /// The link of --confirm
    #[arg(long, value_enum, default_value_t, requires = "confirm")]
    link: LinkFlag,
    /// Exit with code 3 if anything is found
    #[arg(long)]
    check: bool,
    /// Print search.json in place of the findings
    #[arg(long)]
    json: bool,
    /// Explore nothing, but merge the searches in these folders, which had different seeds
    #[arg(long, value_name = "DIR", num_args = 1.., conflicts_with_all = ["scenario", "controller", "against", "objective", "bounds", "budget", "evaluations", "method"])]
    collect: Vec<PathBuf>,
}

impl Args {
    fn question(&self) -> Result<Question, InputError> {
        let controller = self.controller.clone().unwrap_or_default();
        Ok(Question {
            scenario: self.scenario.clone(),
            against: match self.against.is_empty() {
                true => Question::usual_references(&controller)?,
                false => self.against.clone(),
            },
            controller,
            objective: self.objective.show(),
            bounds: self.bounds.clone(),
        })
    }

    /// The searches that `--collect` names. A folder with none stands for its subfolders that have one.
    fn parts(&self) -> Result<Vec<(PathBuf, State)>, InputError> {
        let mut folders = Vec::new();
        for folder in &self.collect {
            let entries = folder
                .read_dir()
                .map_err(|error| InputError::file(folder, error))?;
            let mut inner = Vec::from_iter(
                entries
                    .flatten()
                    .map(|entry| entry.path())
                    .filter(|path| path.join(STATE).exists()),
            );
            inner.retain(|path| {
                self.out.as_ref().and_then(|out| out.canonicalize().ok())
                    != path.canonicalize().ok()
            });
            inner.sort();
            folders.extend(if inner.is_empty() {
                vec![folder.clone()]
            } else {
                inner
            });
        }
        folders
            .into_iter()
            .map(|folder| Ok((folder.clone(), State::read(&folder)?)))
            .collect()
    }
}

pub(crate) fn execute(args: &Args, controllers: &Controllers) -> anyhow::Result<Outcome> {
    if args.link == LinkFlag::Sim {
        anyhow::bail!(InputError::new(
            "--confirm is for a real link; the search itself runs on sim"
        ));
    }
    let parts = args.parts()?;
    let earlier = args
        .out
        .as_deref()
        .filter(|out| out.join(STATE).exists() && !args.fresh);
    let earlier = earlier.map(State::read).transpose()?;
    if let (Some(out), Some(earlier)) = (&args.out, &earlier)
        && !parts.is_empty()
        && !earlier
            .seeds
            .iter()
            .all(|seed| parts.iter().any(|(_, part)| part.seeds.contains(seed)))
    {
        anyhow::bail!(InputError::file(
            out,
            "it holds a search that is not among those to collect; add --fresh, or choose another --out"
        ));
    }
    let question = parts
        .first()
        .map_or_else(|| args.question(), |(_, first)| Ok(first.question.clone()))?;
    let seed = args
        .seed
        .or(earlier.as_ref().map(|earlier| earlier.seeds[0]))
        .map_or_else(Seed::random, Seed);
    let threads = args.jobs.map_or_else(
        || std::thread::available_parallelism().map_or(1, usize::from),
        |jobs| jobs.get().into(),
    );
    let control = interrupt::listen()?;
    // A controller's panic becomes a finding, with its message.
    let usual_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if std::thread::current().name() != Some("search") {
            usual_hook(panic);
        }
    }));
    let mut search = Search::new(
        question,
        args.method,
        seed,
        args.out.as_deref(),
        controllers,
        threads,
        &control,
    )?;
    let limit = args.evaluations.map_or(
        Limit::Budget(args.budget.unwrap_or(DEFAULT_BUDGET)),
        |count| Limit::Evaluations(count.get()),
    );
    match earlier {
        _ if !parts.is_empty() => search.merge(&parts)?,
        Some(earlier) => {
            search.resume(earlier)?;
            tracing::info!("going on from {} networks", search.state.explored);
        }
        None => tracing::info!("searching with seed {}", seed.0),
    }
    let mut progress = SearchProgress::new();
    search.run(
        parts.is_empty().then_some(limit),
        args.findings.get().into(),
        |state| progress.show(state),
    )?;
    drop(progress);
    if args.confirm && !search.state.findings.is_empty() {
        tracing::info!("replaying the findings in real time");
        search.confirm(args.link.into())?;
    }
    match args.json {
        true => writeln!(io::stdout(), "{:#}", serde_json::json!(search.state))?,
        false => write!(io::stdout(), "{}", search.text())?,
    }
    tracing::info!("the report is {}", search.folder.join(REPORT).display());
    Ok(if args.check && !search.state.findings.is_empty() {
        Outcome::CheckFailed
    } else {
        Outcome::Done
    })
}
