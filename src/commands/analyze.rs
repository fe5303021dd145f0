//! `rtpbed analyze` and `rtpbed compare`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rtpbed_analysis::{Analysis, Comparison, Input, Options, REPORT, SUMMARY, Verdict, Watermarks};
use rtpbed_common::InputError;

use super::{Outcome, positive_time, value};
use crate::output::{self, ANY_RESULTS};

/// What an analysis writes. A folder that has any of these is not written in.
const WRITTEN: &[&str] = &[SUMMARY, REPORT, "figures", "series"];

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Work out the RFC 8868 metrics of a run, or of anyone's logs or captures
    Analyze(Analyze),
    /// Set runs side by side, and overlay them in one report
    Compare(Compare),
}

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  rtpbed analyze rtpbed-results/default-1 --from 10s --out later\n  rtpbed analyze --sent near.pcap --received far.pcap"
)]
pub(crate) struct Analyze {
    /// A run's folder, the folders that send and recv wrote, or one log or capture
    #[arg(value_name = "DIR")]
    paths: Vec<PathBuf>,
    /// The sender's log or capture
    #[arg(long, value_name = "FILE")]
    sent: Option<PathBuf>,
    /// The receiver's log or capture
    #[arg(long, value_name = "FILE")]
    received: Option<PathBuf>,
    /// The link's capacity: a schedule such as "1mbit, 600kbit@60s", or a file of times and bit/s
    #[arg(long, value_name = "RATE|FILE")]
    capacity: Option<String>,
    /// Exit with code 3 unless all of the scenario's checks pass
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  rtpbed compare rtpbed-results/default-1 rtpbed-results/default-2"
)]
pub(crate) struct Compare {
    /// The folders of two or more runs
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Debug, clap::Args)]
struct Flags {
    /// Leave out what comes before this time from the start, such as 10s
    #[arg(long, value_name = "TIME", value_parser = value::<Duration>)]
    from: Option<Duration>,
    /// Leave out what comes from this time on
    #[arg(long, value_name = "TIME", value_parser = positive_time)]
    to: Option<Duration>,
    /// The one-way delay above which a packet is discarded [default: 400ms]
    #[arg(long, value_name = "TIME", value_parser = positive_time)]
    deadline: Option<Duration>,
    /// What counts as an oscillation [default: 500kbit,2mbit,500ms]
    #[arg(long, value_name = "LOW,HIGH[,WINDOW]", value_parser = value::<Watermarks>)]
    watermarks: Option<Watermarks>,
    /// Take two hosts' clocks to be synchronized, and do not correct delays by the RTCP exchange
    #[arg(long)]
    trust_clocks: bool,
    /// The folder for the report and the JSON, which must hold no results yet
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Write more files beside the report
    #[arg(long, value_name = "WHAT", value_delimiter = ',', requires = "out")]
    export: Vec<Export>,
    /// Print the JSON in place of the table
    #[arg(long)]
    json: bool,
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

pub(crate) fn execute(command: Command) -> anyhow::Result<Outcome> {
    match command {
        Command::Analyze(command) => analyze(command),
        Command::Compare(command) => compare(&command),
    }
}

fn analyze(command: Analyze) -> anyhow::Result<Outcome> {
    let flags = &command.flags;
    let input = Input {
        paths: command.paths,
        sent: command.sent,
        received: command.received,
        capacity: command.capacity,
    };
    let loose = input.sent.is_some() || input.received.is_some();
    flags.allow_logs(loose || input.paths.iter().any(|path| !path.is_dir()))?;
    let own = match &input.paths[..] {
        [folder] if folder.is_dir() && !loose && input.capacity.is_none() => Some(folder.as_path()),
        _ => None,
    };
    // A folder with no report yet, as after a crash, may be given its own.
    let own = own.filter(|_| flags.options() == Options::default());
    let bare = own.filter(|own| output::check_free(Some(own), WRITTEN).is_ok());
    let out = flags.out.as_deref().or(bare);
    let marks = match out.zip(bare).is_some_and(|(a, b)| same_folder(a, b)) {
        true => WRITTEN.to_vec(),
        false => [ANY_RESULTS, WRITTEN].concat(),
    };
    output::check_free(out, &marks)?;

    let analysis = Analysis::new(&input, flags.options())?;
    if command.check && analysis.verdict().is_none() {
        return Err(InputError::new("--check: the input has no checks").into());
    }
    if flags.json {
        output::warn(analysis.warnings());
    }
    if let Some(folder) = out {
        output::prepare(out, "analysis", &marks)?;
        analysis.write(folder)?;
        for export in flags.exports() {
            match export {
                Export::Svg => analysis.write_svg(folder)?,
                Export::Csv => analysis.write_csv(folder)?,
                Export::Logs => input.write_logs(folder)?,
            }
        }
    }
    flags.print(out, || analysis.json(), || analysis.table())?;
    Ok(
        match command.check && analysis.verdict() != Some(Verdict::Pass) {
            true => Outcome::CheckFailed,
            false => Outcome::Done,
        },
    )
}

fn compare(command: &Compare) -> anyhow::Result<Outcome> {
    let (flags, out) = (&command.flags, command.flags.out.as_deref());
    flags.allow_logs(false)?;
    let marks = [ANY_RESULTS, WRITTEN, &["comparison.json"]].concat();
    output::check_free(out, &marks)?;
    let comparison = Comparison::new(&command.folders, &flags.options())?;
    let folder = output::prepare(out, "comparison", &marks)?;
    comparison.write(&folder)?;
    if flags.export.contains(&Export::Svg) {
        comparison.write_svg(&folder)?;
    }
    if flags.export.contains(&Export::Csv) {
        comparison.write_csv(&folder)?;
    }
    flags.print(Some(&folder), || comparison.json(), || comparison.table())?;
    Ok(Outcome::Done)
}

fn same_folder(a: &Path, b: &Path) -> bool {
    a.canonicalize()
        .is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}

impl Flags {
    fn options(&self) -> Options {
        let usual = Options::default();
        Options {
            from: self.from,
            to: self.to,
            deadline: self.deadline.unwrap_or(usual.deadline),
            watermarks: self.watermarks.unwrap_or(usual.watermarks),
            trust_clocks: self.trust_clocks,
        }
    }

    /// Each kind that was asked for, once.
    fn exports(&self) -> impl Iterator<Item = Export> {
        let all = [Export::Svg, Export::Csv, Export::Logs].into_iter();
        all.filter(|export| self.export.contains(export))
    }

    fn allow_logs(&self, allowed: bool) -> Result<(), InputError> {
        match self.export.contains(&Export::Logs) && !allowed {
            true => Err(InputError::new(
                "--export logs converts the files given to analyze; a run's folder has its logs already",
            )),
            false => Ok(()),
        }
    }

    fn print(
        &self,
        folder: Option<&Path>,
        json: impl Fn() -> serde_json::Value,
        table: impl Fn() -> String,
    ) -> io::Result<()> {
        match self.json {
            true => writeln!(io::stdout(), "{:#}", json())?,
            false => write!(io::stdout(), "{}", table())?,
        }
        match folder {
            Some(folder) => output::announce_report(folder),
            None if self.json => {}
            None => tracing::info!("nothing was written; --out DIR writes the report"),
        }
        Ok(())
    }
}
