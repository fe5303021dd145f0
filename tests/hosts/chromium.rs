//! Calls between two browsers. Health is not asserted, since other tests take the CPU.

use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::programs::processes;
use crate::support::{Sandbox, eventually, have};
use crate::{has_namespaces, number, numbers};

fn can_call() -> bool {
    has_namespaces() && have("chromium")
}

/// The dictionary `kind` for `media`, in the last report of `getStats()` in `file`.
fn last_stats(sandbox: &Sandbox, file: &str, kind: &str, media: &str) -> Value {
    let report: Value = serde_json::from_str(sandbox.read(file).lines().last().unwrap()).unwrap();
    let mut all = report["stats"].as_array().unwrap().iter();
    all.find(|entry| entry["type"] == kind && entry["kind"] == media)
        .unwrap()
        .clone()
}

/// The one line with which `line` fails.
fn error(sandbox: &Sandbox, line: &str) -> String {
    let output = sandbox.output(line);
    assert!(!output.status.success(), "{line}");
    let text = String::from_utf8(output.stderr).unwrap();
    let (_, error) = text
        .split_once("error: ")
        .unwrap_or_else(|| panic!("{text}"));
    assert_eq!(error.lines().count(), 1, "{text}");
    error.to_owned()
}

#[test]
fn our_counts_of_packets_and_losses_are_the_browsers_own() {
    if !can_call() {
        return;
    }
    let sandbox = Sandbox::new();
    // A browser cannot count a loss before the first packet that it gets, or after the last.
    let network =
        "duration = '7s'\n[forward]\nrate = '2mbit'\ndelay = '20ms'\nloss = '0%, 5%@2s, 0%@4s'";
    // The other flow gives both hosts a second address, which the call must not take.
    let flows = "[[flow]]\nkind = 'audio'\n[[flow]]\nstart = '0.5s'\npause = '5s-6s'";
    sandbox.write("s.toml", format!("{network}\n{flows}"));
    sandbox.run("run s.toml --controller chromium:audio=true --link userspace --out r");
    let summary = sandbox.json("r/summary.json");
    assert!(summary["notes"].to_string().contains("Chrome/"));
    let [video, audio] = [1, 2].map(|place| &summary["flows"][place]);
    assert_eq!(
        (&audio["name"], &audio["kind"]),
        (&"audio-of-video".into(), &"audio".into())
    );
    for (flow, media) in [(video, "video"), (audio, "audio")] {
        let sent = last_stats(
            &sandbox,
            "r/flows/video/sender_stats.jsonl",
            "outbound-rtp",
            media,
        );
        let received = last_stats(
            &sandbox,
            "r/flows/video/receiver_stats.jsonl",
            "inbound-rtp",
            media,
        );
        let with_repairs =
            |key: &str| number(&flow[key]) + flow["repair"][key].as_f64().unwrap_or(0.0);
        assert_eq!(
            with_repairs("packets_sent"),
            number(&sent["packetsSent"]),
            "{media}"
        );
        assert_eq!(
            with_repairs("packets_received"),
            number(&received["packetsReceived"]),
            "{media}"
        );
        assert_eq!(flow["packets_lost"], received["packetsLost"], "{media}");
        assert_eq!(
            flow["bytes_sent"].as_f64(),
            Some(number(&sent["bytesSent"]) - flow["repair"]["bytes_sent"].as_f64().unwrap_or(0.0)),
            "{media}"
        );
        if media == "video" {
            assert_eq!(flow["frames"]["count"], sent["framesEncoded"]);
            assert_eq!(flow["frames"]["key"], sent["keyFramesEncoded"]);
        }
    }
    assert!(number(&video["packets_lost"]) + number(&audio["packets_lost"]) > 0.0);
    assert!(
        number(&video["delay_ms"]["min"]) >= 20.0 && number(&video["target_rate_bps"]["min"]) > 0.0
    );
    let first = numbers(&sandbox.read("r/flows/video/sent_frames.csv"), "time_s")[0];
    assert!(first - number(&summary["start_s"]) > 0.4);
    let report = sandbox.read("r/report.html");
    assert!(
        ["target_bps", "frame_height", "decoded_fps", "freeze_count"]
            .iter()
            .all(|name| report.contains(name))
    );
}

#[test]
fn no_browser_or_profile_outlives_a_run_that_is_killed() {
    if !can_call() {
        return;
    }
    let sandbox = Sandbox::new();
    // The browser hands its field trials on to each of its processes.
    let mark = format!("Mark{}", std::process::id());
    let run = sandbox.spawn(&format!(
        "run --controller chromium:field_trials={mark}/On/ --link userspace --out r"
    ));
    eventually(|| sandbox.has_lines("r/flows/video/received.log"));
    assert!(processes(&mark).len() > 2);
    assert!(!std::path::Path::new("/dev/shm/profile").exists());
    run.signal(Signal::SIGKILL);
    run.end();
    eventually(|| processes(&mark).is_empty());
}

#[test]
fn a_call_that_does_not_get_through_fails_the_run() {
    if !can_call() {
        return;
    }
    let line =
        "run --controller chromium --link userspace --duration 3s --set forward.loss=100% --out r";
    assert!(error(&Sandbox::new(), line).contains("got no packet of its call"));
}

#[test]
fn a_browser_that_is_missing_or_crashes_and_a_link_without_namespaces_get_one_line() {
    let sandbox = Sandbox::new();
    sandbox.write("crashes", "#!/bin/sh\necho out of memory >&2; exit 7");
    std::fs::set_permissions(sandbox.path("crashes"), PermissionsExt::from_mode(0o755)).unwrap();
    sandbox.write("clip.mp4", "not Y4M");
    let mut cases = vec![
        (
            "run --controller chromium:path=./absent",
            "correct chromium.path",
        ),
        (
            "run --controller chromium:path=./crashes --link sim",
            "needs --link netem or userspace",
        ),
        (
            "suite --controller chromium --link sim",
            "needs --link netem or userspace",
        ),
        ("run --controller chromium:clip=clip.mp4", "only Y4M"),
        (
            "run --controller chromium:field_trials=Lone/",
            "NAME/VALUE/",
        ),
    ];
    if has_namespaces() {
        cases.push((
            "run --controller chromium:path=./crashes --link userspace",
            "7), last saying `out of memory`",
        ));
    }
    for (line, words) in cases {
        let error = error(&sandbox, line);
        assert!(error.contains(words), "{line}: {error}");
    }
    let output = sandbox
        .command("run --controller chromium")
        .env("PATH", "")
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("no Chromium is on PATH"));
}
