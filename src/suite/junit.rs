//! Verdicts as JUnit XML, which CI systems read: a test suite for each run, and a test case for each check.

use std::io;
use std::path::Path;

use rtpbed_analysis::escape;

use super::{Standing, Summary};

/// Writes `junit.xml` in `folder`, for runs given by name with their summaries or the reasons that they have none.
pub(crate) fn write<'a>(
    folder: &Path,
    runs: impl Iterator<Item = (&'a str, Result<&'a Summary, &'a str>)>,
) -> io::Result<()> {
    let suites: String = runs.map(|(name, summary)| suite(name, summary)).collect();
    let xml = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"rtpbed\">\n{suites}</testsuites>\n"
    );
    std::fs::write(folder.join("junit.xml"), xml)
}

fn suite(name: &str, summary: Result<&Summary, &str>) -> String {
    let cases: Vec<(&str, Standing, &str)> = match summary {
        Err(reason) => vec![("The run ends", Standing::Error, reason)],
        Ok(summary) if summary.checks.is_empty() => vec![("The run ends", Standing::Done, "")],
        Ok(summary) => summary
            .checks
            .iter()
            .map(|check| (&*check.description, check.verdict, &*check.detail))
            .collect(),
    };
    let name = escape(name);
    let count = |standing| cases.iter().filter(|(_, own, _)| *own == standing).count();
    let [failures, errors, skipped] =
        [Standing::Fail, Standing::Error, Standing::Inconclusive].map(count);
    let tests = cases.len();
    let mut xml = format!(
        "  <testsuite name=\"{name}\" tests=\"{tests}\" failures=\"{failures}\" errors=\"{errors}\" skipped=\"{skipped}\">\n"
    );
    for (description, standing, detail) in &cases {
        let (description, detail) = (escape(description), escape(detail));
        let body = match standing {
            Standing::Fail => format!("<failure message=\"{detail}\"/>"),
            Standing::Error => format!("<error message=\"{detail}\"/>"),
            Standing::Inconclusive => format!("<skipped message=\"{detail}\"/>"),
            Standing::Pass | Standing::Done => format!("<system-out>{detail}</system-out>"),
        };
        xml += &format!(
            "    <testcase classname=\"{name}\" name=\"{description}\">{body}</testcase>\n"
        );
    }
    xml + "  </testsuite>\n"
}
