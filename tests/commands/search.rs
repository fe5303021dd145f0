//! `rtpbed search`, as a user runs it.

use serde_json::Value;

use crate::support::{Sandbox, number};

/// A constant rate is easy to beat, and short networks are quick.
const EASY: &str = "search short.toml --controller slow=fixed --against nada --findings 2";

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write(
        "short.toml",
        "duration = '10s'\n[[flow]]\nname = 'video'\nsource = 'cbr'\n",
    );
    sandbox
}

/// `search.json` without what depends on the machine.
fn state(sandbox: &Sandbox, folder: &str) -> Value {
    let mut state = sandbox.json(&format!("{folder}/search.json"));
    state["explored_s"].take();
    state
}

#[test]
fn a_finding_is_a_scenario_whose_check_tells_the_two_controllers_apart() {
    let sandbox = sandbox();
    let output = sandbox.output(&format!(
        "{EASY} --evaluations 200 --seed 1 --out s --check"
    ));
    assert_eq!(output.status.code(), Some(3));
    let finding = &state(&sandbox, "s")["findings"][0];
    assert!(
        number(finding, "/regret") > 0.4 && number(finding, "/features") <= 1.0,
        "{finding}"
    );
    assert!(
        sandbox
            .read("s/report.html")
            .contains(finding["sentence"].as_str().unwrap())
    );
    // Its first lines give the two commands.
    let scenario = sandbox.read("s/worst.toml");
    let commands = scenario
        .lines()
        .filter_map(|line| line.strip_prefix("#   rtpbed run "));
    let codes = commands.map(|line| {
        sandbox
            .output(&format!("run s/{} --check", line.replace('\'', "")))
            .status
            .code()
    });
    assert_eq!(Vec::from_iter(codes), [Some(3), Some(0)]);
}

#[test]
fn the_commands_of_a_finding_hold_for_two_settings_of_one_controller_on_an_uplink_with_an_aqm() {
    let sandbox = Sandbox::new();
    sandbox.write("up.toml", "duration = '10s'\nbackward.aqm = 'codel'\n[[flow]]\ndirection = 'backward'\ncontroller = 'gcc'\n");
    sandbox.run("search up.toml --controller slow=nada:gamma_max=0 --against nada --evaluations 60 --findings 1 --seed 1 --out s");
    let scenario = sandbox.read("s/worst.toml");
    let commands = scenario
        .lines()
        .filter_map(|line| line.strip_prefix("#   rtpbed run "));
    let codes = commands.map(|line| {
        sandbox
            .output(&format!("run s/{} --check", line.replace('\'', "")))
            .status
            .code()
    });
    assert_eq!(Vec::from_iter(codes), [Some(3), Some(0)]);
    sandbox.run("run s/worst.toml --link sim --out r");
    let run = sandbox.json("r/run.json");
    assert_eq!(run["flows"][0]["controller"], "nada");
    assert_eq!(
        number(&run, "/links/1/capacity/0/bps"),
        number(&state(&sandbox, "s"), "/findings/0/network/rate_bps")
    );
}

#[test]
fn a_search_repeats_on_any_number_of_cores_and_when_it_is_resumed() {
    let sandbox = sandbox();
    for flags in [
        "250 --jobs 1 --out one",
        "250 --jobs 3 --out three",
        "100 --out twice",
        "250 --out twice",
    ] {
        sandbox.run(&format!("{EASY} --seed 2 --evaluations {flags}"));
    }
    let one = state(&sandbox, "one");
    assert!(one["findings"][0].is_object());
    for other in ["three", "twice"] {
        assert!(state(&sandbox, other) == one, "{other}");
        assert_eq!(
            sandbox.read(&format!("{other}/worst.toml")),
            sandbox.read("one/worst.toml")
        );
    }
}

#[test]
fn ctrl_c_keeps_what_was_explored() {
    let sandbox = sandbox();
    let mut search = sandbox.spawn(&format!("{EASY} --budget 1000s --out s"));
    search.wait_for("searching with seed");
    // It is first saved once it has explored something.
    while !sandbox.has_lines("s/search.json") {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    search.interrupt();
    let state = state(&sandbox, "s");
    assert!(state["cut_short"] == true && number(&state, "/explored") > 0.0);
    assert!(sandbox.has_lines("s/report.html"));
}

#[test]
fn searches_with_different_seeds_are_collected() {
    let sandbox = sandbox();
    for (seed, out) in [(1, "parts/a"), (2, "parts/b"), (2, "again")] {
        sandbox.run(&format!(
            "{EASY} --evaluations 60 --seed {seed} --out {out}"
        ));
    }
    sandbox.run("search --collect parts --findings 2 --out all");
    let all = state(&sandbox, "all");
    assert_eq!(all["seeds"], serde_json::json!([1, 2]));
    assert_eq!(
        number(&all, "/explored"),
        2.0 * number(&state(&sandbox, "again"), "/explored")
    );
    assert!(sandbox.has_lines("all/worst.toml"));
    let output = sandbox.output("search --collect parts again --out twice");
    assert!(String::from_utf8_lossy(&output.stderr).contains("has the seed 2 too"));
}

#[test]
fn a_controller_against_itself_on_other_seeds_yields_no_finding() {
    let sandbox = Sandbox::new();
    sandbox.run("search --controller gcc --against gcc --evaluations 400 --seed 1 --out s --check");
    let state = state(&sandbox, "s");
    // Luck alone makes some network look bad on one seed.
    let elites = state["archive"].as_array().unwrap();
    assert!(elites.iter().any(|elite| number(elite, "/regret") > 0.1));
    assert!(state["findings"] == serde_json::json!([]) && !sandbox.path("s/worst.toml").exists());
}

#[test]
fn a_plug_in_that_crashes_on_loss_is_a_finding() {
    let sandbox = sandbox();
    let answer = r#"echo '{"protocol": 1, "target_bps": 150000}'"#;
    sandbox.write(
        "p.sh",
        format!(
            "while read -r line; do case $line in *'\"lost\"'*) exit 7;; esac; {answer}; done\n"
        ),
    );
    let mut search = sandbox.command(
        "search short.toml --against fixed --evaluations 60 --findings 1 --seed 1 --out s",
    );
    assert!(
        search
            .args(["--controller", "exec:sh p.sh"])
            .output()
            .unwrap()
            .status
            .success()
    );
    let finding = &state(&sandbox, "s")["findings"][0];
    assert!(
        finding["symptom"] == "failure" && finding["features"] == 1,
        "{finding}"
    );
    assert!(
        finding["results"][0]["failure"]
            .as_str()
            .unwrap()
            .contains("has ended"),
        "{finding}"
    );
}

#[test]
fn a_finding_is_confirmed_on_real_sockets_only_if_the_replay_shows_it() {
    let sandbox = sandbox();
    sandbox.write("short.toml", "duration = '3s'\n[[flow]]\nsource = 'cbr'\n");
    let flags = "--against fast=fixed:rate=1mbit --bound features=0 --bound rate=2mbit..3mbit --evaluations 30 --seed 1";
    sandbox.run(&format!(
        "search short.toml --controller fixed:rate=200kbit {flags} --confirm --link relay --out s"
    ));
    let finding = &state(&sandbox, "s")["findings"][0];
    let verdicts = ["controller", "reference"].map(|role| {
        sandbox.json(&format!("s/confirm/worst-{role}/summary.json"))["checks"][0]["verdict"]
            .clone()
    });
    // A busy machine makes a real run inconclusive, which must confirm nothing.
    assert!(
        verdicts[0] != "pass" && verdicts[1] != "fail",
        "{verdicts:?}"
    );
    assert_eq!(
        finding["confirmation"]["holds"],
        verdicts == ["fail", "pass"]
    );
}

#[test]
fn bad_input_is_named_before_anything_is_written() {
    let sandbox = sandbox();
    sandbox.write("fixed.toml", "forward.queue = '50ms'\n[[flow]]\n");
    for (flags, expected) in [
        ("--controller nadda", "nada"),
        ("--controller chromium", "`chromium` cannot run in a search"),
        ("--controller nada --against gcc,nope", "nope"),
        ("--controller nada --objective goodput", "throughput"),
        ("--controller nada --bound jiter=1ms..2ms", "`jitter`"),
        (
            "--controller nada --bound rate=2mbit..1mbit",
            "minimum is above its maximum",
        ),
        ("--controller nada --bound rate=off", "rate_step=off"),
        (
            "fixed.toml --controller nada --bound queue=1s",
            "the scenario sets it",
        ),
        (
            "short.toml --controller nada --objective fairness",
            "two flows under test",
        ),
        ("--collect .", "search.json"),
    ] {
        let output = sandbox.output(&format!("search {flags} --out s"));
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(2) && error.contains(expected),
            "{flags}: {error}"
        );
        assert!(!sandbox.path("s").exists(), "{flags}");
    }
    sandbox.run(&format!("{EASY} --evaluations 20 --out s"));
    let output = sandbox.output(&format!(
        "{EASY} --evaluations 40 --objective delay --out s"
    ));
    assert!(String::from_utf8_lossy(&output.stderr).contains("--objective has changed"));
}
