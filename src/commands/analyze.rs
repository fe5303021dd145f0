//! `rtpbed analyze`.

use std::path::{Path, PathBuf};

use rtpbed_analysis::stored::has_logs;
use rtpbed_analysis::{Analysis, Input, Options, Summary, Verdict};
use rtpbed_common::settings::Value;
use rtpbed_common::trace::RateUnit;
use rtpbed_common::wire::sdp::Session;
use rtpbed_common::{DataSize, InputError};

use super::reporting::{Flags, WRITTEN};
use super::{Outcome, value};
use crate::output;
use rtpbed_testbed::folders::{self, ANY_RESULTS};

/// Compute the RFC 8868 metrics of a run, or of anyone's logs or captures
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  rtpbed analyze rtpbed-results/default-1 --from 10s --out later\n  rtpbed analyze --sent near.pcap --received far.pcap"
)]
pub(crate) struct Args {
    /// A run's folder, the folders that send and recv wrote, or one log or capture
    #[arg(value_name = "DIR")]
    paths: Vec<PathBuf>,
    /// The sender's log or capture
    #[arg(long, value_name = "FILE")]
    sent: Option<PathBuf>,
    /// The receiver's log or capture
    #[arg(long, value_name = "FILE")]
    received: Option<PathBuf>,
    /// The link's capacity: a schedule such as "1mbit, 600kbit@60s", or a trace of bandwidth
    #[arg(long, value_name = "RATE|FILE")]
    capacity: Option<String>,
    /// The unit of the bare rates in that file [default: bit]
    #[arg(long, value_name = "bit|kbit|mbit|gbit", requires = "capacity", value_parser = value::<RateUnit>)]
    capacity_unit: Option<RateUnit>,
    /// The column of that file which holds the rates: its name, or its place from 1
    #[arg(long, value_name = "NAME", requires = "capacity")]
    capacity_column: Option<String>,
    /// A session description of a captured call, for roles, clock rates and extension ids; may be repeated
    #[arg(long, value_name = "FILE")]
    sdp: Vec<PathBuf>,
    /// The length of SRTP's authentication tag, such as 10; 0 reads all as plain RTP [default: as in the capture's SRTCP]
    #[arg(long, value_name = "BYTES", value_parser = tag_length)]
    srtp_tag: Option<DataSize>,
    /// Exit with code 3 unless all of the scenario's checks pass
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    flags: Flags,
    /// Write more files beside the report
    #[arg(long, value_name = "WHAT", value_delimiter = ',', requires = "out")]
    export: Vec<Export>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Export {
    /// Each figure, in figures/
    Svg,
    /// Each figure's series, in series/
    Csv,
    /// The files given to analyze, as clean RFC 8868 logs
    Logs,
}

fn tag_length(text: &str) -> Result<DataSize, String> {
    const MAX_BYTES: u64 = 160;
    let length = text
        .parse()
        .map(DataSize::from_bytes)
        .or_else(|_| DataSize::parse(text))
        .ok();
    length
        .filter(|length| length.bytes() <= MAX_BYTES)
        .ok_or(format!(
            "write a number of bytes up to {MAX_BYTES}, such as 10"
        ))
}

impl Args {
    fn input(&self) -> Result<Input, InputError> {
        let sessions = self.sdp.iter().map(|path| Session::read(path));
        let sessions = sessions.collect::<Result<Vec<_>, _>>()?;
        let input = Input {
            paths: self.paths.clone(),
            sent: self.sent.clone(),
            received: self.received.clone(),
            capacity: self.capacity.clone(),
            capacity_unit: self.capacity_unit.map(|unit| unit.0),
            capacity_column: self.capacity_column.clone(),
            sdp: sessions
                .into_iter()
                .flat_map(|session| session.media)
                .collect(),
            srtp_tag: self.srtp_tag,
        };
        let has_files = self.is_loose() || input.paths.iter().any(|path| !path.is_dir());
        match self.export.contains(&Export::Logs) && !has_files {
            true => Err(InputError::new(
                "--export logs converts the files given to analyze; a run's folder has its logs already",
            )),
            false => Ok(input),
        }
    }

    fn is_loose(&self) -> bool {
        self.sent.is_some() || self.received.is_some()
    }

    /// Writes the results and the exports in `folder`, which must have none of `marks`.
    fn write(
        &self,
        input: &Input,
        analysis: &Analysis,
        folder: &Path,
        marks: &[&str],
    ) -> anyhow::Result<()> {
        folders::prepare(Some(folder), "analysis", marks)?;
        analysis.write(folder)?;
        let kinds = [Export::Svg, Export::Csv, Export::Logs].into_iter();
        for export in kinds.filter(|kind| self.export.contains(kind)) {
            match export {
                Export::Svg => analysis.write_svg(folder)?,
                Export::Csv => analysis.write_csv(folder)?,
                Export::Logs => input.write_logs(folder)?,
            }
        }
        Ok(())
    }

    /// Reads the input, and writes in `--out` if that is given.
    pub(crate) fn analyze(&self) -> anyhow::Result<Analysis> {
        let (input, out) = (self.input()?, self.flags.out.as_deref());
        let marks = [ANY_RESULTS, WRITTEN].concat();
        folders::check_free(out, &marks)?;
        let analysis = Analysis::new(&input, self.flags.options())?;
        out.map_or(Ok(()), |folder| {
            self.write(&input, &analysis, folder, &marks)
        })?;
        Ok(analysis)
    }
}

pub(crate) fn execute(command: Args) -> anyhow::Result<Outcome> {
    let (flags, input, loose) = (&command.flags, command.input()?, command.is_loose());
    let own = match &input.paths[..] {
        [folder] if folder.is_dir() && !loose && input.capacity.is_none() => Some(folder.as_path()),
        _ => None,
    };
    let is_plain = flags.options() == Options::default() && flags.out.is_none();
    if let Some(folder) = own.filter(|own| is_plain && !has_logs(own)) {
        let summary = Summary::read(folder)?;
        output::print_summary(&summary, folder, flags.json)?;
        return outcome(command.check, summary.verdict);
    }
    // A folder with no report yet, as after a crash, may be given its own.
    let own = own.filter(|_| flags.options() == Options::default());
    let bare = own.filter(|own| folders::check_free(Some(own), WRITTEN).is_ok());
    let out = flags.out.as_deref().or(bare);
    let marks = match out.zip(bare).is_some_and(|(a, b)| same_folder(a, b)) {
        true => WRITTEN.to_vec(),
        false => [ANY_RESULTS, WRITTEN].concat(),
    };
    folders::check_free(out, &marks)?;

    let analysis = Analysis::new(&input, flags.options())?;
    let outcome = outcome(command.check, analysis.verdict())?;
    if flags.json {
        output::warn(analysis.warnings());
    }
    if let Some(folder) = out {
        command.write(&input, &analysis, folder, &marks)?;
    }
    flags.print(out, || analysis.json(), || analysis.table())?;
    Ok(outcome)
}

fn outcome(check: bool, verdict: Option<Verdict>) -> anyhow::Result<Outcome> {
    match verdict {
        None if check => Err(InputError::new("--check: the input has no checks").into()),
        Some(verdict) if check && verdict != Verdict::Pass => Ok(Outcome::CheckFailed),
        _ => Ok(Outcome::Done),
    }
}

fn same_folder(a: &Path, b: &Path) -> bool {
    a.canonicalize()
        .is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}
