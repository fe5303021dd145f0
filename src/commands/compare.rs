//! `rtpbed compare`.

use std::path::PathBuf;

use rtpbed_analysis::{Comparison, Metric, REPORT};
use rtpbed_common::InputError;
use rtpbed_common::record::FORMAT;
use rtpbed_testbed::folders::{self, ANY_RESULTS};
use rtpbed_testbed::suite::{Gate, INDEX, Results, Standing, Tolerance, is_suite};
use serde_json::json;

use super::reporting::{Flags, WRITTEN};
use super::{Outcome, value};
use crate::output;

const JSON: &str = "comparison.json";
/// The folder for runs grouped by controller.
const GROUPED: &str = "by-controller";

/// Compare runs or suites, and test whether a new suite is worse than an old one
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  rtpbed compare rtpbed-results/default-1 rtpbed-results/default-2\n  rtpbed compare old-suite new-suite --check"
)]
pub(crate) struct Args {
    /// The folders of two or more runs or suites
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,
    /// Exit with code 3 if the second suite is worse than the first, or if that cannot be decided
    #[arg(long)]
    check: bool,
    /// How much worse a metric may become: a share of its old value, or KEY=SHARE or KEY=AMOUNT for one; may be repeated [default: 5%]
    #[arg(long, value_name = "[KEY=]SIZE", value_parser = value::<Tolerance>)]
    tolerance: Vec<Tolerance>,
    /// Also compare these metrics, such as delay_ms.p99 (see docs/checks.md)
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = value::<Metric>)]
    metric: Vec<Metric>,
    #[command(flatten)]
    flags: Flags,
    /// For runs, write more files beside the report; for suites they are always written
    #[arg(long, value_name = "WHAT", value_delimiter = ',')]
    export: Vec<Export>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Export {
    /// Each figure, in figures/
    Svg,
    /// Each figure's series, in series/
    Csv,
}

fn marks() -> Vec<&'static str> {
    [ANY_RESULTS, WRITTEN, &[JSON]].concat()
}

pub(crate) fn execute(args: &Args) -> anyhow::Result<Outcome> {
    folders::check_free(args.flags.out.as_deref(), &marks())?;
    let is_gate = args.check || !args.tolerance.is_empty();
    match args.folders.len() {
        1 => Err(InputError::new("a comparison takes two or more runs or suites").into()),
        3.. if is_gate => Err(InputError::new(
            "--check and --tolerance take two folders: the old suite and the new",
        )
        .into()),
        _ if is_gate || args.folders.iter().any(|folder| is_suite(folder)) => suites(args),
        _ => runs(args),
    }
}

fn runs(args: &Args) -> anyhow::Result<Outcome> {
    let mut comparison = Comparison::new(&args.folders, &args.flags.options())?;
    let groups = Results::of_runs(&comparison, &args.folders, &args.metric);
    let folder = folders::prepare(args.flags.out.as_deref(), "comparison", &marks())?;
    groups.write_report(&folder.join(GROUPED), "Runs by controller")?;
    comparison.link_to_groups(format!("{GROUPED}/{INDEX}"));
    let mut json = comparison.json();
    json["rows"] = groups.json()["rows"].take();
    comparison.write(&folder, &json)?;
    if args.export.contains(&Export::Svg) {
        comparison.write_svg(&folder)?;
    }
    if args.export.contains(&Export::Csv) {
        comparison.write_csv(&folder)?;
    }
    let table = || match groups.has_repeats() || !args.metric.is_empty() {
        true => format!("{}\n{}\n", comparison.table(), groups.table()),
        false => comparison.table(),
    };
    args.flags.print(Some(&folder), || json.clone(), table)?;
    Ok(Outcome::Done)
}

fn suites(args: &Args) -> anyhow::Result<Outcome> {
    let (names, options) = (Comparison::names(&args.folders), args.flags.options());
    let open = |folder: &PathBuf| Results::open(folder, &options, &args.metric);
    let suites = args
        .folders
        .iter()
        .map(open)
        .collect::<Result<Vec<_>, _>>()?;
    let gate = match &suites[..] {
        [old, new] => Some(Gate::new(old, new, &args.tolerance)?),
        _ => None,
    };
    let title = format!("Comparison of {}", names.join(" and "));
    let pooled = Results::pool(names.into_iter().zip(suites).collect(), &args.metric);
    let folder = folders::prepare(args.flags.out.as_deref(), "comparison", &marks())?;
    pooled.write_report(&folder, &title)?;
    let json = json!({"format": FORMAT, "rows": pooled.json()["rows"], "gate": gate.as_ref().map(Gate::json)});
    std::fs::write(folder.join(JSON), format!("{json:#}\n"))?;
    if let Some(gate) = &gate {
        gate.write(&folder, &title)?;
    }
    let text = match args.flags.json {
        true => format!("{json:#}"),
        false => gate.as_ref().map_or_else(|| pooled.table(), Gate::table),
    };
    output::print(text.trim_end())?;
    tracing::info!(
        "the report is {}",
        folder
            .join(if gate.is_some() { REPORT } else { INDEX })
            .display()
    );
    Ok(match gate {
        Some(gate) if args.check && gate.standing() != Standing::Pass => Outcome::CheckFailed,
        _ => Outcome::Done,
    })
}
