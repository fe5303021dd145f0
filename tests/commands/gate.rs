//! `compare` on suites and on many runs, and its regression gate.

use serde_json::Value;

use crate::bad_input::assert_refused;
use crate::support::Sandbox;

fn suite(sandbox: &Sandbox, out: &str, flags: &str) {
    sandbox.run(&format!(
        "suite {flags} --link sim --keep summary --out {out}"
    ));
}

/// The exit code, what was printed, and the gate's JSON.
fn gate(sandbox: &Sandbox, line: &str) -> (Option<i32>, String, Value) {
    let _ = std::fs::remove_dir_all(sandbox.path("c"));
    let output = sandbox.output(&format!("compare {line} --check --out c"));
    let printed = String::from_utf8(output.stdout).unwrap();
    (
        output.status.code(),
        printed,
        sandbox.json("c/comparison.json")["gate"].take(),
    )
}

fn change<'a>(gate: &'a Value, metric: &str) -> &'a Value {
    let mut changes = gate["cases"][0]["changes"].as_array().unwrap().iter();
    changes.find(|change| change["metric"] == metric).unwrap()
}

#[test]
fn a_longer_queue_fails_the_gate_unless_it_is_tolerated() {
    let sandbox = Sandbox::new();
    suite(
        &sandbox,
        "old",
        "rfc8868 --vary forward.delay=50ms --vary forward.loss=0% --vary forward.queue=300ms --repeat 5",
    );
    for (out, flags) in [
        ("new", "--set nada.xref=20ms"),
        ("far", "--controller slow=nada:xref=20ms --seed 6"),
        ("same", "--seed 6"),
    ] {
        let case = "rfc8868 --vary forward.delay=50ms --vary forward.loss=0% --vary forward.queue=300ms --repeat 5";
        suite(&sandbox, out, &format!("{case} {flags}"));
    }
    for (new, test) in [("new", "paired"), ("far", "welch")] {
        let (code, printed, json) = gate(&sandbox, &format!("old {new}"));
        let queuing = change(&json, "queuing_p50_ms");
        assert_eq!(
            (code, &queuing["finding"], &queuing["test"]),
            (Some(3), &"worse".into(), &test.into()),
            "{printed}"
        );
        assert!(
            sandbox
                .read("c/junit.xml")
                .contains("name=\"queuing_p50_ms\"><failure")
        );
        assert!(
            sandbox
                .read("c/summary.md")
                .contains("| queuing\\_p50\\_ms | worse |")
        );
    }
    let (_, _, json) = gate(&sandbox, "new old");
    assert_eq!(change(&json, "queuing_p50_ms")["finding"], "better");
    let (_, _, json) = gate(
        &sandbox,
        "old new --tolerance 0 --tolerance queuing_p50_ms=50",
    );
    assert_eq!(
        change(&json, "queuing_p50_ms")["finding"],
        "no_change_shown"
    );
    for line in [
        "old new --tolerance 1000%",
        "old same --tolerance 0",
        "old old --tolerance 0",
    ] {
        let (code, printed, _) = gate(&sandbox, line);
        assert_eq!(code, Some(0), "{line}: {printed}");
    }
    assert_refused(
        &sandbox,
        "compare old new --tolerance queue=1",
        "the key is not one of",
    );
    assert_refused(
        &sandbox,
        "compare old new --tolerance 5",
        "write 5% or KEY=5",
    );
    assert_refused(&sandbox, "compare old new same --check", "take two folders");
}

#[test]
fn what_cannot_be_compared_is_named_and_never_passes_by_default() {
    let sandbox = Sandbox::new();
    suite(
        &sandbox,
        "a",
        "default rfc8867-5.1 --duration 3s --repeat 2",
    );
    suite(
        &sandbox,
        "b",
        "default rfc8867-5.2 --duration 3s --repeat 2",
    );
    suite(&sandbox, "longer", "default --duration 4s --repeat 2");
    suite(&sandbox, "once", "default --duration 3s");
    let (code, printed, _) = gate(&sandbox, "a b");
    assert_eq!(code, Some(0), "{printed}");
    assert!(
        printed.contains("rfc8867-5.1 is only in the old suite"),
        "{printed}"
    );
    assert!(
        printed.contains("rfc8867-5.2 is only in the new suite"),
        "{printed}"
    );
    for (new, words) in [
        ("longer", "for 3 s, and the new one on sim for 4 s"),
        ("once", "too few seeds"),
    ] {
        let (code, printed, json) = gate(&sandbox, &format!("a {new}"));
        assert_eq!((code, &json["verdict"]), (Some(3), &"inconclusive".into()));
        assert!(printed.contains(words), "{printed}");
    }
    sandbox.output(
        "suite default --link sim --duration 3s --repeat 2 --controller exec:false --out broken",
    );
    let (code, printed, json) = gate(&sandbox, "a broken");
    assert_eq!(
        (code, &json["verdict"]),
        (Some(3), &"fail".into()),
        "{printed}"
    );
}

#[test]
fn a_new_suite_does_not_pass_by_stale_cells_lost_cells_or_wide_intervals() {
    let sandbox = Sandbox::new();
    let line = "default --duration 10s --repeat 2";
    suite(&sandbox, "old", &format!("{line} --controller nada"));
    suite(&sandbox, "reused", &format!("{line} --controller nada"));
    suite(
        &sandbox,
        "reused",
        &format!("{line} --controller fixed:rate=150kbit"),
    );
    let (code, printed, json) = gate(&sandbox, "old reused");
    assert_eq!(code, Some(3), "{printed}");
    assert!(change(&json, "video_kbps")["new"]["mean"].as_f64().unwrap() < 160.0);

    for out in ["two", "part"] {
        suite(
            &sandbox,
            out,
            "default rfc8867-5.1 --duration 2s --repeat 2",
        );
    }
    for seed in [1, 2] {
        std::fs::remove_dir_all(sandbox.path(&format!("part/default_seed{seed}"))).unwrap();
    }
    assert_eq!(gate(&sandbox, "two part").2["verdict"], "inconclusive");
    std::fs::remove_file(sandbox.path("part/suite.json")).unwrap();
    assert_eq!(gate(&sandbox, "two part").2["verdict"], "inconclusive");
    assert_refused(
        &sandbox,
        "compare two two --tolerance mos=1",
        "no run of either suite has a value",
    );
}

#[test]
fn any_number_of_runs_is_grouped_by_controller_but_other_experiments_are_not_pooled() {
    let sandbox = Sandbox::new();
    let kinds = [
        "--controller nada",
        "--controller mine=gcc",
        "--set nada.xref=20ms",
        "--set forward.loss=5%",
    ];
    let runs = (0..36).map(|run| {
        let flags = kinds[run % 4];
        sandbox.run(&format!(
            "run --link sim --duration 1s --keep summary --seed {run} {flags} --out r{run}"
        ));
        format!("r{run}")
    });
    sandbox.run(&format!(
        "compare {} --out c",
        Vec::from_iter(runs).join(" ")
    ));
    let json = sandbox.json("c/comparison.json");
    let row = |row: &Value| {
        format!(
            "{} {} {}",
            row["tags"]["case"], row["tags"]["controller"], row["seeds"]
        )
    };
    assert_eq!(
        Vec::from_iter(json["rows"].as_array().unwrap().iter().map(row)),
        [
            r#""default" "nada" 9"#,
            r#""default" "mine" 9"#,
            r#""default" "nada (2)" 9"#,
            r#""default (2)" "nada" 9"#
        ]
    );
    assert_eq!(json["runs"].as_array().unwrap().len(), 36);
}
