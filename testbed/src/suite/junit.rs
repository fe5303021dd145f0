//! Verdicts as JUnit XML, which CI systems read.

use std::io;
use std::path::Path;

use maud::{Markup, html};
use rtpbed_analysis::Summary;

use super::files::save;
use super::{Ending, Standing};

pub(super) struct TestCase {
    pub(super) name: String,
    pub(super) standing: Standing,
    pub(super) detail: String,
}

/// Writes `junit.xml` in `folder`, with a test suite for each run and a test case for each check.
pub(super) fn write<'a>(
    folder: &Path,
    runs: impl Iterator<Item = (&'a str, &'a Ending)>,
) -> io::Result<()> {
    write_suites(
        folder,
        runs.map(|(name, ending)| (name, test_cases(ending))),
    )
}

/// Writes `junit.xml` in the `folder` of one run, if that has checks.
pub fn write_run(folder: &Path, summary: &Summary) -> io::Result<()> {
    if summary.verdict.is_none() {
        return Ok(());
    }
    let ending = Ending::Ended(Box::new(summary.clone()));
    write(
        folder,
        [(summary.scenario.as_deref().unwrap_or_default(), &ending)].into_iter(),
    )
}

pub(super) fn write_suites<'a>(
    folder: &Path,
    suites: impl Iterator<Item = (&'a str, Vec<TestCase>)>,
) -> io::Result<()> {
    let xml = html! { testsuites name="rtpbed" { "\n" @for (name, cases) in suites { (suite(&legal(name), &cases)) "\n" } } };
    save(
        &folder.join("junit.xml"),
        format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{}\n", xml.0),
    )
}

fn test_cases(ending: &Ending) -> Vec<TestCase> {
    let checks = ending.summary().map_or(&[][..], |run| &run.checks);
    let fault = ending
        .fault()
        .map(|(standing, reasons)| (standing, reasons.join("; ")));
    let run = fault.or_else(|| checks.is_empty().then(|| (Standing::Done, String::new())));
    let run = run.map(|(standing, detail)| TestCase {
        name: "The run ends".into(),
        standing,
        detail,
    });
    let checks = checks.iter().map(|check| TestCase {
        name: check.description.clone(),
        standing: check.verdict.into(),
        detail: check.detail.clone(),
    });
    run.into_iter().chain(checks).collect()
}

/// XML 1.0 has no way to write most control characters, and a reason may quote a plug-in's output.
fn legal(text: &str) -> String {
    text.replace(
        |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'),
        " ",
    )
}

fn suite(name: &str, cases: &[TestCase]) -> Markup {
    let count = |standing| {
        cases
            .iter()
            .filter(|case| case.standing == standing)
            .count()
    };
    html! {
        "  "
        testsuite name=(name) tests=(cases.len()) failures=(count(Standing::Fail)) errors=(count(Standing::Error))
            skipped=(count(Standing::Inconclusive) + count(Standing::NotRun)) {
            @for case in cases {
                @let detail = legal(&case.detail);
                "\n    "
                testcase classname=(name) name=(legal(&case.name)) {
                    @match case.standing {
                        Standing::Fail => failure message=(detail) {},
                        Standing::Error => error message=(detail) {},
                        Standing::Inconclusive | Standing::NotRun => skipped message=(detail) {},
                        Standing::Pass | Standing::Done => system-out { (detail) },
                    }
                }
            }
            "\n  "
        }
    }
}
