//! What `analyze` and `compare` share.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rtpbed_analysis::{Options, Playout, REPORT, SUMMARY, Watermarks};

use super::{positive_time, value};
use crate::output;

/// What an analysis writes. A folder that has any of these is not written in.
pub(super) const WRITTEN: &[&str] = &[SUMMARY, REPORT, "figures", "series"];

#[derive(Debug, clap::Args)]
pub(super) struct Flags {
    /// Leave out what comes before this time from the start, such as 10s
    #[arg(long, value_name = "TIME", value_parser = value::<Duration>)]
    from: Option<Duration>,
    /// Leave out what comes from this time on
    #[arg(long, value_name = "TIME", value_parser = positive_time)]
    to: Option<Duration>,
    /// The one-way delay above which a packet is discarded [default: 400ms]
    #[arg(long, value_name = "TIME", value_parser = positive_time)]
    deadline: Option<Duration>,
    /// What counts as an oscillation [default: the scenario's watermarks, or 500kbit,2mbit,500ms]
    #[arg(long, value_name = "LOW,HIGH[,WINDOW]", value_parser = value::<Watermarks>)]
    watermarks: Option<Watermarks>,
    /// The viewer's playout: adaptive, a jitter buffer after libwebrtc's, or a fixed delay from capture such as 150ms
    #[arg(long, value_name = "adaptive|TIME", default_value = "adaptive", value_parser = value::<Playout>)]
    playout: Playout,
    /// Take two hosts' clocks to be synchronized, and do not correct delays by the RTCP exchange
    #[arg(long)]
    trust_clocks: bool,
    /// The folder for the report and the JSON, which must hold no results yet
    #[arg(long, value_name = "DIR")]
    pub(super) out: Option<PathBuf>,
    /// Print the JSON in place of the table
    #[arg(long)]
    pub(super) json: bool,
}

impl Flags {
    pub(super) fn options(&self) -> Options {
        let usual = Options::default();
        Options {
            from: self.from,
            to: self.to,
            deadline: self.deadline.unwrap_or(usual.deadline),
            watermarks: self.watermarks,
            trust_clocks: self.trust_clocks,
            playout: self.playout,
        }
    }

    pub(super) fn print(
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
