//! `rtpbed run`.

use std::path::PathBuf;
use std::time::Duration;

use rtpbed_analysis::{Summary, Verdict};
use rtpbed_common::InputError;
use rtpbed_common::settings::{Tree, warn_once};
use rtpbed_sender::control::Controllers;

use rtpbed_testbed::run::{Played, Prepared, Storage, scoring};
use rtpbed_testbed::scenario::{Draft, Experiment, UNDER_TEST, assignments, builtin};
use rtpbed_testbed::suite::{CONTROLLER_TAG, junit};

use super::{FlowFlags, KeepFlag, LinkFlag, Outcome, SeedFlag, SetFlags, set_from_flag};
use crate::progress::Progress;
use crate::{interrupt, output};

/// Run a scenario on this machine, and report on it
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
    link: LinkFlag,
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
    #[command(flatten)]
    keep: KeepFlag,
    /// Print summary.json in place of the table
    #[arg(long)]
    json: bool,
    /// Keep a capture of each flow from both sides of the link
    #[arg(long)]
    pcap: bool,
    /// Score the real video's PSNR, SSIM and MOS, which needs ffmpeg
    #[arg(long)]
    quality: bool,
    /// Exit with code 3 unless every check of the scenario passes
    #[arg(long)]
    check: bool,
    /// Give the threads that move packets real-time priority, which needs root or `ulimit -r 1`
    #[arg(long)]
    realtime: bool,
    /// A label to store in run.json, by which `suite --collect` groups runs; may be repeated
    #[arg(long = "tag", value_name = "KEY=VALUE", value_parser = tag)]
    tags: Vec<(String, String)>,
}

fn tag(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    Ok((key.to_owned(), value.to_owned()))
}

impl Args {
    /// The scenario with the flags applied, checked whole.
    pub(crate) fn scenario(&self, controllers: &Controllers) -> Result<Experiment, InputError> {
        let mut draft = Draft::open(&self.scenario)?;
        let (of_flows, of_scenario): (Vec<_>, Vec<_>) =
            (self.set.assignments.iter()).partition(|text| {
                assignments::is_controllers_key(
                    text.split('=').next().unwrap_or_default(),
                    controllers,
                )
            });
        let assign = |tree: &mut Tree| {
            of_scenario
                .iter()
                .try_for_each(|text| assignments::assign(tree, text))
        };
        let flows = draft.flows_under_test(assign)?;
        if flows.is_empty() && (self.flow != FlowFlags::default() || !of_flows.is_empty()) {
            warn_once(format!(
                "the flags of a video flow have no effect: {} has none under test",
                self.scenario.display()
            ));
        }
        if self.flow.controller.is_some() {
            warn_of_competitors(&flows);
        }
        for flow in flows {
            self.flow.apply(flow)?;
            of_flows.iter().try_for_each(|text| flow.assign(text))?;
        }
        set_from_flag(&mut draft.tree, "duration", self.duration.as_deref())?;
        if self.pcap {
            draft.keep_captures()?;
        }
        assign(&mut draft.tree)?;
        draft.resolve(controllers)
    }

    /// The run with its link set up, its length, and whether its picture quality is to be scored.
    pub(crate) fn prepare(
        &self,
        controllers: &Controllers,
    ) -> anyhow::Result<(Prepared, Duration, bool)> {
        let experiment = self.scenario(controllers)?;
        let is_scored = scoring::is_wanted(&experiment, self.quality, self.keep.keep)?;
        let storage = Storage::Folder(self.out.clone(), self.keep.keep);
        let (link, seed) = (self.link.into(), self.seed.or_random());
        let prepared = Prepared::new(&experiment, link, seed, storage, self.realtime)?;
        Ok((prepared, experiment.duration, is_scored))
    }

    /// Those of `--tag`, and the controller's label if it has one.
    pub(crate) fn all_tags(&self) -> Result<Vec<(String, String)>, InputError> {
        let is_tagged = self.tags.iter().any(|(key, _)| key == CONTROLLER_TAG);
        let labelled = self
            .flow
            .choice()?
            .filter(|choice| choice.label != choice.name && !is_tagged);
        let label = labelled.map(|choice| (CONTROLLER_TAG.to_owned(), choice.label.to_owned()));
        Ok(self.tags.iter().cloned().chain(label).collect())
    }
}

/// Warns of flows that look like competitors, and whose controller `--controller` is about to replace.
fn warn_of_competitors(flows: &[&mut Tree]) {
    for flow in flows.iter().filter(|flow| flow.text(UNDER_TEST).is_none()) {
        let own = flow.text("controller");
        if let Some(controller) = own
            && flows.iter().any(|other| other.text("controller") != own)
        {
            let name = flow.text("name").unwrap_or_default();
            warn_once(format!(
                "--controller also replaces `{controller}` in the flow `{name}`; if that flow is a competitor, give it `{UNDER_TEST} = false`"
            ));
        }
    }
}

/// Stores a run's results. Gives its folder, its summary, and why a part of it failed, if one did.
pub(crate) fn conclude(
    mut played: Played,
    is_scored: bool,
) -> anyhow::Result<(PathBuf, Summary, Option<String>)> {
    let folder = played.folder().map(PathBuf::from).unwrap_or_default();
    let failure = played.failure.take();
    let summary = played
        .analyze(is_scored && failure.is_none())?
        .into_summary();
    junit::write_run(&folder, &summary)?;
    Ok((folder, summary, failure))
}

pub(crate) fn execute(args: &Args, controllers: &Controllers) -> anyhow::Result<Outcome> {
    let (prepared, duration, is_scored) = args.prepare(controllers)?;
    let control = interrupt::listen()?;
    let shown = control.clone();
    let progress = Progress::show(duration, move || shown.elapsed())?;
    let played = prepared.play(&args.all_tags()?, &control)?;
    drop(progress);
    // Other runs may be pacing packets on this machine, and the analysis can wait for them.
    let _ = rustix::process::nice(19);
    let (folder, summary, failure) = conclude(played, is_scored)?;
    output::print_summary(&summary, &folder, args.json)?;
    let verdict = summary.verdict;
    if verdict.is_none() && args.check {
        tracing::warn!("--check has no effect: the scenario has no checks");
    }
    match failure {
        Some(failure) => anyhow::bail!(failure),
        None if args.check && verdict.is_some_and(|verdict| verdict != Verdict::Pass) => {
            Ok(Outcome::CheckFailed)
        }
        None => Ok(Outcome::Done),
    }
}
