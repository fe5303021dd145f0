//! The regression gate: whether a new suite is worse than an old one, beyond noise and tolerance.

mod matching;
mod output;
mod tolerance;

use rtpbed_common::InputError;
use serde::Serialize;

use super::cell::Row;
use super::columns::{Better, Column};
use super::statistics::{Difference, Estimate};
use super::{Results, Standing};
use matching::Pair;
pub use tolerance::Tolerance;

/// The probability that any interval of a comparison misses its true change.
const FAMILY_WISE_LEVEL: f64 = 0.01;

/// With fewer seeds, a family's intervals are so wide that even a collapse can lie within them.
const ENOUGH_SEEDS: usize = 5;
/// The level at which a change would count if it were the only one tested.
const SINGLE_LEVEL: f64 = 0.05;

/// What became of a metric.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Finding {
    /// Within its tolerance, or better within its noise.
    NoChangeShown,
    /// Better beyond both.
    Better,
    /// Beyond its noise, in a metric for which neither way is better.
    Changed,
    /// Worse beyond its tolerance, but within its noise.
    Unclear,
    /// It has fewer than two values on one side.
    TooFewSeeds,
    /// Every old seed has a value, and no new one has.
    Lost,
    /// Worse beyond both.
    Worse,
}

/// One metric of one case.
#[derive(Debug, Serialize)]
struct Change {
    metric: String,
    #[serde(skip)]
    column: Column,
    old: Option<Estimate>,
    new: Option<Estimate>,
    /// `paired` or `welch`.
    test: &'static str,
    #[serde(skip)]
    difference: Option<Difference>,
    /// It goes by the seeds that ran, since more would not help a metric that only some of them have.
    #[serde(skip)]
    has_few_seeds: bool,
    change: Option<f64>,
    interval: Option<[f64; 2]>,
    tolerance: f64,
    finding: Finding,
}

/// One case that both suites have.
#[derive(Debug, Serialize)]
struct Case {
    name: String,
    /// Why runs of the new suite failed, if a larger share of them did than of the old one's.
    failure: Option<String>,
    changes: Vec<Change>,
}

/// Two suites, compared case by case.
#[derive(Debug)]
pub struct Gate {
    cases: Vec<Case>,
    /// What was not compared, or is doubtful.
    notes: Vec<String>,
    /// Whether the new suite lacks cells, and so a whole case of the old one.
    is_incomplete: bool,
}

/// A column's values with their seeds, in order of seed.
fn sample(row: Row<'_>, column: usize) -> (Vec<Option<u64>>, Vec<f64>) {
    let mut values = Vec::from_iter(
        row.sound()
            .filter_map(|(cell, run)| Some((run.seed, cell.values[column]?))),
    );
    values.sort_by_key(|(seed, _)| *seed);
    values.into_iter().unzip()
}

impl Change {
    /// The change without its interval, which depends on how many there are.
    fn of(pair: &Pair<'_>, at: usize, column: &Column, tolerances: &[Tolerance]) -> Option<Self> {
        let ((old_seeds, before), (new_seeds, after)) =
            (sample(pair.old, at), sample(pair.new, at));
        let (old, new) = (Estimate::of(&before), Estimate::of(&after));
        old.or(new)?;
        let (test, difference) = match old_seeds == new_seeds {
            true => ("paired", Difference::paired(&before, &after)),
            false => ("welch", Difference::welch(&before, &after)),
        };
        let [old_runs, new_runs] = [pair.old, pair.new].map(|row| row.sound().count());
        let finding = match before.len() == old_runs && after.is_empty() && new_runs > 0 {
            // Chance alone parts five seeds from five in this way once in a thousand times at most.
            true if column.is_time_to_reach() && old_runs.min(new_runs) >= ENOUGH_SEEDS => {
                Finding::Worse
            }
            true => Finding::Lost,
            false => Finding::TooFewSeeds,
        };
        Some(Self {
            metric: column.key.clone(),
            column: column.clone(),
            old,
            new,
            test,
            difference,
            has_few_seeds: old_runs.min(new_runs) < ENOUGH_SEEDS,
            change: old.zip(new).map(|(old, new)| new.mean - old.mean),
            interval: None,
            tolerance: tolerance::allowed(tolerances, column, old.map_or(0.0, |old| old.mean)),
            finding,
        })
    }

    /// Whether it forbids a pass, though it does not show that the new suite is worse.
    fn is_undecided(&self) -> bool {
        let stands_alone = self
            .difference
            .map(|difference| difference.interval(SINGLE_LEVEL))
            .is_some_and(|[low, high]| low > 0.0 || high < 0.0);
        self.finding == Finding::Lost
            || self.finding == Finding::Unclear && self.has_few_seeds && stands_alone
    }

    fn judge(&mut self, alpha: f64) {
        let Some(difference) = self.difference else {
            return;
        };
        let [low, high] = *self.interval.insert(difference.interval(alpha));
        // Equal values summed in another order differ in their last bits, which is no change.
        let rounding = 1e-9 * self.old.map_or(0.0, |old| old.mean.abs());
        let is_large = difference.mean.abs() > self.tolerance + rounding;
        let is_certain = low > 0.0 || high < 0.0;
        let is_worse = self
            .column
            .better
            .map(|better| (better == Better::Lower) == (difference.mean > 0.0));
        self.finding = match (is_large, is_certain, is_worse) {
            (true, true, Some(true)) => Finding::Worse,
            (true, true, Some(false)) => Finding::Better,
            (true, true, None) => Finding::Changed,
            (true, false, Some(true)) => Finding::Unclear,
            _ => Finding::NoChangeShown,
        };
    }
}

impl Case {
    fn of(pair: &Pair<'_>, columns: &[Column], tolerances: &[Tolerance]) -> Self {
        let errors = |row: Row<'_>| {
            let faults = row.0.iter().filter_map(|cell| cell.ending.fault());
            Vec::from_iter(
                faults
                    .filter(|(standing, _)| *standing == Standing::Error)
                    .map(|(_, reasons)| reasons.join("; ")),
            )
        };
        let (before, mut after) = (errors(pair.old), errors(pair.new));
        let fails_more = after.len() * pair.old.0.len() > before.len() * pair.new.0.len();
        let changes = columns
            .iter()
            .enumerate()
            .filter_map(|(at, column)| Change::of(pair, at, column, tolerances));
        Self {
            name: pair.name.clone(),
            failure: after.pop().filter(|_| fails_more),
            changes: changes.collect(),
        }
    }

    fn standing(&self) -> Standing {
        if self.failure.is_some()
            || self
                .changes
                .iter()
                .any(|change| change.finding == Finding::Worse)
        {
            Standing::Fail
        } else if self
            .changes
            .iter()
            .all(|change| change.finding == Finding::TooFewSeeds)
            || self.changes.iter().any(Change::is_undecided)
        {
            Standing::Inconclusive
        } else {
            Standing::Pass
        }
    }
}

impl Gate {
    /// Compares two suites that were read with the same metrics.
    pub fn new(old: &Results, new: &Results, tolerances: &[Tolerance]) -> Result<Self, InputError> {
        tolerance::check(tolerances, &old.columns)?;
        let (pairs, mut notes) = matching::pairs(old, new);
        for (age, suite) in [("old", old), ("new", new)] {
            let unsound = suite
                .cells
                .iter()
                .filter(|cell| cell.sound().is_none())
                .count();
            notes.extend((unsound > 0).then(|| format!("{unsound} cells of the {age} suite failed, are absent, were cut short or are in bad health, and are left out")));
            notes.extend(
                (suite.missing > 0)
                    .then(|| format!("{} cells of the {age} suite have no folder", suite.missing)),
            );
        }
        let mut cases = Vec::from_iter(
            pairs
                .iter()
                .map(|pair| Case::of(pair, &old.columns, tolerances)),
        );
        // Bonferroni's correction holds however the metrics depend on one another, and gives intervals as well as tests.
        let tests = cases
            .iter()
            .flat_map(|case| &case.changes)
            .filter(|change| change.difference.is_some())
            .count();
        for change in cases.iter_mut().flat_map(|case| &mut case.changes) {
            change.judge(FAMILY_WISE_LEVEL / tests as f64);
        }
        let has_value = |key: &str| {
            cases
                .iter()
                .flat_map(|case| &case.changes)
                .any(|change| change.metric == key)
        };
        let asked = old
            .columns
            .iter()
            .filter(|column| column.is_extra() || tolerances.iter().any(|own| own.is_for(column)));
        if let Some(column) = asked
            .filter(|_| tests > 0)
            .find(|column| !has_value(&column.key))
        {
            return Err(InputError::new(format!(
                "{} was asked for, but no run of either suite has a value of it",
                column.key
            )));
        }
        let is_incomplete = new.missing > 0 && pairs.len() < old.rows().count();
        Ok(Self {
            cases,
            notes,
            is_incomplete,
        })
    }

    /// `Fail` if something is worse, and `Inconclusive` if no case matches or one cannot be decided.
    pub fn standing(&self) -> Standing {
        self.cases
            .iter()
            .map(Case::standing)
            .chain(self.is_incomplete.then_some(Standing::Inconclusive))
            .max()
            .unwrap_or(Standing::Inconclusive)
    }
}
