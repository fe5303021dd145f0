//! Why a row's cells did not pass, with each reason once however many seeds share it.

use rtpbed_analysis::Verdict;
use rtpbed_analysis::results::{Outcome, Reading};

use crate::suite::cell::{CellResult, Row};
use crate::suite::{SEED_TAG, distinct, grouped};

/// Lists longer than this end with a count of the rest.
const MAX_LISTED: usize = 8;

fn list(items: &[&str]) -> String {
    let listed = items[..items.len().min(MAX_LISTED)].join(", ");
    match items.len().saturating_sub(MAX_LISTED) {
        0 => listed,
        rest => format!("{listed} and {rest} more"),
    }
}

pub(super) fn seed(cell: &CellResult) -> &str {
    cell.tag(SEED_TAG).unwrap_or(&cell.id)
}

fn in_seeds<'a>(row: Row<'_>, cells: impl Iterator<Item = &'a CellResult>) -> String {
    match Vec::from_iter(cells.map(seed)) {
        _ if row.0.len() == 1 => String::new(),
        seeds if seeds.len() == row.0.len() => " in every seed".into(),
        seeds => format!(
            " in seed{} {}",
            if seeds.len() == 1 { "" } else { "s" },
            list(&seeds)
        ),
    }
}

fn is_outside(check: &Outcome, reading: &Reading) -> bool {
    reading.value.is_none_or(|value| {
        check.min.is_some_and(|min| value < min) || check.max.is_some_and(|max| value > max)
    })
}

/// A sentence for each reason.
pub(super) fn of(row: Row<'_>) -> Vec<String> {
    let faults = row
        .0
        .iter()
        .filter_map(|cell| Some((cell, cell.ending.fault()?.1)));
    let faults =
        faults.flat_map(|(cell, reasons)| reasons.into_iter().map(move |reason| (cell, reason)));
    // Those that differ only in their numbers are one reason.
    let faults = grouped(faults, |(_, reason)| {
        reason.replace(|c: char| c.is_ascii_digit() || c == '.', "")
    });
    let fault = |same: &Vec<(&CellResult, String)>| {
        format!(
            "no results{}: {}",
            in_seeds(row, same.iter().map(|(cell, _)| *cell)),
            same[0].1
        )
    };
    let checks = row.sound().flat_map(|(cell, run)| {
        run.checks
            .iter()
            .enumerate()
            .map(move |(at, check)| (cell, at, check))
    });
    let checks = grouped(
        checks.filter(|(.., check)| check.verdict != Verdict::Pass),
        |(_, at, check)| (*at, check.verdict as u8),
    );
    let check = |same: &Vec<(&CellResult, usize, &Outcome)>| {
        let margin = |check: &Outcome| check.margin.unwrap_or(f64::NEG_INFINITY);
        let &(cell, _, worst) = same
            .iter()
            .min_by(|a, b| margin(a.2).total_cmp(&margin(b.2)))?;
        let outside = same.iter().flat_map(|(.., check)| {
            check
                .values
                .iter()
                .filter(|reading| is_outside(check, reading))
        });
        let subjects = distinct(outside.map(|reading| reading.of.as_str()));
        Some(format!(
            "“{}” {}{}{}, between {} and {} s. {}{}.",
            worst.description,
            if worst.verdict == Verdict::Fail {
                "fails"
            } else {
                "is inconclusive"
            },
            if subjects.len() > 1 {
                format!(" for {}", list(&subjects))
            } else {
                String::new()
            },
            in_seeds(row, same.iter().map(|(cell, ..)| *cell)),
            worst.from_s,
            worst.to_s,
            if same.len() > 1 {
                format!("Worst, in seed {}: ", seed(cell))
            } else {
                String::new()
            },
            worst.detail
        ))
    };
    faults
        .iter()
        .map(fault)
        .chain(checks.iter().filter_map(check))
        .collect()
}
