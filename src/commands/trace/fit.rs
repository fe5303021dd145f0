//! `rtpbed trace fit`.

use std::io::{self, Write};

use rtpbed_common::settings::{Settings, Tree, Value};
use rtpbed_sender::source::{Fit, Statistics};

use crate::commands::{SeedFlag, SetFlags, set_from_flag};

/// Find the statistical model's parameters for a trace, and compare the two
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  rtpbed trace fit foreman --rate 700kbit")]
pub(crate) struct Args {
    /// A trace file, or a ladder's folder
    trace: String,
    /// Of a ladder, fit the trace nearest to this rate [default: 1mbit]
    #[arg(long)]
    rate: Option<String>,
    #[command(flatten)]
    seed: SeedFlag,
    #[command(flatten)]
    set: SetFlags,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
}

pub(super) fn execute(args: &Args) -> anyhow::Result<()> {
    let mut keys = Tree::default();
    set_from_flag(&mut keys, "trace", Some(&args.trace))?;
    set_from_flag(&mut keys, "rate", args.rate.as_deref())?;
    args.set.apply(&mut keys)?;
    let (fit, _) = Settings::read(&keys, |settings| Fit::read(settings, args.seed.or_random()))?;
    crate::output::warn(&fit.warnings);
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{:#}", serde_json::json!(fit))?);
    }
    writeln!(
        out,
        "# The trace of {}, whose mean is {}",
        fit.rung_bps.show(),
        fit.mean_bps.show()
    )?;
    fit.keys
        .iter()
        .try_for_each(|(key, value)| writeln!(out, "{key} = {value}"))?;
    writeln!(
        out,
        "\nwindow ms         mean kbit/s   variance  peak kbit/s  autocorrelation"
    )?;
    for scale in &fit.comparison {
        for (
            name,
            Statistics {
                mean_kbps,
                variance_kbps2,
                peak_kbps,
                autocorrelation,
            },
        ) in [("trace", scale.trace), ("model", scale.model)]
        {
            let correlation = autocorrelation.map_or("-".into(), |value| format!("{value:.2}"));
            writeln!(
                out,
                "{:9.0}  {name}  {mean_kbps:11.0}  {variance_kbps2:9.0}  {peak_kbps:11.0}  {correlation:>15}",
                scale.window_ms
            )?;
        }
    }
    Ok(())
}
