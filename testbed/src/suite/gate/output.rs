//! The gate's findings: for a terminal, as JSON, JUnit and Markdown, and as a page.

use std::io;
use std::path::Path;

use maud::html;
use rtpbed_analysis::{REPORT, Table, markdown_text};
use serde_json::{Value as Json, json};

use super::{Case, Change, FAMILY_WISE_LEVEL, Finding, Gate};
use crate::suite::files::save;
use crate::suite::junit::{self, TestCase};
use crate::suite::statistics::Estimate;
use crate::suite::{INDEX, Standing, report};

const METHOD: &str = "Old and new are means over seeds. The intervals of the changes hold together with 99 % confidence (Bonferroni), by a paired \
t-test where the seeds are equal and by Welch's otherwise. A metric is worse if its interval excludes zero and its change exceeds the tolerance.";

impl Finding {
    fn word(self) -> &'static str {
        [
            "no change shown",
            "better",
            "changed",
            "unclear",
            "too few seeds",
            "lost",
            "worse",
        ][self as usize]
    }
}

impl Change {
    /// Old, new, change, interval and tolerance.
    fn texts(&self) -> [String; 5] {
        let decimals = self.column.decimals;
        let counts = [self.old, self.new].map(|side| side.map_or(0, |side| side.count));
        let mean = |side: Option<Estimate>| match side {
            Some(side) if counts[0] == counts[1] => format!("{:.decimals$}", side.mean),
            Some(side) => format!("{:.decimals$} (n={})", side.mean, side.count),
            None => "-".into(),
        };
        [
            mean(self.old),
            mean(self.new),
            self.change
                .map_or("-".into(), |change| format!("{change:+.decimals$}")),
            self.interval.map_or("-".into(), |[low, high]| {
                format!("{low:+.decimals$} to {high:+.decimals$}")
            }),
            format!("{:.decimals$}", self.tolerance),
        ]
    }

    fn test_case(&self) -> TestCase {
        let [old, new, change, interval, tolerance] = self.texts();
        TestCase {
            name: self.metric.clone(),
            standing: match self.finding {
                Finding::Worse => Standing::Fail,
                Finding::Unclear | Finding::TooFewSeeds | Finding::Lost => Standing::Inconclusive,
                Finding::NoChangeShown | Finding::Better | Finding::Changed => Standing::Pass,
            },
            detail: format!(
                "{}: from {old} to {new}, a change of {change} ({interval}) with a tolerance of {tolerance}",
                self.finding.word()
            ),
        }
    }
}

impl Case {
    fn test_cases(&self) -> Vec<TestCase> {
        let run = |standing, detail: &str| TestCase {
            name: "The runs end".into(),
            standing,
            detail: detail.into(),
        };
        let failure = self
            .failure
            .as_deref()
            .map(|reason| run(Standing::Fail, reason));
        let empty = self
            .changes
            .is_empty()
            .then(|| run(Standing::Inconclusive, "no run is in good health"));
        failure
            .or(empty)
            .into_iter()
            .chain(self.changes.iter().map(Change::test_case))
            .collect()
    }
}

impl Gate {
    fn changes(&self) -> impl Iterator<Item = (&Case, &Change)> {
        self.cases
            .iter()
            .flat_map(|case| case.changes.iter().map(move |change| (case, change)))
    }

    fn tabulate(&self, findings: &[Finding]) -> Table {
        let mut table = Table::new(
            3,
            [
                "case",
                "metric",
                "finding",
                "old",
                "new",
                "change",
                "interval",
                "tolerance",
            ],
        );
        let with = |&finding: &Finding| {
            self.changes()
                .filter(move |(_, change)| change.finding == finding)
        };
        for (case, change) in findings.iter().flat_map(with) {
            let lead = [&case.name, &change.metric, change.finding.word()].map(str::to_owned);
            table.row(lead.into_iter().chain(change.texts()));
        }
        table
    }

    fn count(&self, finding: Finding) -> usize {
        self.changes()
            .filter(|(_, change)| change.finding == finding)
            .count()
    }

    /// The tables that have rows, each under its heading. The last is of what did not change.
    fn tables(&self) -> Vec<(&'static str, Table)> {
        let groups: [(_, &[Finding]); 5] = [
            ("Worse", &[Finding::Worse]),
            ("No value in the new suite", &[Finding::Lost]),
            (
                "Too few seeds to tell",
                &[Finding::Unclear, Finding::TooFewSeeds],
            ),
            ("Better, or changed", &[Finding::Better, Finding::Changed]),
            ("No change shown", &[Finding::NoChangeShown]),
        ];
        let filled = groups
            .into_iter()
            .filter(|(_, findings)| findings.iter().any(|finding| self.count(*finding) > 0));
        filled
            .map(|(heading, findings)| (heading, self.tabulate(findings)))
            .collect()
    }

    /// The verdict, and then the notes.
    fn sentences(&self) -> Vec<String> {
        let mut sentences = vec![match self.cases.len() {
            0 => "inconclusive: the suites have no case in common".to_owned(),
            cases => format!(
                "{}: of {} results in {cases} case{}, {} worse and {} better",
                self.standing().word(),
                self.changes().count(),
                if cases == 1 { "" } else { "s" },
                self.count(Finding::Worse),
                self.count(Finding::Better)
            ),
        }];
        if let unclear @ 1.. = self.count(Finding::Unclear) {
            sentences.push(format!("too few seeds to tell for {unclear}, which are worse beyond the tolerance but within the noise; raise --repeat"));
        }
        if let untested @ 1.. = self.count(Finding::TooFewSeeds) {
            sentences.push(format!("too few seeds to test {untested}: a test needs a value from two seeds of each suite"));
        }
        if let lost @ 1.. = self.count(Finding::Lost) {
            sentences.push(format!(
                "no value in the new suite for {lost}, which every old seed had"
            ));
        }
        let failures = self.cases.iter().filter_map(|case| {
            Some(format!(
                "{} no longer runs to its end: {}",
                case.name,
                case.failure.as_ref()?
            ))
        });
        sentences
            .into_iter()
            .chain(failures)
            .chain(self.notes.iter().cloned())
            .collect()
    }

    /// What changed, and the verdict, as lines for a terminal.
    pub fn table(&self) -> String {
        // The worst come last, next to the verdict, since that is what a terminal leaves in view.
        let shown = [
            Finding::Better,
            Finding::Changed,
            Finding::TooFewSeeds,
            Finding::Unclear,
            Finding::Lost,
            Finding::Worse,
        ];
        let sentences = self
            .sentences()
            .into_iter()
            .map(|sentence| sentence.replace(char::is_control, " ") + "\n");
        self.tabulate(&shown).text() + &String::from_iter(sentences)
    }

    /// The key `gate` of `comparison.json`.
    pub fn json(&self) -> Json {
        json!({"verdict": self.standing(), "family_wise_level": FAMILY_WISE_LEVEL, "notes": self.notes, "cases": self.cases})
    }

    fn markdown(&self, title: &str) -> String {
        let mut text = format!("## {}\n\n", markdown_text(title));
        text.extend(
            self.sentences()
                .iter()
                .map(|sentence| format!("- {}\n", markdown_text(sentence))),
        );
        for (heading, table) in self.tables() {
            let open = if heading == "Worse" { " open" } else { "" };
            text += &format!(
                "\n<details{open}><summary>{heading}</summary>\n\n{}\n</details>\n",
                table.markdown()
            );
        }
        format!("{text}\n{METHOD}\n")
    }

    /// Writes `junit.xml`, `summary.md` and `report.html` in `folder`.
    pub fn write(&self, folder: &Path, title: &str) -> io::Result<()> {
        let note = |note: &String| TestCase {
            name: note.clone(),
            standing: Standing::Inconclusive,
            detail: note.clone(),
        };
        let notes =
            (!self.notes.is_empty()).then(|| ("notes", self.notes.iter().map(note).collect()));
        junit::write_suites(
            folder,
            self.cases
                .iter()
                .map(|case| (case.name.as_str(), case.test_cases()))
                .chain(notes),
        )?;
        save(&folder.join("summary.md"), self.markdown(title))?;
        let sentences = self.sentences();
        let body = html! {
            h1 { (title) }
            p { b class=(self.standing().word()) { (sentences[0]) } }
            ul { @for sentence in &sentences[1..] { li { (sentence) } } }
            p { a href=(INDEX) { "Both suites in the same tables and charts" } }
            @for (heading, table) in self.tables() { h2 { (heading) } (table) }
            footer { (METHOD) }
        };
        save(&folder.join(REPORT), report::document(title, None, &body))
    }
}
