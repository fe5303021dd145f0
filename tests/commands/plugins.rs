//! Controllers that are other programs.

use std::process::Output;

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
            "answered nonsense",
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
