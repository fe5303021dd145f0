//! How a run ended. The table, JUnit and the exit code all take their verdict from here.

use rtpbed_analysis::{Summary, Verdict};
use serde::Serialize;

/// What a check, a cell or a row came to, from best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    /// It ran, and has no checks.
    Done,
    /// Every check passed.
    Pass,
    /// Its health is bad, or it ended too soon.
    Inconclusive,
    /// The suite was interrupted before its turn.
    NotRun,
    /// A check failed.
    Fail,
    /// A part of it failed, or it did not run to a summary.
    Error,
}

impl Standing {
    pub(super) fn word(self) -> &'static str {
        ["done", "pass", "inconclusive", "not run", "fail", "error"][self as usize]
    }
}

impl From<Verdict> for Standing {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Pass => Self::Pass,
            Verdict::Inconclusive => Self::Inconclusive,
            Verdict::Fail => Self::Fail,
        }
    }
}

#[derive(Debug)]
pub(super) enum Ending {
    /// It left a summary.
    Ended(Box<Summary>),
    /// It left none, for this reason.
    Broken(String),
    /// The suite was interrupted before its turn.
    NotRun,
}

impl Ending {
    pub(super) fn summary(&self) -> Option<&Summary> {
        match self {
            Self::Ended(summary) => Some(summary),
            _ => None,
        }
    }

    /// The verdict and its reasons, if the run itself keeps its checks from deciding.
    pub(super) fn fault(&self) -> Option<(Standing, Vec<String>)> {
        Some(match self {
            Self::NotRun => (
                Standing::NotRun,
                vec!["not run: the suite was interrupted".into()],
            ),
            Self::Broken(reason) => (Standing::Error, vec![reason.clone()]),
            Self::Ended(run) if !run.health.failures.is_empty() => {
                (Standing::Error, run.health.failures.clone())
            }
            Self::Ended(run) if run.is_sound() => return None,
            Self::Ended(run) => {
                let cut = run.cut_short.then(|| "the run was cut short".to_owned());
                let reasons = cut.into_iter().chain(run.health.problems.iter().cloned());
                (Standing::Inconclusive, reasons.collect())
            }
        })
    }

    pub(super) fn standing(&self) -> Standing {
        match self.fault() {
            Some((standing, _)) => standing,
            None => self
                .summary()
                .and_then(|run| run.verdict)
                .map_or(Standing::Done, Standing::from),
        }
    }

    /// Why it did not pass, a line each.
    pub(super) fn findings(&self) -> Vec<String> {
        if let Some((_, reasons)) = self.fault() {
            return reasons;
        }
        let checks = self.summary().into_iter().flat_map(|run| &run.checks);
        checks
            .filter(|check| check.verdict != Verdict::Pass)
            .map(|check| format!("{}: {}", check.description, check.detail))
            .collect()
    }
}
