//! `rtpbed scenarios`.

use std::io::{self, Write};

use rtpbed_common::InputError;
use rtpbed_common::settings::Tree;

use super::Outcome;
use rtpbed_testbed::scenario::builtin;
use rtpbed_testbed::suite::plan::SUITES;

/// List the built-in scenarios and suites, or print a scenario to edit
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  rtpbed scenarios rfc8867-5.1 > mine.toml")]
pub(crate) struct Args {
    /// The scenario to print
    name: Option<String>,
}

pub(crate) fn execute(args: &Args) -> anyhow::Result<Outcome> {
    let mut out = io::stdout().lock();
    if let Some(name) = &args.name {
        let unknown = || {
            let hint = builtin::hint(name);
            InputError::new(format!("no built-in scenario is called `{name}`; {hint}"))
        };
        write!(out, "{}", builtin::text(name).ok_or_else(unknown)?)?;
        return Ok(Outcome::Done);
    }
    for (name, text) in builtin::ALL {
        let tree = Tree::parse(text, name.as_ref())?;
        writeln!(
            out,
            "{name:<32} {}",
            tree.text("description").unwrap_or_default()
        )?;
    }
    writeln!(out, "\nSuites:")?;
    for suite in SUITES {
        writeln!(out, "{:<32} {}", suite.name, suite.description)?;
    }
    Ok(Outcome::Done)
}
