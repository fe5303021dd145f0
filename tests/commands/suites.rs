//! Suites, checks and the built-in scenarios.

use std::process::Command;

use nix::sys::signal::Signal;

use crate::bad_input::assert_refused;
use crate::support::{Sandbox, eventually};

const SMALL: &str = "suite default --link sim --duration 5s --controller nada,fixed --vary forward.loss=0%,5% --repeat 3";

#[test]
fn every_built_in_scenario_runs_as_printed() {
    let sandbox = Sandbox::new();
    let listing = sandbox.run("scenarios");
    let names: Vec<_> = listing
        .lines()
        .map_while(|line| line.split_whitespace().next())
        .collect();
    assert!(names.len() >= 19, "{listing}");
    for name in &names {
        sandbox.write(
            &format!("copy-{name}.toml"),
            sandbox.run(&format!("scenarios {name}")),
        );
    }
    let copies: Vec<_> = names
        .iter()
        .map(|name| format!("copy-{name}.toml"))
        .collect();
    sandbox.run(&format!(
        "suite {} --link sim --duration 2s --out s",
        copies.join(" ")
    ));
    assert_eq!(
        sandbox.json("s/suite.json")["rows"]
            .as_array()
            .unwrap()
            .len(),
        names.len()
    );
    let cells = |suite| {
        sandbox
            .run(&format!("suite {suite} --list"))
            .lines()
            .count()
    };
    assert_eq!(
        ["rfc8867", "rfc8867-ecn", "rfc8868", "rfc8869", "everyday"].map(cells),
        [18, 15, 4 * 5 * 3, 19, 7]
    );
}

#[test]
fn the_checks_of_case_5_1_pass_nada_and_fail_a_rate_that_does_not_adapt() {
    let sandbox = Sandbox::new();
    for (out, flags, code) in [
        ("a", "", 0),
        ("b", "--controller fixed --rate 1.5mbit", 3),
        ("c", "--controller fixed --rate 150kbit", 3),
    ] {
        let output = sandbox.output(&format!(
            "run rfc8867-5.1 --link sim --seed 1 --check --out {out} {flags}"
        ));
        assert_eq!(output.status.code(), Some(code), "{flags}");
        assert_eq!(
            sandbox
                .read(&format!("{out}/junit.xml"))
                .contains("<failure "),
            code == 3
        );
    }
}

#[test]
fn listed_commands_and_collect_give_the_index_of_a_local_suite() {
    let sandbox = Sandbox::new();
    sandbox.run(&format!("{SMALL} --out local"));
    let commands = sandbox.run(&format!("{SMALL} --out far --list"));
    for command in commands.lines().rev() {
        let mut shell = Command::new("sh");
        assert!(
            shell
                .args(["-c", command])
                .current_dir(sandbox.path(""))
                .output()
                .unwrap()
                .status
                .success()
        );
    }
    for file in ["run.json", "summary.json"] {
        let file = format!("far/default_5pct_fixed_seed1/{file}");
        let edited = format!("\u{feff}{}", sandbox.read(&file).replace('\n', "\r\n"));
        std::fs::write(sandbox.path(&file), edited).unwrap();
    }
    sandbox.run("suite --collect far");
    for file in ["index.html", "suite.json", "junit.xml"] {
        assert_eq!(
            sandbox.read(&format!("local/{file}")),
            sandbox.read(&format!("far/{file}"))
        );
    }

    let row = &sandbox.json("local/suite.json")["rows"][3];
    assert_eq!(
        row["tags"],
        serde_json::json!({"case": "default", "forward.loss": "5%", "controller": "fixed"})
    );
    let loss = |seed| {
        sandbox.json(&format!("local/default_5pct_fixed_seed{seed}/summary.json"))["flows"][0]["loss_ratio"].as_f64().unwrap()
    };
    let mean = (loss(1) + loss(2) + loss(3)) / 3.0 * 100.0;
    assert!((row["figures"]["loss_percent"]["mean"].as_f64().unwrap() - mean).abs() < 1e-9);

    std::fs::remove_dir_all(sandbox.path("far/default_5pct_fixed_seed2")).unwrap();
    assert_eq!(sandbox.output("suite --collect far").status.code(), Some(1));
    assert_eq!(sandbox.json("far/suite.json")["missing_cells"], 1);
}

#[test]
fn an_interrupted_suite_resumes_and_keeps_what_was_done() {
    let sandbox = Sandbox::new();
    let line = "suite default --link sim --duration 600s --repeat 6 --jobs 1 --out s";
    let suite = sandbox.spawn(line);
    eventually(|| sandbox.path("s/default_seed2/run.json").exists());
    suite.signal(Signal::SIGINT);
    suite.end();
    let first = sandbox.read("s/default_seed1/run.json");
    std::thread::sleep(std::time::Duration::from_secs(1));
    sandbox.run(line);
    assert_eq!(sandbox.read("s/default_seed1/run.json"), first);
    let results = sandbox.json("s/suite.json");
    assert_eq!(
        (
            &results["verdict"],
            &results["rows"][0]["figures"]["video_kbps"]["count"]
        ),
        (&"done".into(), &6.into())
    );
    assert_refused(
        &sandbox,
        &format!("{line} --set forward.delay=1ms --no-replace"),
        "results of other settings",
    );
}

#[test]
fn one_failed_cell_does_not_stop_the_rest() {
    let sandbox = Sandbox::new();
    // A link to nowhere, in place of the first cell's folder, cannot be written to.
    std::fs::create_dir(sandbox.path("s")).unwrap();
    std::os::unix::fs::symlink("missing/folder", sandbox.path("s/default_seed1")).unwrap();
    let output =
        sandbox.output("suite default --link sim --duration 1s --repeat 2 --jobs 1 --out s");
    assert_eq!(output.status.code(), Some(1));
    let cells = &sandbox.json("s/suite.json")["rows"][0]["cells"];
    assert_eq!(
        (&cells[0]["verdict"], &cells[1]["verdict"]),
        (&"error".into(), &"done".into())
    );
    assert!(
        cells[0]["findings"][0]
            .as_str()
            .unwrap()
            .contains("cannot make this folder")
    );
}

#[test]
fn a_suite_is_checked_whole_before_any_cell_runs() {
    let sandbox = Sandbox::new();
    sandbox.write("loop.toml", "extends = 'loop.toml'");
    sandbox.write("many.toml", "[[flow]]\ncount = 600\n[[flow]]\ncount = 600");
    sandbox.write(
        "check.toml",
        "[[flow]]\n[[check]]\nmetric = 'loss_ratio'\nflow = 'vidoe'\nmax = 1",
    );
    for (line, expected) in [
        ("suite --controller nada,nado", "`nado` is not one of"),
        ("suite --vary forward.delay=1ms,5", "`5` is not a time"),
        ("suite --repeat 1000", "at most 10000 cells"),
        ("suite default default", "twice"),
        ("suite default loop.toml", "loop.toml:1: extends: "),
        (
            "suite many.toml",
            "many.toml:4: count: a scenario has at most 1000 flows",
        ),
        (
            "suite check.toml",
            "check.toml:4: flow: no flow is called `vidoe`",
        ),
        ("suite default --duration 25h", "is outside"),
    ] {
        assert_refused(&sandbox, line, expected);
    }
}

#[test]
fn a_shortened_case_is_inconclusive_and_counts_only_the_flows_that_started() {
    let sandbox = Sandbox::new();
    sandbox.run("suite rfc8867-5.4 --link sim --duration 15s --out s");
    let summary = sandbox.json("s/rfc8867-5.4_seed1/summary.json");
    for check in summary["checks"].as_array().unwrap() {
        assert_eq!(check["verdict"], "inconclusive", "{check}");
        assert!(check["detail"].as_str().unwrap().contains("the run ends"));
    }
    assert_eq!(summary["phases"][0]["flows"].as_array().unwrap().len(), 2);
    assert!(summary["links"][0]["fairness"][0]["ratio"].is_null());
    let alone = &summary["flows"][0]["receive_rate_bps"]["mean"];
    let figures = &sandbox.json("s/suite.json")["rows"][0]["figures"];
    assert_eq!(figures["video_kbps"]["mean"], alone.as_f64().unwrap() / 1e3);
}

#[test]
fn steps_of_delay_and_loss_start_phases() {
    let sandbox = Sandbox::new();
    let path = "delay = '10ms, 10ms@2s, 40ms@4s'\nloss = '0%, 1%@8s'\n[[flow]]\nextra_delay = '0ms, 5ms@12s'";
    for (out, table) in [("a", "[forward]"), ("b", "[[hop]]\n[hop.forward]")] {
        sandbox.write("s.toml", format!("{table}\n{path}"));
        sandbox.run(&format!("run s.toml --link sim --duration 16s --out {out}"));
        let summary = sandbox.json(&format!("{out}/summary.json"));
        let phases = summary["phases"].as_array().unwrap();
        let starts: Vec<_> = phases.iter().map(|phase| &phase["from_s"]).collect();
        assert_eq!(
            starts,
            [0.0, 4.0, 8.0, 12.0]
                .map(serde_json::Value::from)
                .each_ref()
        );
        assert_eq!(phases[2]["cause"], "hop 1 forward loss goes to 1%");
    }
}
