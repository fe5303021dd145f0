//! `rtpbed compare`.

use std::path::PathBuf;

use rtpbed_analysis::Comparison;

use super::Outcome;
use super::reporting::{Flags, WRITTEN};
use rtpbed_testbed::folders::{self, ANY_RESULTS};

/// Set runs side by side, and overlay them in one report
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  rtpbed compare rtpbed-results/default-1 rtpbed-results/default-2"
)]
pub(crate) struct Args {
    /// The folders of two or more runs
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,
    #[command(flatten)]
    flags: Flags,
    /// Write more files beside the report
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

pub(crate) fn execute(command: &Args) -> anyhow::Result<Outcome> {
    let (flags, out) = (&command.flags, command.flags.out.as_deref());
    let marks = [ANY_RESULTS, WRITTEN, &["comparison.json"]].concat();
    folders::check_free(out, &marks)?;
    let comparison = Comparison::new(&command.folders, &flags.options())?;
    let folder = folders::prepare(out, "comparison", &marks)?;
    comparison.write(&folder)?;
    if command.export.contains(&Export::Svg) {
        comparison.write_svg(&folder)?;
    }
    if command.export.contains(&Export::Csv) {
        comparison.write_csv(&folder)?;
    }
    flags.print(Some(&folder), || comparison.json(), || comparison.table())?;
    Ok(Outcome::Done)
}
