//! `analyze` and `compare` as a user runs them.

use std::fs;

use crate::support::Sandbox;

#[test]
fn a_run_is_analysed_again_and_never_written_over() {
    let sandbox = Sandbox::new();
    sandbox.run("run --link sim --duration 6s --seed 1 --out a");
    let stored = sandbox.read("a/summary.json");
    assert_eq!(sandbox.run("analyze a --json"), stored);
    sandbox.run("analyze a --from 2s");
    for refused in [
        "analyze a --out a",
        "analyze a --from 9s",
        "analyze b",
        "compare a",
        "analyze",
    ] {
        assert_eq!(sandbox.output(refused).status.code(), Some(2), "{refused}");
    }
    assert_eq!(sandbox.read("a/summary.json"), stored);

    for name in ["a/summary.json", "a/report.html"] {
        fs::remove_file(sandbox.path(name)).unwrap();
    }
    sandbox.run("analyze a");
    assert_eq!(sandbox.read("a/summary.json"), stored);

    sandbox.run("analyze --sent a/flows/video/sent.log --out b --export svg,csv,logs");
    assert_eq!(
        sandbox.read("b/sent.log"),
        sandbox.read("a/flows/video/sent.log")
    );
    sandbox.run("compare a b --out c --export svg");
    for written in [
        "b/series/send-rate.csv",
        "b/figures/send-rate.svg",
        "c/report.html",
        "c/figures/delay.svg",
    ] {
        assert!(sandbox.path(written).exists(), "{written}");
    }
}
