//! `analyze` and `compare` as a user runs them.

use std::fs;
use std::path::Path;
use std::process::Command;

/// Runs `rtpbed` in `folder`, and gives its exit code and standard output.
fn rtpbed(folder: &Path, line: &str) -> (i32, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rtpbed"));
    let output = command
        .args(line.split(' '))
        .current_dir(folder)
        .output()
        .unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
    )
}

#[test]
fn a_run_is_analysed_again_and_never_written_over() {
    let scratch = tempfile::tempdir().unwrap();
    let (run, path) = (
        |line| rtpbed(scratch.path(), line),
        |name| scratch.path().join(name),
    );
    assert_eq!(run("run --link sim --duration 6s --seed 1 --out a").0, 0);
    let stored = fs::read_to_string(path("a/summary.json")).unwrap();
    assert_eq!(run("analyze a --json"), (0, stored.clone()));
    assert_eq!(run("analyze a --from 2s").0, 0);
    for refused in [
        "analyze a --out a",
        "analyze a --from 9s",
        "analyze b",
        "compare a",
        "analyze",
    ] {
        assert_eq!(run(refused).0, 2, "{refused}");
    }
    assert_eq!(fs::read_to_string(path("a/summary.json")).unwrap(), stored);

    for name in ["a/summary.json", "a/report.html"] {
        fs::remove_file(path(name)).unwrap();
    }
    assert_eq!(run("analyze a").0, 0);
    assert_eq!(fs::read_to_string(path("a/summary.json")).unwrap(), stored);

    assert_eq!(
        run("analyze --sent a/flows/video/sent.log --out b --export svg,csv,logs").0,
        0
    );
    assert_eq!(
        fs::read(path("b/sent.log")).unwrap(),
        fs::read(path("a/flows/video/sent.log")).unwrap()
    );
    assert_eq!(run("compare a b --out c --export svg").0, 0);
    for written in [
        "b/series/send-rate.csv",
        "b/figures/send-rate.svg",
        "c/report.html",
        "c/figures/delay.svg",
    ] {
        assert!(path(written).exists(), "{written}");
    }
}
