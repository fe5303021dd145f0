//! Verdicts as JUnit XML, which CI systems read: a test suite for each run, and a test case for each check.

use std::io;
use std::path::Path;

use rtpbed_analysis::Summary;

use super::{Ending, Standing};

/// Writes `junit.xml` in `folder`, for runs given by name.
pub(super) fn write<'a>(
    folder: &Path,
    runs: impl Iterator<Item = (&'a str, &'a Ending)>,
) -> io::Result<()> {
    let suites: String = runs.map(|(name, ending)| suite(name, ending)).collect();
    let xml = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"rtpbed\">\n{suites}</testsuites>\n"
    );
    std::fs::write(folder.join("junit.xml"), xml)
}

/// Writes `junit.xml` in the `folder` of one run, if that has checks.
pub fn write_run(folder: &Path, summary: &Summary) -> io::Result<()> {
    if summary.verdict.is_none() {
        return Ok(());
    }
    let (name, ending) = (
        summary.scenario.as_deref(),
        Ending::Ended(Box::new(summary.clone())),
    );
    write(folder, [(name.unwrap_or_default(), &ending)].into_iter())
}

/// XML 1.0 has no way to write most control characters, and a reason may quote a plug-in's output.
fn escape(text: &str) -> String {
    rtpbed_analysis::escape(&text.replace(char::is_control, " "))
}

fn suite(name: &str, ending: &Ending) -> String {
    let checks = ending.summary().map_or(&[][..], |run| &run.checks);
    let fault = ending
        .fault()
        .map(|(standing, reasons)| (standing, reasons.join("; ")));
    let run = fault.or_else(|| checks.is_empty().then(|| (Standing::Done, String::new())));
    let cases: Vec<(&str, Standing, &str)> = run
        .iter()
        .map(|(standing, reason)| ("The run ends", *standing, reason.as_str()))
        .chain(
            checks
                .iter()
                .map(|check| (&*check.description, check.verdict.into(), &*check.detail)),
        )
        .collect();
    let name = escape(name);
    let count = |standing| cases.iter().filter(|(_, own, _)| *own == standing).count();
    let [failures, errors, inconclusive, not_run] = [
        Standing::Fail,
        Standing::Error,
        Standing::Inconclusive,
        Standing::NotRun,
    ]
    .map(count);
    let skipped = inconclusive + not_run;
    let tests = cases.len();
    let mut xml = format!(
        "  <testsuite name=\"{name}\" tests=\"{tests}\" failures=\"{failures}\" errors=\"{errors}\" skipped=\"{skipped}\">\n"
    );
    for (description, standing, detail) in &cases {
        let (description, detail) = (escape(description), escape(detail));
        let body = match standing {
            Standing::Fail => format!("<failure message=\"{detail}\"/>"),
            Standing::Error => format!("<error message=\"{detail}\"/>"),
            Standing::Inconclusive | Standing::NotRun => format!("<skipped message=\"{detail}\"/>"),
            Standing::Pass | Standing::Done => format!("<system-out>{detail}</system-out>"),
        };
        xml += &format!(
            "    <testcase classname=\"{name}\" name=\"{description}\">{body}</testcase>\n"
        );
    }
    xml + "  </testsuite>\n"
}
