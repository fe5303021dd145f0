//! Runs and suites that earlier releases stored. They are never made anew: every later release must open them as they are.

use std::path::Path;
use std::process::Command;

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
            // The first release took Student's t from a table with three decimals.
            let precision = if place.ends_with(".ci95") { 1e-4 } else { 1e-9 };
            assert!(
                (old - new).abs() <= old.abs() * precision,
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
    for name in ["format-1", "format-1-call"] {
        let summary = sandbox.analyze(&format!("stored/{name}"));
        assert_keeps(
            &sandbox.json(&format!("stored/{name}/summary.json")),
            &summary,
            name,
        );
        std::fs::remove_dir_all(sandbox.path("analysis")).unwrap();
        sandbox.run(&format!("run stored/{name}.toml --link sim"));
    }
}

#[test]
fn a_search_of_format_1_is_collected_and_its_finding_runs() {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/format-1-search");
    let sandbox = Sandbox::new();
    std::os::unix::fs::symlink(stored, sandbox.path("old")).unwrap();
    sandbox.run("search --collect old --findings 1 --out new");
    assert_eq!(
        sandbox.json("new/search.json")["explored"],
        sandbox.json("old/search.json")["explored"]
    );
    assert!(sandbox.has_lines("new/worst.toml"));
    assert_eq!(
        sandbox
            .output("run old/worst.toml --link sim --seed 1 --check")
            .status
            .code(),
        Some(3)
    );
}

/// A sandbox with a copy of the stored suite as `old`, since collecting writes in a suite's folder.
fn with_stored_suite() -> Sandbox {
    let sandbox = Sandbox::new();
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/format-1-suite");
    let mut copy = Command::new("cp");
    copy.arg("-R").arg(stored).arg(sandbox.path("old"));
    assert!(copy.status().unwrap().success());
    sandbox
}

#[test]
fn a_suite_of_format_1_is_collected_with_the_results_that_it_was_stored_with() {
    let sandbox = with_stored_suite();
    let stored = sandbox.json("old/suite.json");
    std::fs::remove_file(sandbox.path("old/suite.json")).unwrap();
    sandbox.run("suite --collect old");
    assert_keeps(&stored, &sandbox.json("old/suite.json"), "suite");
    assert_eq!(sandbox.read("old/results.csv").lines().count(), 3);
}

#[test]
fn a_suite_of_format_1_is_the_baseline_of_a_comparison() {
    let sandbox = with_stored_suite();
    let suite = "suite default --link sim --duration 2s --repeat 2";
    sandbox.run(&format!("{suite} --out new"));
    sandbox.run("compare old new --out both");
    let comparison = sandbox.json("both/comparison.json");
    let stored = sandbox.json("old/suite.json");
    assert_keeps(
        &stored["rows"][0]["figures"],
        &comparison["rows"][0]["figures"],
        "figures",
    );
    let changes = &comparison["gate"]["cases"][0]["changes"];
    assert_eq!(changes[0]["test"], "paired", "{changes}");
}
