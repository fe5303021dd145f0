//! A row's label must be what ran, and another setting may have overridden it.

use std::collections::{BTreeMap, BTreeSet};

use rtpbed_common::settings::warn_once;
use rtpbed_common::{InputError, Origin};
use serde_json::Value as Json;

use super::plan::Cell;
use super::{CASE_TAG, CELL_TAG, CONTROLLER_TAG, SEED_TAG};
use crate::external::CONTROLLER_PREFIX;
use crate::scenario::UNDER_TEST;

/// Refuses labels that would be untrue. Each row is one of its cells, with its scenario as resolved.
pub fn check(rows: &[(&Cell, &Json)]) -> Result<(), InputError> {
    rows.iter()
        .try_for_each(|(cell, scenario)| check_controller(cell, scenario))?;
    let tags = rows.iter().flat_map(|(cell, _)| &cell.tags);
    let keys: BTreeSet<&str> = tags.map(|(key, _)| key.as_str()).collect();
    keys.into_iter()
        .filter(|key| ![CELL_TAG, CASE_TAG, CONTROLLER_TAG, SEED_TAG].contains(key))
        .try_for_each(|key| check_axis(key, rows))
}

fn check_controller(cell: &Cell, scenario: &Json) -> Result<(), InputError> {
    let Some(label) = cell.controller.as_deref() else {
        return Ok(());
    };
    let text = |value: &Json| value.as_str().unwrap_or_default().to_owned();
    let controller = |flow: &Json| match flow["programs"].as_str() {
        Some(file) => format!("{CONTROLLER_PREFIX}{file}"),
        None => text(&flow["controller"]),
    };
    let flows = scenario["flow"].as_array().into_iter().flatten();
    let (labelled, others): (Vec<_>, Vec<_>) = flows
        .filter(|flow| flow["kind"] == "video" && flow[UNDER_TEST] != false)
        .partition(|flow| controller(flow) == label);
    let case = cell.tag(CASE_TAG).unwrap_or_default();
    let cause = match (labelled.is_empty(), others.first()) {
        (false, None) => return Ok(()),
        (false, Some(flow)) => {
            warn_once(format!(
                "the flow `{}` runs `{}` and counts in the results of rows with another label; if it is a competitor, give it `{UNDER_TEST} = false`",
                text(&flow["name"]),
                controller(flow)
            ));
            return Ok(());
        }
        (true, Some(flow)) => format!(
            "no flow of {case} would run it, since another setting gives `{}` the controller `{}`",
            text(&flow["name"]),
            controller(flow)
        ),
        (true, None) => format!("{case} has no video flow under test"),
    };
    Err(InputError::at(
        Origin::Flag(format!("--controller {label}")),
        cause,
    ))
}

/// Sees that the values of `key` give different scenarios, where all else is equal.
fn check_axis(key: &str, rows: &[(&Cell, &Json)]) -> Result<(), InputError> {
    let mut sweeps: BTreeMap<Vec<_>, Vec<_>> = BTreeMap::new();
    for row in rows.iter().filter(|(cell, _)| cell.tag(key).is_some()) {
        let others = row
            .0
            .tags
            .iter()
            .filter(|(own, _)| own != key && own != CELL_TAG);
        sweeps.entry(others.collect()).or_default().push(row);
    }
    let (void, effective): (Vec<_>, Vec<_>) = sweeps
        .values()
        .partition(|rows| rows.len() > 1 && rows.iter().all(|row| row.1 == rows[0].1));
    if effective.is_empty() {
        let cause =
            "every value gives the same scenario: the key is overridden, or no flow uses it";
        return Err(InputError::at(Origin::Flag(format!("--vary {key}")), cause));
    }
    for rows in void {
        let case = rows[0].0.tag(CASE_TAG).unwrap_or_default();
        warn_once(format!(
            "--vary {key} has no effect on rows of {case}: every value gives the same scenario"
        ));
    }
    Ok(())
}
