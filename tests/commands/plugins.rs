//! Controllers that are other programs.

use std::process::{Command, Output};

use serde_json::{Value, json};

use crate::support::{Sandbox, fields, have};

fn run(sandbox: &Sandbox, command: &str, flags: &str) -> Output {
    let mut run = sandbox.command(&format!("run --seed 1 {flags}"));
    run.args(["--controller", &format!("exec:{command}")])
        .output()
        .unwrap()
}

#[test]
fn the_python_example_follows_the_capacity_and_repeats_in_lockstep() {
    if !have("python3") {
        return;
    }
    let sandbox = Sandbox::new();
    sandbox.write("aimd.py", include_str!("../../examples/aimd.py"));
    for out in ["a", "b"] {
        let flags =
            format!("--link sim --source cbr --set flow.video.exec.timeout=60s --out {out}");
        assert!(run(&sandbox, "python3 aimd.py", &flags).status.success());
    }
    assert!(
        fields(&sandbox.log("a/flows/video/sent.log"))
            == fields(&sandbox.log("b/flows/video/sent.log"))
    );
    let summary = sandbox.json("a/summary.json");
    let (used, lost) = (
        &summary["links"][0]["carried_ratio"],
        &summary["flows"][0]["loss_ratio"],
    );
    assert!(
        used.as_f64().unwrap() > 0.65 && lost.as_f64().unwrap() < 0.03,
        "{used} {lost}"
    );
    assert!(
        sandbox
            .read("a/flows/video/controller.csv")
            .lines()
            .next()
            .unwrap()
            .ends_with(",queuing_ms")
    );
}

/// A plug-in that answers well three times, and then does `then`.
fn script(then: &str) -> String {
    format!(
        "for n in 1 2 3; do read -r line; echo '{{\"protocol\": 1, \"target_bps\": 500000}}'; done\nread -r line\n{then}\n"
    )
}

#[test]
fn a_plug_in_that_fails_ends_the_run_with_the_cause_and_whole_logs() {
    for (then, expected) in [
        ("exit 3", "has ended"),
        ("sleep 100", "has not answered in 3s"),
        (
            "echo '{\"target_bps\": NaN}'; cat >/dev/null",
            "`target_bps` is NaN, which JSON does not have",
        ),
        (
            "echo '{\"target_bps\": -1}'; cat >/dev/null",
            "target_bps is negative",
        ),
    ] {
        for link in ["sim", "relay"] {
            let sandbox = Sandbox::new();
            sandbox.write("plugin.sh", script(then));
            let flags = format!(
                "--link {link} --duration 60s --set flow.video.exec.timeout=3s --set forward.queue=9s --out r"
            );
            let output = run(&sandbox, "sh plugin.sh", &flags);
            let said = String::from_utf8_lossy(&output.stderr);
            assert!(
                output.status.code() == Some(1) && said.contains(expected),
                "{then} on {link}: {said}"
            );
            let (sent, received) = (
                sandbox.log("r/flows/video/sent.log"),
                sandbox.log("r/flows/video/received.log"),
            );
            assert!(!sent.is_empty() && fields(&sent) == fields(&received));
            assert_eq!(sandbox.json("r/summary.json")["health"]["ok"], false);
            // On real sockets, packets go on while the plug-in is waited for.
            let lasted = sent[sent.len() - 1].time - sent[0].time;
            assert!(
                lasted < 30.0 && (lasted > 2.0 || (then, link) != ("sleep 100", "relay")),
                "{lasted}"
            );
        }
    }
}

#[test]
fn a_plug_in_that_cannot_start_is_named_and_costs_no_folder() {
    let sandbox = Sandbox::new();
    for (command, expected) in [
        ("./missing", "cannot be started"),
        ("echo {\\\"target_bps\\\":1}", "\"protocol\": 1"),
    ] {
        let output = run(&sandbox, command, "--link sim --out r");
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && said.contains(expected),
            "{said}"
        );
        assert!(!sandbox.path("r").exists());
    }
}

/// Runs a plug-in that does `each` for every line, with the line's number in `$n`, and `last` when its input ends.
fn answering(sandbox: &Sandbox, each: &str, last: &str, link: &str) -> (Option<i32>, String) {
    let say = r#"say() { printf '{"protocol": 1, "target_bps": 500000%s}\n' "$1"; }"#;
    sandbox.write(
        "plugin.sh",
        format!("{say}\nn=0\nwhile read -r line; do n=$((n + 1)); {each}; done\n{last}\n"),
    );
    let flags = format!("--link {link} --duration 2s --set flow.video.exec.timeout=60s --out r");
    let output = run(sandbox, "sh plugin.sh", &flags);
    (
        output.status.code(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[test]
fn a_surplus_answer_is_an_error() {
    for (each, last, link) in [
        ("say; say", "", "sim"),
        ("say; say", "", "relay"),
        ("say; [ $n != 5 ] || say", "", "sim"),
        ("say", "say", "sim"),
    ] {
        let sandbox = Sandbox::new();
        let (code, said) = answering(&sandbox, each, last, link);
        assert!(
            code == Some(1) && said.contains("surplus answer"),
            "{each} on {link}: {said}"
        );
        assert_eq!(sandbox.json("r/summary.json")["health"]["ok"], false);
    }
    assert_eq!(
        answering(&Sandbox::new(), "say", "echo bye", "sim").0,
        Some(0)
    );
}

#[test]
fn state_names_are_unique_short_and_text() {
    let sandbox = Sandbox::new();
    let long = "x".repeat(20_000);
    let each = format!(
        r#"say ', "state": {{"=2+2": 1, "rtt_ms": 2, "RTT_ms": 3, "a;=b": 4, "{long}": 5, "ok": 6}}'"#
    );
    let (code, said) = answering(&sandbox, &each, "", "sim");
    assert!(
        code == Some(0) && said.contains("is called `state_rtt_ms`"),
        "{said}"
    );
    let table = sandbox.read("r/flows/video/controller.csv");
    let names = format!(
        ",rtt_ms,state_=2+2,state_rtt_ms,state_RTT_ms_2,a_=b,{},ok\n",
        &long[..64]
    );
    assert!(
        table.contains(&names) && table.ends_with(",1,2,3,4,5,6\n"),
        "{table}"
    );
}

#[test]
fn the_maximum_of_states_can_be_read_back_and_one_more_is_refused() {
    for (count, expected) in [(200, 0), (201, 1)] {
        let states = Vec::from_iter((0..count).map(|n| format!("\"={n:063}\": -1e300")));
        let each = format!("say ', \"state\": {{{}}}'", states.join(","));
        let (code, said) = answering(&Sandbox::new(), &each, "", "sim");
        assert_eq!(code, Some(expected), "{said}");
        assert_eq!(
            said.contains("201 states, and the maximum is 200"),
            expected == 1
        );
    }
}

#[test]
fn an_unknown_key_is_one_warning_and_a_wrong_value_is_named() {
    for (keys, expected, words) in [
        (
            r#""pacing_bsp": 1"#,
            0,
            "ignored; the nearest known key is `pacing_bps`",
        ),
        (
            r#""window_bytes": true"#,
            1,
            "window_bytes is a boolean, not a number",
        ),
        (
            r#""state": {"slow_start": false}"#,
            1,
            "the state `slow_start` is a boolean",
        ),
        (
            r#""subscribe": ["frame"]"#,
            1,
            r#"a list of "frames" and "pauses""#,
        ),
        (r#""state": {"gain": -Infinity}"#, 1, "`gain` is Infinity"),
    ] {
        let (code, said) = answering(&Sandbox::new(), &format!("say ', {keys}'"), "", "sim");
        assert_eq!(
            (code, said.matches(words).count()),
            (Some(expected), 1),
            "{said}"
        );
    }
}

#[test]
fn a_scenario_finds_its_plug_in_beside_it_or_in_the_working_folder() {
    let plugin = |bps: u32| {
        format!("while read -r line; do echo '{{\"protocol\": 1, \"target_bps\": {bps}}}'; done")
    };
    let (beside, here) = (("cases/my.sh", 300_000), ("my.sh", 400_000));
    for (files, expected) in [
        (&[beside][..], 300_000),
        (&[here], 400_000),
        (&[beside, here], 400_000),
    ] {
        let sandbox = Sandbox::new();
        std::fs::create_dir(sandbox.path("cases")).unwrap();
        sandbox.write(
            "cases/s.toml",
            "[[flow]]\ncontroller = 'exec:sh my.sh'\nexec.timeout = '60s'",
        );
        files
            .iter()
            .for_each(|(name, bps)| sandbox.write(name, plugin(*bps)));
        let output = sandbox.output("run cases/s.toml --link sim --duration 1s --out r");
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!(said.contains("is both in"), files.len() == 2, "{said}");
        assert!(
            sandbox
                .read("r/flows/video/controller.csv")
                .contains(&format!(",{expected},"))
        );
    }
}

/// Writes `s.toml`, whose flow has `keys`, and a plug-in that copies its input to `input` and answers with `extra` keys.
fn listener(keys: &str, extra: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    let answer = format!(r#"{{"protocol": 1, "target_bps": 500000{extra}}}"#);
    sandbox.write(
        "plugin.sh",
        format!("while read -r line; do printf '%s\\n' \"$line\" >>input; echo '{answer}'; done"),
    );
    sandbox.write("s.toml", format!("duration = '3s'\n[[flow]]\ncontroller = 'exec:sh plugin.sh'\nexec.timeout = '60s'\n{keys}"));
    sandbox
}

fn messages(sandbox: &Sandbox) -> Vec<Value> {
    let input = sandbox.read("input");
    input
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[test]
fn parameters_reach_a_plug_in_with_their_types() {
    let keys = "exec.params = { gain = 0.5, whole = 2.0, mask = 0xff, id = '7', on = true, steps = [1, '2'], deep.x = 1 }";
    let sandbox = listener(keys, "");
    let set = [
        "gain=1e-2",
        "deep.y=-3",
        "mode=fast",
        "label=\"5\"",
        "list=[1,true]",
    ];
    let set = set.map(|assignment| format!("--set flow.video.exec.params.{assignment}"));
    sandbox.run(&format!("run s.toml --link sim --out r {}", set.join(" ")));
    let expected = json!({"gain": 0.01, "whole": 2.0, "mask": 255, "id": "7", "on": true, "steps": [1, "2"],
        "deep": {"x": 1, "y": -3}, "mode": "fast", "label": "5", "list": [1, true]});
    assert_eq!(messages(&sandbox)[0]["params"], expected);
    assert_eq!(
        sandbox.json("r/run.json")["scenario"]["flow"][0]["exec"]["params"],
        expected
    );
    assert!(!sandbox.path("r/flows/video/plugin_input.jsonl").exists());
}

#[test]
fn a_suite_varies_a_parameter() {
    let sandbox = listener("", "");
    sandbox
        .run("suite s.toml --link sim --jobs 1 --vary flow.video.exec.params.gain=1,2.5 --out s");
    let all = messages(&sandbox);
    let inits = all.iter().filter(|message| message["type"] == "init");
    assert_eq!(
        json!(Vec::from_iter(inits.map(|init| &init["params"]["gain"]))),
        json!([1, 2.5])
    );
}

#[test]
fn a_parameter_that_json_cannot_hold_is_refused_with_its_line() {
    for (keys, expected) in [
        (
            "exec.params.gain = nan",
            "s.toml:5: params.gain: JSON has no NaN",
        ),
        (
            "exec.params.big = 99999999999999999999",
            "s.toml:5: params.big: 99999999999999999999 is out of range",
        ),
        ("exec.params = 3", "s.toml:5: params: expected a table"),
    ] {
        let output = listener(keys, "").output("run s.toml --link sim --out r");
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(2) && said.contains(expected),
            "{said}"
        );
    }
}

#[test]
fn only_a_plug_in_that_subscribes_hears_of_frames_and_pauses() {
    for topics in ["", r#""frames""#, r#""pauses""#, r#""pauses", "frames""#] {
        let sandbox = listener(
            "start = '200ms'\npause = ['1.2s-2.2s']",
            &format!(r#", "subscribe": [{topics}]"#),
        );
        sandbox.run("run s.toml --link sim --seed 1 --out r");
        let all = messages(&sandbox);
        let of = |kinds: &[&str]| {
            Vec::from_iter(
                all.iter()
                    .filter(|m| kinds.contains(&m["type"].as_str().unwrap())),
            )
        };
        let pauses = of(&["pause", "resume"])
            .into_iter()
            .map(|m| json!([m["type"], m["time_s"]]));
        let expected = if topics.contains("pauses") {
            json!([["pause", 1.0], ["resume", 2.0]])
        } else {
            json!([])
        };
        assert_eq!(json!(Vec::from_iter(pauses)), expected);

        let table = sandbox.read("r/flows/video/sent_frames.csv");
        let rows = table.lines().skip(1).filter(|_| topics.contains("frames"));
        let made = Vec::from_iter(rows.map(|row| row.split(',').nth(3).unwrap()));
        assert_eq!(
            Vec::from_iter(
                of(&["frame"])
                    .iter()
                    .map(|frame| frame["bytes"].to_string())
            ),
            made
        );
    }
}

#[test]
fn frames_do_not_hold_off_ticks() {
    let sandbox = listener("", r#", "subscribe": ["frames"]"#);
    sandbox.run("run s.toml --link sim --set backward.loss=100% --out r");
    let ticks = messages(&sandbox)
        .into_iter()
        .filter(|message| message["type"] == "tick");
    assert!(ticks.count() >= 5);
}

#[test]
fn the_record_is_the_plug_ins_whole_input_even_if_it_fails() {
    for link in ["sim", "relay"] {
        let sandbox = listener("exec.record = true", r#", "subscribe": ["frames"]"#);
        sandbox.run(&format!("run s.toml --link {link} --duration 1s --out r"));
        assert_eq!(
            sandbox.read("r/flows/video/plugin_input.jsonl"),
            sandbox.read("input")
        );
    }
    let sandbox = listener("exec.record = true", "");
    sandbox.write("plugin.sh", script("exit 3"));
    assert_eq!(
        sandbox
            .output("run s.toml --link sim --out r")
            .status
            .code(),
        Some(1)
    );
    assert_eq!(
        sandbox
            .read("r/flows/video/plugin_input.jsonl")
            .lines()
            .count(),
        4
    );
}

#[test]
fn a_replay_gives_the_same_answers_also_under_pdb() {
    if !have("python3") {
        return;
    }
    let sandbox = listener("exec.record = true", "");
    sandbox.write("aimd.py", include_str!("../../examples/aimd.py"));
    sandbox.write("debug.py", include_str!("../../examples/debug_plugin.py"));
    sandbox.write("plugin.sh", "python3 aimd.py | tee answers");
    sandbox.run("run s.toml --link sim --duration 10s --set forward.rate=500kbit --out r");
    let answers = sandbox.read("answers");
    assert!(answers.lines().count() > 50);
    for (replay, shown) in [
        ("python3 aimd.py <$0", ""),
        (
            r"printf 'tbreak answer\nc\np rate + 1\nc\n' | python3 debug.py $0 aimd.py",
            "150001",
        ),
    ] {
        let mut shell = Command::new("sh");
        shell.args(["-c", replay, "r/flows/video/plugin_input.jsonl"]);
        let output = shell.current_dir(sandbox.path("")).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.stdout == answers.as_bytes() && said.contains(shown),
            "{replay}: {said}"
        );
    }
}
