//! Runs that earlier releases stored. They are never made anew: every later release must open them as they are.

use std::path::Path;

use serde_json::Value;

use crate::support::Sandbox;

/// Sees that `new` has every key of `old`, with the same value.
fn assert_keeps(old: &Value, new: &Value, place: &str) {
    match old {
        Value::Object(keys) => keys.iter().for_each(|(key, old)| {
            let place = format!("{place}.{key}");
            assert_keeps(old, new.get(key).expect(&place), &place);
        }),
        Value::Array(items) => {
            assert_eq!(new.as_array().map(Vec::len), Some(items.len()), "{place}");
            (0..items.len())
                .for_each(|at| assert_keeps(&old[at], &new[at], &format!("{place}[{at}]")));
        }
        Value::Number(number) => {
            let (old, new) = (number.as_f64().unwrap(), new.as_f64().expect(place));
            assert!(
                (old - new).abs() <= old.abs() * 1e-9,
                "{place}: {old} has become {new}"
            );
        }
        _ => assert_eq!(old, new, "{place}"),
    }
}

#[test]
fn a_run_of_format_1_gives_the_summary_that_it_was_stored_with() {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored");
    let sandbox = Sandbox::new();
    std::os::unix::fs::symlink(stored, sandbox.path("stored")).unwrap();
    let summary = sandbox.analyze("stored/format-1");
    assert_keeps(
        &sandbox.json("stored/format-1/summary.json"),
        &summary,
        "summary",
    );
    sandbox.run("run stored/format-1.toml --link sim");
}
