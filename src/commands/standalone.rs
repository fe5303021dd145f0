//! What `send` and `recv` share.

use std::path::PathBuf;

use rtpbed_analysis::Analysis;
use rtpbed_common::record::Status;
use rtpbed_testbed::standalone::StandaloneEndpoint;

use super::Outcome;
use crate::output;

/// Where one end's results go.
#[derive(Debug, clap::Args)]
pub(super) struct OutputFlags {
    /// The folder for the results, which both ends may share [default: a new one in rtpbed-results]
    #[arg(long, value_name = "DIR")]
    pub(super) out: Option<PathBuf>,
    /// Print summary.json in place of the table
    #[arg(long)]
    pub(super) json: bool,
}

impl OutputFlags {
    /// Reports on the folder of `end`, unless the other end is still writing to it and will do so itself.
    pub(super) fn conclude(
        &self,
        end: StandaloneEndpoint,
        status: Status,
    ) -> anyhow::Result<Outcome> {
        let folder = end.folder.clone();
        if end.finish()? {
            let analysis = Analysis::of_folder(&folder)?;
            analysis.write(&folder)?;
            output::print_summary(analysis.summary(), &folder, self.json)?;
        } else {
            tracing::info!(
                "the other end still writes to {}, and will report on both",
                folder.display()
            );
        }
        outcome(status)
    }
}

/// How a command ends whose endpoint ended with `status`.
pub(super) fn outcome(status: Status) -> anyhow::Result<Outcome> {
    match status.failure {
        Some(failure) => anyhow::bail!(failure),
        None => Ok(Outcome::Done),
    }
}
