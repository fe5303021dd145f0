//! `scripts/two-hosts.sh`, against an sshd in each of three namespaces.

use std::process::Command;

use crate::clocks::against_truth;
use crate::support::{Sandbox, have, skip};
use crate::{in_namespaces, number};

/// Runs `commands` in the network of `lab.sh`, and gives what they said.
fn lab(commands: &str) -> (Sandbox, String) {
    lab_with_shell("sh", commands)
}

fn lab_with_shell(login_shell: &str, commands: &str) -> (Sandbox, String) {
    let sandbox = Sandbox::new();
    let output = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/hosts/lab.sh"))
        .arg(commands)
        .env("RTPBED", env!("CARGO_BIN_EXE_rtpbed"))
        .env("LAB_SHELL", login_shell)
        .current_dir(sandbox.path(""))
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{said}");
    (sandbox, said)
}

fn has_lab() -> bool {
    let needs = "command -v sshd && command -v ssh && unshare --pid --fork --mount-proc true && ip link add type veth \
        && ip address add fd88::1 dev lo && tc qdisc add dev lo root tbf rate 1mbit burst 1600 limit 9000";
    in_namespaces("ssh, sshd, veth, IPv6 or tbf in a namespace", needs)
}

/// The router's queue is `tbf`, which kernels without netem have too. It is put there after the copying.
fn a_wrong_clock_is_corrected_under_load(family: u8, offset: f64) {
    if !has_lab() {
        return;
    }
    let (sandbox, said) = lab(&format!(
        "eventually is_listening && tc -n rtpbed-router qdisc add dev to-receiver root tbf rate 1mbit burst 1600 limit 37500 &
        two_hosts sender{family} receiver{family} --duration 15s --controller fixed --out r \\
            --recv '--set clock_offset={offset}s --set clock_drift=100ppm' -- --rate 1.3mbit --set circuit_breaker=report
        eventually is_clean"
    ));
    let summary = sandbox.json("r/summary.json");
    let (delays, error) = against_truth(&sandbox, ["r/sender", "r/receiver"], &summary, offset);
    eprintln!(
        "IPv{family}: the worst error is {error:.3} ms; {}",
        summary["clocks"]
    );
    assert!(error < 1.0, "{error} ms: {said}");
    assert!(
        delays[delays.len() / 4] > 100.0,
        "the queue was not loaded: {said}"
    );
    let headers = if family == 4 { 40 } else { 60 };
    assert_eq!(
        sandbox.json("r/sender/sender.json")["overhead_bytes"],
        headers
    );
    assert!(
        sandbox
            .read("r/report.html")
            .contains("takes as long each way")
    );
}

#[test]
fn over_ipv4_a_wrong_clock_is_corrected_under_load() {
    a_wrong_clock_is_corrected_under_load(4, 5.0);
}

#[test]
fn over_ipv6_a_wrong_clock_is_corrected_under_load() {
    a_wrong_clock_is_corrected_under_load(6, -5.0);
}

#[test]
fn nothing_is_left_whatever_happens() {
    if !has_lab() {
        return;
    }
    let (sandbox, said) = lab(r#"
        script=("$REPOSITORY/scripts/two-hosts.sh" -F ssh_config --binary "$RTPBED" sender4 receiver4 --duration 200s)
        "${script[@]}" --transport quic --out stopped &
        eventually is_sending
        kill $!
        wait $!
        eventually is_clean
        TMPDIR=$PWD/tmp "${script[@]}" --out killed &
        eventually is_sending
        kill -KILL $!
        eventually is_clean
        "${script[@]}" --controller nonesuch || echo "a bad flag gives $?"
        "${script[@]}" --router router:nonesuch || echo "a bad device gives $?"
        eventually is_clean
    "#);
    let flow = &sandbox.json("stopped/summary.json")["flows"][0];
    assert!(
        number(&flow["packets_received"]) > 0.0 && flow["transport"].is_object(),
        "{said}"
    );
    assert!(
        said.contains("a bad flag gives 2") && said.contains("a bad device gives 1"),
        "{said}"
    );
}

#[test]
fn words_reach_a_host_unchanged_whatever_its_login_shell() {
    if !(has_lab() && have("tcsh")) {
        return;
    }
    for shell in ["tcsh", "bash"] {
        let (sandbox, said) = lab_with_shell(
            shell,
            r#"two_hosts sender4 receiver4 --duration 1s --out r
            two_hosts sender4 receiver4 --controller 'it'\''s!a \x41 "$b"' || true
            eventually is_clean"#,
        );
        let flow = &sandbox.json("r/summary.json")["flows"][0];
        assert!(number(&flow["packets_received"]) > 0.0, "{said}");
        assert!(said.contains(r#"`it's!a \x41 "$b"`"#), "{shell}: {said}");
    }
}

#[test]
#[ignore = "slow, and needs netem; scripts/test.sh --full runs it"]
fn a_router_is_impaired_each_way_and_then_cleared() {
    let netem = concat!(env!("CARGO_MANIFEST_DIR"), "/netem/netem.sh");
    let probe = Command::new("unshare")
        .args(["-Urn", netem, "apply", "lo", "--rate", "1mbit"])
        .output();
    if !probe.is_ok_and(|probe| probe.status.success()) {
        return skip("there is no netem");
    }
    if !has_lab() {
        return;
    }
    let (sandbox, said) = lab(
        "two_hosts --router router:to-receiver --netem '--rate 1mbit --delay 50ms' \\
            --router router:to-sender --back-netem '--delay 20ms' sender4 receiver4 \\
            --duration 3s --controller fixed --out r -- --rate 2mbit --source cbr --set circuit_breaker=report
        eventually is_clean",
    );
    let summary = sandbox.json("r/summary.json");
    let flow = &summary["flows"][0];
    eprintln!("{said}");
    // Both ends read this machine's clock, so the delay is the forward one. Noise only adds to it.
    assert!((50.0..70.0).contains(&number(&flow["delay_ms"]["min"])));
    assert!(number(&flow["rtt_ms"]["min"]) >= 69.0);
    assert!(number(&flow["packets_lost"]) > 0.0);
    assert!(number(&flow["receive_rate_bps"]["p50"]) < 1.05e6);
}
