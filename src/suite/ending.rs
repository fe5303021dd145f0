//! How a run ended. The table, JUnit and the exit code all take their verdict from here.

use super::{Standing, Summary};

#[derive(Debug)]
pub(crate) enum Ending {
    /// It left a summary.
    Ended(Summary),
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
            Self::Ended(run) if !run.failures.is_empty() => (Standing::Error, run.failures.clone()),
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
                .unwrap_or(Standing::Done),
        }
    }

    /// Why it did not pass, a line each.
    pub(super) fn findings(&self) -> Vec<String> {
        if let Some((_, reasons)) = self.fault() {
            return reasons;
        }
        let checks = self.summary().into_iter().flat_map(|run| &run.checks);
        checks
            .filter(|check| check.verdict != Standing::Pass)
            .map(|check| format!("{}: {}", check.description, check.detail))
            .collect()
    }
}
