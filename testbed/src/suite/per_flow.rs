//! `results.csv`: a row for each flow of each cell.

use std::io;
use std::path::Path;

use rtpbed_analysis::results::FlowSummary;
use rtpbed_analysis::{Metric, Scalars, Summary};
use rtpbed_common::settings::Value;

use super::cell::CellResult;
use super::columns::{FULLEST_LINK, fullest_link};
use super::files::save_csv;
use super::results::Results;
use super::{CONTROLLER_TAG, SEED_TAG};

const FIXED: [&str; 11] = [
    CONTROLLER_TAG,
    SEED_TAG,
    "folder",
    "link",
    "verdict",
    "sound",
    "flow",
    "kind",
    "flow_controller",
    "under_test",
    FULLEST_LINK,
];

pub(super) fn write(results: &Results, path: &Path) -> io::Result<()> {
    let (metrics, mut keys) = (Metric::all(), results.tag_keys());
    keys.retain(|key| *key != CONTROLLER_TAG);
    // A key that was varied may have the name of a metric or of a fixed column.
    let is_taken =
        |key: &str| FIXED.contains(&key) || metrics.iter().any(|metric| metric.name() == key);
    let tags = keys.iter().map(|key| {
        if is_taken(key) {
            format!("tag.{key}")
        } else {
            (*key).to_owned()
        }
    });
    let names = FIXED.into_iter().chain(metrics.iter().map(Metric::name));
    let head = Vec::from_iter(tags.chain(names.map(str::to_owned)));
    let mut unread = None;
    let rows = results.cells.iter().flat_map(|cell| {
        let run = cell
            .metrics()
            .map_err(|error| unread = Some(error))
            .ok()
            .flatten();
        rows(cell, run.as_deref(), &keys, &metrics)
    });
    save_csv(path, [head].into_iter().chain(rows))?;
    unread.map_or(Ok(()), |error| Err(io::Error::other(error)))
}

fn text(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn rows(
    cell: &CellResult,
    run: Option<&Summary>,
    keys: &[&str],
    metrics: &[Metric],
) -> Vec<Vec<String>> {
    let link = run.map(Scalars::of_link);
    let row = |flow: Option<&FlowSummary>| {
        let fixed = [
            cell.controller(),
            run.and_then(|run| run.seed)
                .map_or_else(|| text(cell.tag(SEED_TAG)), |seed| seed.to_string()),
            cell.shown_folder.display().to_string(),
            text(cell.link.as_ref()),
            cell.standing().word().to_owned(),
            cell.sound().is_some().to_string(),
            text(flow.map(|flow| &flow.name)),
            text(flow.and_then(|flow| flow.kind).map(|kind| kind.show())),
            text(flow.and_then(|flow| flow.controller.as_ref())),
            flow.is_some_and(FlowSummary::is_under_test).to_string(),
            text(run.and_then(fullest_link).map(|share| 100.0 * share)),
        ];
        let own = flow.map(|flow| Scalars::of_flow(&flow.metrics));
        let value = |metric: &Metric| {
            text(
                if metric.is_of_flow() { &own } else { &link }
                    .as_ref()
                    .and_then(|all| all.get(metric)),
            )
        };
        let tags = keys.iter().map(|key| text(cell.tag(key)));
        Vec::from_iter(tags.chain(fixed).chain(metrics.iter().map(value)))
    };
    match run {
        Some(run) => run.whole.flows.iter().map(Some).map(row).collect(),
        // It still has a row, so that a script sees that it is missing.
        None => vec![row(None)],
    }
}
