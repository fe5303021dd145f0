//! The cases of RFC 8867: that they are fair to flows, that they can fail, and what each controller makes of them.

use std::fmt::Write;
use std::path::Path;

use serde_json::Value;

use crate::support::Sandbox;

fn rows(sandbox: &Sandbox, arguments: &str) -> Vec<Value> {
    let suite: Value =
        serde_json::from_str(&sandbox.run(&format!("suite {arguments} --link sim --json")))
            .unwrap();
    suite["rows"].as_array().unwrap().clone()
}

/// The times and sizes of a flow's frames, from the start of the run.
fn frames(sandbox: &Sandbox, run: &str, flow: &str) -> Vec<(f64, f64)> {
    let start = sandbox.json(&format!("{run}/run.json"))["start_s"]
        .as_f64()
        .unwrap();
    let table = sandbox.read(&format!("{run}/flows/{flow}/sent_frames.csv"));
    let frame = |row: &str| {
        let cells = Vec::from_iter(row.split(','));
        (
            cells[0].parse::<f64>().unwrap() - start,
            cells[3].parse().unwrap(),
        )
    };
    table.lines().skip(1).map(frame).collect()
}

#[test]
fn neither_of_two_identical_flows_always_wins() {
    let sandbox = Sandbox::new();
    rows(&sandbox, "rfc8867-5.2 --repeat 20 --out s");
    let first_wins = |seed: &u32| {
        let summary = sandbox.json(&format!("s/rfc8867-5.2_seed{seed}/summary.json"));
        let rate = |at: usize| {
            summary["flows"][at]["receive_rate_bps"]["mean"]
                .as_f64()
                .unwrap()
        };
        rate(0) > rate(2)
    };
    let wins = (1..=20).filter(first_wins).count();
    assert!((4..=16).contains(&wins), "{wins}");
}

#[test]
fn phases_come_from_the_seed_also_after_a_pause_and_can_be_turned_off() {
    let sandbox = Sandbox::new();
    sandbox.write("s.toml", "duration = '2s'\n[[flow]]\nsource = 'cbr'\ncount = 2\npause = '0.5s-1s'\n[[flow]]\nkind = 'audio'");
    let onsets = |flags: &str, run: &str| {
        sandbox.run(&format!("run s.toml --link sim {flags} --out {run}"));
        let start = sandbox.json(&format!("{run}/run.json"))["start_s"]
            .as_f64()
            .unwrap();
        let [first, second] = ["video-1", "video-2"].map(|flow| frames(&sandbox, run, flow));
        let resumed = first.iter().find(|frame| frame.0 > 0.9).unwrap().0 - 1.0;
        assert!((resumed - first[0].0).abs() < 1e-5);
        [
            first[0].0,
            second[0].0,
            sandbox.log(&format!("{run}/flows/audio/sent.log"))[0].time - start,
        ]
    };
    let (one, two) = (onsets("--seed 1", "a"), onsets("--seed 2", "b"));
    for (at, period) in [1.0 / 30.0, 1.0 / 30.0, 0.02].into_iter().enumerate() {
        assert!(
            one[at] != two[at] && one[at] < period && two[at] < period,
            "{one:?} {two:?}"
        );
    }
    assert_ne!(one[0], one[1]);
    let off = "--set defaults.video.random_phase=false --set defaults.audio.random_phase=false";
    assert_eq!(onsets(off, "c"), [0.0; 3]);
}

#[test]
fn the_cases_source_varies_by_five_percent_over_a_second() {
    let sandbox = Sandbox::new();
    sandbox.run("run rfc8867-5.5 --link sim --seed 1 --controller fixed --rate 500kbit --out run");
    let frames = frames(&sandbox, "run", "video1");
    let error = |second: &[(f64, f64)]| {
        (second.iter().map(|frame| frame.1).sum::<f64>() * 8.0 / 500e3 - 1.0).abs()
    };
    let mut errors = Vec::from_iter(frames.chunks_exact(30).map(error));
    errors.sort_by(f64::total_cmp);
    let p95 = errors[errors.len() * 95 / 100];
    assert!((0.04..=0.055).contains(&p95), "{p95}");
}

#[test]
fn a_new_target_shows_in_the_frames_after_the_lag() {
    let sandbox = Sandbox::new();
    sandbox.run("run --link sim --seed 1 --duration 5s --source cbr --set flow.video.rate_lag=100ms --out run");
    let start = sandbox.json("run/run.json")["start_s"].as_f64().unwrap();
    let table = sandbox.read("run/flows/video/controller.csv");
    let cells = |row: &str| {
        Vec::from_iter(
            row.split(',')
                .take(2)
                .map(|cell| cell.parse::<f64>().unwrap()),
        )
    };
    let targets = Vec::from_iter(table.lines().skip(1).map(cells));
    assert!(targets.last().unwrap()[1] > 2.0 * targets[0][1]);
    for (time, bytes) in frames(&sandbox, "run", "video") {
        let in_force = targets
            .iter()
            .rfind(|row| row[0] - start <= time - 0.1)
            .unwrap_or(&targets[0]);
        // Fragments have two bytes of their own.
        assert!(
            (bytes - in_force[1] / 240.0).abs() < 10.0,
            "{bytes} B at {time} s for {in_force:?}"
        );
    }
}

#[test]
fn a_fixed_rate_fails_every_case_at_its_minimum_or_its_maximum() {
    let rows = rows(
        &Sandbox::new(),
        "rfc8867 --controller fixed --vary defaults.video.rate=150kbit,1.5mbit",
    );
    for pair in rows.chunks(2) {
        let case = pair[0]["tags"]["case"].as_str().unwrap();
        // Against long TCP the RFC accepts anything from the minimum rate up.
        let fails = pair.iter().any(|row| row["verdict"] == "fail");
        assert!(fails || case.starts_with("rfc8867-5.6"), "{case}");
    }
}

/// Set `RTPBED_UPDATE_EXPECTED` to write the table anew after a change that is meant, and review its diff.
#[test]
fn every_controller_does_on_every_case_what_it_did_before() {
    let rows = rows(
        &Sandbox::new(),
        "rfc8867 --controller nada,gcc,googcc,scream,tfrc,vtfrc,paqm,fixed",
    );
    let mut table = String::from(
        "case controller verdict kbit/s utilization_% queuing_p95_ms loss_% ramp_up_s\n",
    );
    for row in rows {
        let [case, controller] =
            ["case", "controller"].map(|key| row["tags"][key].as_str().unwrap());
        write!(
            table,
            "{case} {controller} {}",
            row["verdict"].as_str().unwrap()
        )
        .unwrap();
        for (key, decimals) in [
            ("video_kbps", 0),
            ("link_use_percent", 1),
            ("queuing_p95_ms", 0),
            ("loss_percent", 2),
            ("ramp_up_s", 1),
        ] {
            match row["figures"][key]["mean"].as_f64() {
                Some(value) => write!(table, " {value:.decimals$}").unwrap(),
                None => table += " -",
            }
        }
        table.push('\n');
    }
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/expected/rfc8867.txt");
    if std::env::var_os("RTPBED_UPDATE_EXPECTED").is_some() {
        std::fs::write(&path, &table).unwrap();
    }
    let expected = std::fs::read_to_string(path).unwrap();
    let changed = Vec::from_iter(
        expected
            .lines()
            .zip(table.lines())
            .filter(|(old, new)| old != new),
    );
    assert!(table == expected, "{changed:#?}");
}
