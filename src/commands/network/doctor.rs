//! `rtpbed doctor`.

use std::io::{self, Write};

use rtpbed_common::record::FORMAT;
use rtpbed_testbed::doctor::{Diagnosis, Verdict, diagnose};

use crate::commands::Outcome;

/// Tell what works on this machine, and the remedy for what does not
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  rtpbed doctor")]
pub(crate) struct Args {
    /// Print JSON in place of the list
    #[arg(long)]
    json: bool,
}

pub(super) fn execute(args: &Args) -> anyhow::Result<Outcome> {
    let Diagnosis { checks, auto } = diagnose()?;
    let mut out = io::stdout();
    if args.json {
        let check = |(name, verdict): &(&str, Verdict)| match verdict {
            Ok(detail) => {
                serde_json::json!({"name": name, "ok": true, "detail": detail, "remedy": null})
            }
            Err(why) => {
                serde_json::json!({"name": name, "ok": false, "detail": why.cause, "remedy": why.remedy})
            }
        };
        let checks: Vec<_> = checks.iter().map(check).collect();
        writeln!(
            out,
            "{:#}",
            serde_json::json!({"format": FORMAT, "auto": auto, "checks": checks})
        )?;
        return Ok(Outcome::Done);
    }
    for (name, verdict) in &checks {
        match verdict {
            Ok(detail) => writeln!(out, "{name:<10} ok   {detail}")?,
            Err(why) => writeln!(
                out,
                "{name:<10} NO   {}\n{:16}remedy: {}",
                why.cause, "", why.remedy
            )?,
        }
    }
    if let Some(auto) = auto {
        writeln!(
            out,
            "\n--link auto takes {auto}. To measure how exact it is: rtpbed calibrate"
        )?;
    }
    Ok(Outcome::Done)
}
