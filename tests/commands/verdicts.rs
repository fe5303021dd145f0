//! A row's label is what ran, and the table, JUnit and the exit code agree.

use std::process::Stdio;

use nix::sys::signal::Signal;

use crate::bad_input::assert_refused;
use crate::support::{Sandbox, eventually};

const SHORT: &str = "--link sim --duration 2s";
const CHECK: &str = "[[check]]\nmetric = 'loss_ratio'\nflow = 'video'\nmax = 0";

/// The exit code, and all that the command printed.
fn outcome(sandbox: &Sandbox, line: &str) -> (i32, String) {
    let output = sandbox.output(line);
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), text)
}

#[test]
fn a_label_that_would_be_untrue_is_refused() {
    let sandbox = Sandbox::new();
    for (flags, expected) in [
        (
            "--controller nada,gcc --set flow.video.controller=scream",
            "--controller nada: no flow of rfc8867-5.1 would run it",
        ),
        (
            "--controller gcc --vary flow.1.controller=nada,scream",
            "--controller gcc: no flow",
        ),
        (
            "--vary flow.1.fps=10,20 --vary flow.video.fps=15,30",
            "--vary flow.1.fps: every value gives the same scenario",
        ),
    ] {
        assert_refused(
            &sandbox,
            &format!("suite rfc8867-5.1 {SHORT} {flags}"),
            expected,
        );
    }
}

#[test]
fn a_default_that_a_flow_overrides_is_no_axis() {
    let sandbox = Sandbox::new();
    sandbox.write("own.toml", "[[flow]]\nmax_rate = '300kbit'");
    let vary = format!("{SHORT} --vary defaults.video.max_rate=200kbit,2mbit --list");
    let (code, said) = outcome(&sandbox, &format!("suite own.toml {vary}"));
    assert!(
        code == 2 && said.contains("`video`, which sets that key itself"),
        "{said}"
    );
    let (code, said) = outcome(&sandbox, &format!("suite own.toml rfc8867-5.1 {vary}"));
    assert!(
        code == 0 && said.contains("no effect on rows of own"),
        "{said}"
    );
    assert!(!said.contains("rows of rfc8867-5.1"), "{said}");
}

#[test]
fn a_competitor_keeps_its_controller_and_stays_out_of_the_results() {
    let sandbox = Sandbox::new();
    let flows = "[[flow]]\n[[flow]]\nname = 'rival'\ncontroller = 'fixed'\ncount = 2\n";
    sandbox.write("plain.toml", flows);
    sandbox.write("marked.toml", format!("{flows}under_test = false"));
    let (_, said) = outcome(
        &sandbox,
        &format!("suite plain.toml {SHORT} --controller gcc --list"),
    );
    assert!(
        said.contains("`rival`; if that flow is a competitor, give it `under_test = false`"),
        "{said}"
    );
    for (case, flags) in [
        ("marked", ""),
        ("plain", "--set flow.rival.under_test=false"),
    ] {
        let (code, said) = outcome(
            &sandbox,
            &format!("suite {case}.toml {SHORT} --controller gcc {flags} --out {case}"),
        );
        assert!(code == 0 && !said.contains("WARN"), "{said}");
        let flows = &sandbox.json(&format!("{case}/{case}_gcc_seed1/run.json"))["flows"];
        assert_eq!(
            [0, 1, 2].map(|n| &flows[n]["controller"]),
            ["gcc", "fixed", "fixed"]
        );
        let flows = &sandbox.json(&format!("{case}/{case}_gcc_seed1/summary.json"))["flows"];
        assert_eq!(
            sandbox.json(&format!("{case}/suite.json"))["rows"][0]["figures"]["video_kbps"]["mean"],
            flows[0]["receive_rate_bps"]["mean"].as_f64().unwrap() / 1e3
        );
    }
}

#[test]
fn bad_health_without_checks_is_skipped_in_junit_with_the_reason() {
    let sandbox = Sandbox::new();
    sandbox.write("s.toml", "duration = '6s'\nforward.rate = '1mbit'\nbackward.loss = '100%'\n[[flow]]\nclock_offset = '5s'");
    let (code, said) = outcome(&sandbox, "suite s.toml --link sim --check --out s");
    assert!(code == 3 && said.contains("1 inconclusive"), "{said}");
    assert!(said.contains("no scenario has checks"), "{said}");
    let junit = sandbox.read("s/junit.xml");
    assert!(
        junit.contains("skipped=\"1\"") && junit.contains("<skipped message=\"video"),
        "{junit}"
    );
}

#[test]
fn a_run_that_fails_is_an_error_everywhere() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "s.toml",
        format!("[[flow]]\ncontroller = 'exec:sh my.sh'\n{CHECK}"),
    );
    sandbox.write(
        "my.sh",
        "read -r line; echo '{\"protocol\": 1, \"target_bps\": 500000}'",
    );
    for command in ["run", "suite"] {
        let (code, said) = outcome(
            &sandbox,
            &format!("{command} s.toml {SHORT} --out {command}"),
        );
        assert_eq!(code, 1, "{said}");
        let junit = sandbox.read(&format!("{command}/junit.xml"));
        assert!(
            junit.contains("errors=\"1\"") && junit.contains("has ended"),
            "{junit}"
        );
    }
    assert_eq!(sandbox.json("suite/suite.json")["verdict"], "error");
    let (code, said) = outcome(
        &sandbox,
        &format!("suite default {SHORT} --controller exec:./missing"),
    );
    assert!(
        code == 1 && said.contains("1 cell on sim: 1 error"),
        "{said}"
    );
}

#[test]
fn a_closed_output_does_not_hide_a_failed_check() {
    let sandbox = Sandbox::new();
    sandbox.write("s.toml", format!("forward.loss = '30%'\n[[flow]]\n{CHECK}"));
    for command in ["run", "suite"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = sandbox.command(&format!("{command} s.toml {SHORT} --seed 1 --check"));
        let status = command.stdout(writer).stderr(Stdio::null()).status();
        assert_eq!(status.unwrap().code(), Some(3));
    }
}

#[test]
fn cells_that_an_interrupt_left_unstarted_are_not_run_and_show_no_old_result() {
    let sandbox = Sandbox::new();
    let line = "suite default --link sim --repeat 3 --jobs 1 --out s --duration";
    sandbox.run(&format!("{line} 1s"));
    let suite = sandbox.spawn(&format!("{line} 24h"));
    eventually(|| {
        sandbox.path("s/replaced/default_seed1.1").exists()
            && sandbox.has_lines("s/default_seed1/run.json")
    });
    suite.signal(Signal::SIGINT);
    assert_eq!(suite.end().0, Some(1));
    let results = sandbox.json("s/suite.json");
    assert_eq!(
        results["notes"][0],
        "3 cells on sim: 1 inconclusive, 2 not run"
    );
    assert_eq!(results["rows"][0]["cells"][2]["verdict"], "not_run");
    let junit = sandbox.read("s/junit.xml");
    assert_eq!(
        (junit.matches("<skipped").count(), junit.contains("<error")),
        (3, false)
    );
    assert!(!sandbox.path("s/default_seed3").exists());
}

#[test]
fn files_of_one_name_are_distinct_cases() {
    let sandbox = Sandbox::new();
    for folder in ["p", "q"] {
        std::fs::create_dir(sandbox.path(folder)).unwrap();
        sandbox.write(&format!("{folder}/c.toml"), "[[flow]]");
    }
    sandbox.run(&format!("suite p/c.toml q/c.toml {SHORT} --out s"));
    let rows = &sandbox.json("s/suite.json")["rows"];
    assert_eq!([0, 1].map(|n| &rows[n]["tags"]["case"]), ["p/c", "q/c"]);
}
