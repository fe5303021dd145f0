//! Runs whose files were damaged afterwards, or saved again.

use std::fs;
use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::{Sandbox, eventually};

/// A run that writes every kind of file.
const SCENARIO: &str = "
duration = '4s'
forward = { rate = '2mbit, 0@3.8s', delay = '20ms', loss = '3%', aqm = 'codel', ecn = true }
[[flow]]
name = 'video'
source = 'h264'
resolution = '180p'
nack = true
ecn = 'classic'
clock_offset = '1s'
pcap = true
[[flow]]
name = 'audio'
kind = 'audio'
[[flow]]
name = 'tcp'
kind = 'tcp'
";

fn stored_run() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("s.toml", SCENARIO);
    sandbox.run("run s.toml --link sim --seed 1 --out run");
    sandbox
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

/// The summary, or the error. A `--deadline` keeps `analyze` from writing a report that is missing.
fn analyze(sandbox: &Sandbox) -> Result<Value, String> {
    let output = sandbox.output("analyze run --json --deadline 500ms");
    match output.status.code() {
        Some(0) => Ok(serde_json::from_slice(&output.stdout).unwrap()),
        code => {
            assert_eq!(code, Some(2));
            Err(String::from_utf8(output.stderr).unwrap())
        }
    }
}

#[test]
fn damage_to_any_file_is_named_or_changes_no_figure() {
    let sandbox = stored_run();
    let whole = analyze(&sandbox).unwrap();
    assert_eq!(whole["health"]["ok"], true, "{}", whole["health"]);
    let paths = files(&sandbox.path("run"));
    assert!(paths.len() >= 30, "{paths:?}");
    for path in paths {
        let (content, name) = (
            fs::read(&path).unwrap(),
            path.file_name().unwrap().to_str().unwrap(),
        );
        let half = &content[..content.len() / 2];
        let whole_lines = half
            .iter()
            .rposition(|byte| *byte == b'\n')
            .map_or(0, |at| at + 1);
        for left in [
            None,
            Some(&[][..]),
            Some(half),
            Some(&half[..whole_lines]),
            Some(&content[..content.len() - 3]),
        ] {
            match left {
                Some(left) => fs::write(&path, left).unwrap(),
                None => fs::remove_file(&path).unwrap(),
            }
            let case = format!("{} with {:?} bytes", path.display(), left.map(<[u8]>::len));
            match analyze(&sandbox) {
                Ok(summary) if summary["health"]["ok"] == true => {
                    assert!(summary == whole, "{case}")
                }
                Ok(summary) => {
                    let problems = summary["health"]["problems"].to_string();
                    assert!(problems.contains(name), "{case}: {problems}");
                }
                Err(error) => assert!(error.contains(name), "{case}: {error}"),
            }
            fs::write(&path, &content).unwrap();
        }
    }
}

#[test]
fn quality_refuses_a_shortened_log() {
    let sandbox = stored_run();
    let log = sandbox.read("run/flows/video/received.log");
    let half: String = log
        .split_inclusive('\n')
        .take(log.lines().count() / 2)
        .collect();
    sandbox.write("run/flows/video/received.log", half);
    let output = sandbox.output("quality run");
    let error = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(2), "{error}");
    assert!(
        error.contains("received.log") && error.contains("were written"),
        "{error}"
    );
}

#[test]
fn tables_that_a_spreadsheet_saved_again_are_whole() {
    let sandbox = stored_run();
    let whole = analyze(&sandbox).unwrap();
    for path in files(&sandbox.path("run")) {
        if path
            .extension()
            .is_some_and(|end| end == "csv" || end == "log")
        {
            let text = fs::read_to_string(&path).unwrap();
            let saved = format!("\u{feff}{}", text.trim_end().replace('\n', "\r\n"));
            fs::write(&path, saved).unwrap();
        }
    }
    let again = analyze(&sandbox).unwrap();
    for key in ["health", "flows", "links"] {
        assert!(
            again[key] == whole[key],
            "{key}: {}",
            again["health"]["problems"]
        );
    }
}

/// Makes `run` a folder of the first release, which counted neither rows nor packets by flow.
fn forget_counts(sandbox: &Sandbox) {
    for path in files(&sandbox.path("run")) {
        if ["sender.json", "receiver.json", "link.json"]
            .iter()
            .any(|name| path.ends_with(name))
        {
            let mut status: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
            status.as_object_mut().unwrap().remove("files").unwrap();
            fs::write(&path, status.to_string()).unwrap();
        }
    }
    fs::remove_file(sandbox.path("run/link_flows.csv")).unwrap();
}

#[test]
fn without_counts_the_links_totals_still_show_a_shortened_log() {
    let sandbox = Sandbox::new();
    sandbox.run("run --link sim --seed 1 --duration 10s --set forward.loss=2% --out run");
    forget_counts(&sandbox);
    assert_eq!(analyze(&sandbox).unwrap()["health"]["ok"], true);
    let log = sandbox.read("run/flows/video/received.log");
    sandbox.write(
        "run/flows/video/received.log",
        String::from_iter(log.split_inclusive('\n').take(100)),
    );
    let problems = analyze(&sandbox).unwrap()["health"]["problems"].to_string();
    assert!(
        problems.contains("the links dropped or still held only"),
        "{problems}"
    );
}

#[test]
fn one_packet_that_the_link_did_not_drop_makes_health_bad() {
    let sandbox = Sandbox::new();
    sandbox.run("run --link sim --seed 1 --duration 10s --set forward.loss=2% --out run");
    // The count of rows stays right, so only the link's account can show it.
    let log = sandbox.read("run/flows/video/received.log");
    let mut lines = Vec::from_iter(log.split_inclusive('\n'));
    lines[50] = lines[49];
    sandbox.write("run/flows/video/received.log", lines.concat());
    let problems = analyze(&sandbox).unwrap()["health"]["problems"].to_string();
    assert!(
        problems.contains("video: its packets do not add up"),
        "{problems}"
    );
}

#[test]
fn a_simulation_that_is_killed_has_bad_health() {
    let sandbox = Sandbox::new();
    let run = sandbox.spawn("run --link sim --duration 86400s --out run");
    eventually(|| sandbox.has_lines("run/flows/video/received.log"));
    run.signal(Signal::SIGKILL);
    assert_eq!(run.end().0, None);
    let problems = analyze(&sandbox).unwrap()["health"]["problems"].to_string();
    assert!(problems.contains("did not finish"), "{problems}");
}
