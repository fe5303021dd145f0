//! Where what ran was not the built-in case that the evaluation describes, as after `--set`.

use rtpbed_common::record::{MANIFEST, Manifest};
use rtpbed_common::{InputError, Origin};
use rtpbed_sender::control::Controllers;
use serde_json::Value as Json;

use crate::scenario::{Draft, builtin};
use crate::suite::cell::Row;
use crate::suite::{distinct, grouped, read_json};

/// The built-in `case` with every key, and with the controllers that `ran` had as far as those are built in.
fn expected(case: &str, ran: &Manifest) -> Result<Json, InputError> {
    let (mut draft, controllers) = (Draft::open(case.as_ref())?, Controllers::default());
    let plain = draft.clone();
    let controller = ran
        .flows
        .iter()
        .find(|flow| flow.max_rate_bps.is_some() && !flow.competitor);
    if let Some(name) = controller.and_then(|flow| flow.controller.as_deref()) {
        for flow in draft.flows_under_test(|_| Ok(()))? {
            flow.set("controller", name, Origin::Flag("--controller".into()))?;
        }
    }
    Ok(draft
        .resolve(&controllers)
        .or_else(|_| plain.resolve(&controllers))?
        .resolved)
}

/// Adds each key under `path` whose value in `ran` is not the `expected` one.
fn compare(path: &str, ran: &Json, expected: &Json, changes: &mut Vec<String>) {
    let inner = |key: &str| {
        if path.is_empty() {
            key.to_owned()
        } else {
            format!("{path}.{key}")
        }
    };
    match ran {
        // Each controller has keys of its own, and its name is in the tables.
        _ if path.starts_with("flow.")
            && (path.ends_with(".controller")
                || expected.is_null() && path.matches('.').count() > 1) => {}
        Json::Object(keys) => keys
            .iter()
            .for_each(|(key, value)| compare(&inner(key), value, &expected[key], changes)),
        Json::Array(tables) if tables.iter().any(Json::is_object) => {
            if expected.as_array().map(Vec::len) != Some(tables.len()) {
                return changes.push(format!("{} of `{path}`", tables.len()));
            }
            for (place, table) in tables.iter().enumerate() {
                let name = table["name"]
                    .as_str()
                    .map_or((place + 1).to_string(), str::to_owned);
                compare(&inner(&name), table, &expected[place], changes);
            }
        }
        _ if ran != expected => changes.push(format!("{path} = {ran}")),
        _ => {}
    }
}

/// A sentence for each set of changes, with the cases that have it.
pub(super) fn notes(rows: &[Row<'_>]) -> Vec<String> {
    let changed = rows.iter().filter_map(|row| {
        let ran: Manifest = read_json(&row.first().folder.join(MANIFEST)).ok()?;
        let mut changes = Vec::new();
        builtin::text(row.case())?;
        compare(
            "",
            &ran.scenario,
            &expected(row.case(), &ran).ok()?,
            &mut changes,
        );
        (!changes.is_empty()).then(|| {
            (
                changes.join(", "),
                format!("{} with {}", row.case(), row.controller()),
            )
        })
    });
    let say = |alike: Vec<(String, String)>| {
        let cases = distinct(alike.iter().map(|(_, case)| case.as_str())).join(", ");
        format!(
            "Unlike what is described below, these had {}: {cases}",
            alike[0].0
        )
    };
    grouped(changed, |(changes, _)| changes.clone())
        .into_iter()
        .map(say)
        .collect()
}
