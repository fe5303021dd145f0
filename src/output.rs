//! What commands print.

use std::io::{self, ErrorKind, Write};
use std::path::Path;

use rtpbed_analysis::{REPORT, SUMMARY, Summary};

/// Prints a run's table or its JSON, and says where its report is.
pub(crate) fn print_summary(summary: &Summary, folder: &Path, json: bool) -> io::Result<()> {
    let text = match json {
        true => serde_json::to_string_pretty(summary)?,
        false => rtpbed_analysis::terminal(summary),
    };
    print(text.trim_end())?;
    match folder.join(REPORT).exists() {
        true => announce_report(folder),
        false => tracing::info!("the summary is {}", folder.join(SUMMARY).display()),
    }
    Ok(())
}

/// Prints results. A reader that has left, as `head` does, must not turn a failed check into exit code 0.
pub(crate) fn print(text: &str) -> io::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

pub(crate) fn announce_report(folder: &Path) {
    tracing::info!("the report is {}", folder.join(REPORT).display());
}

pub(crate) fn warn(warnings: &[String]) {
    for warning in warnings {
        tracing::warn!("{warning}");
    }
}
