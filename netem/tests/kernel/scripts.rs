//! `netem.sh` and `netns.sh` as a user runs them, judged by what the kernel then has.

use std::process::{Command, Output};

/// Runs `script` in namespaces of its own, where `netem`, `netns` and `state` (of `to-receiver`) are commands.
fn shell(script: &str) -> Option<Output> {
    let prelude = r#"
        mount -t tmpfs run /run || exit 77
        PATH=$PATH:/usr/sbin:/sbin
        netem() { "$SCRIPTS/netem.sh" "$1" to-receiver --netns rtpbed-router "${@:2}"; }
        netns() { "$SCRIPTS/netns.sh" "$@"; }
        state() { tc -n rtpbed-router qdisc show | grep -v noqueue; echo ===; }
        echo ready"#;
    let mut command = Command::new("unshare");
    command.args(["-Urnm", "bash", "-c", &format!("{prelude}\n{script}")]);
    let _turn = crate::take_turn();
    let output = command
        .env("SCRIPTS", env!("CARGO_MANIFEST_DIR"))
        .output()
        .ok();
    let output = output.filter(|output| output.stdout.starts_with(b"ready\n"));
    if output.is_none() {
        crate::skip("unshare cannot make namespaces here");
    }
    output
}

/// Whether a script's `errors` show a kernel without netem, in which case it says what is skipped.
fn skips_netem(errors: &str) -> bool {
    let lacks_netem = |line: &&str| line.contains("the kernel lacks the module sch_netem");
    let Some(line) = errors.lines().find(lacks_netem) else {
        return false;
    };
    crate::skip(line);
    true
}

/// The states that `script` prints, on a network that is up, if the kernel has netem.
fn states(script: &str) -> Option<(Vec<String>, String)> {
    let output = shell(&format!("netns up\n{script}"))?;
    let errors = String::from_utf8(output.stderr).unwrap();
    if skips_netem(&errors) {
        return None;
    }
    let text = String::from_utf8(output.stdout)
        .unwrap()
        .replacen("ready\n", "", 1);
    Some((text.split("===\n").map(String::from).collect(), errors))
}

#[test]
#[ignore = "needs the kernel of scripts/test-netem.sh"]
fn netem_change_clears_what_is_left_out_and_clear_leaves_nothing() {
    let script = "
        netem apply --profile high-latency,loss-5,short-queue --rate 2Mbit/s --jitter nr-bpdv; state
        netem change --rate 1mbit --gilbert-elliott '1%, 25%'; state
        netem change --rate 1mbit --aqm pie || netem change --rate '1mbit, 4mbit@200ms'; state
        netem clear; state; ip -n rtpbed-router -brief link";
    let Some((states, errors)) = states(script) else {
        return;
    };
    let has = |step: usize, words: &[&str]| {
        words
            .iter()
            .filter(|word| states[step].contains(**word))
            .count()
    };
    assert_eq!(
        has(
            0,
            &["delay 150ms  5ms", "loss 5%", "rate 2Mbit", "limit 17500b"]
        ),
        4,
        "{states:?}"
    );
    assert_eq!(
        has(1, &["gemodel p 1% r 25%", "rate 1Mbit", "limit 37500b"]),
        3,
        "{states:?}"
    );
    assert_eq!(
        has(1, &["delay", "loss 5%"]) + has(2, &["delay", "loss", "pie"]),
        0,
        "{states:?}"
    );
    assert_eq!(has(2, &["rate 4Mbit", "limit 150000b"]), 2, "{states:?}");
    assert_eq!((states[3].as_str(), has(4, &["q-to-receiver"])), ("", 0));
    assert_eq!(errors.lines().count(), 1, "{errors}");
}

#[test]
#[ignore = "needs the kernel of scripts/test-netem.sh"]
fn netem_keeps_other_peoples_qdiscs_and_cleans_up_when_interrupted() {
    let script = "
        tc -n rtpbed-router qdisc add dev to-receiver root handle 1: pfifo
        netem apply --delay 1ms; netem clear; state
        tc -n rtpbed-router qdisc delete dev to-receiver root
        $SCRIPTS/netem.sh apply to-receiver --netns rtpbed-router --rate '1mbit, 2mbit@60s' &
        while kill -0 $! && [[ -z $(tc -n rtpbed-router filter show dev to-receiver egress) ]]; do sleep 0.05; done
        state; kill $!; wait; state";
    let Some((states, errors)) = states(script) else {
        return;
    };
    assert!(
        states[0].contains("pfifo 1:") && errors.contains("pfifo qdisc that is not ours"),
        "{errors}"
    );
    assert!(
        states[1].contains("netem") && states[2].is_empty(),
        "{states:?}"
    );
}

#[test]
#[ignore = "needs the kernel of scripts/test-netem.sh"]
fn netem_keeps_the_queues_of_devices_with_long_names_apart() {
    let script = "
        ip -n rtpbed-router link add enp1s0f0np0.100 type veth peer name enp2s0f0np0.100
        for n in 1 2; do $SCRIPTS/netem.sh apply enp${n}s0f0np0.100 --netns rtpbed-router --rate ${n}mbit; done; state
        $SCRIPTS/netem.sh clear enp2s0f0np0.100 --netns rtpbed-router; state";
    let Some((states, errors)) = states(script) else {
        return;
    };
    let queues = |step: usize| ["limit 37500b", "limit 75000b"].map(|q| states[step].contains(q));
    assert_eq!(
        (queues(0), queues(1), errors.as_str()),
        ([true, true], [true, false], ""),
        "{states:?}"
    );
}

/// Asserts that after `setup` there are so many `devices`, and that no packet has crossed any.
/// One of the kernel's own would be counted as one of the run's.
fn assert_silent(setup: &str, devices: usize) {
    // Within a second, a router would report its multicast groups and a host would ask for routers.
    let count = r"
        sleep 1.2
        for host in sender router receiver; do
            ip netns exec rtpbed-$host awk '$1 ~ /^(eth0|to-|q-|[ab][-:])/ { print $1, $3 + $11 }' /proc/net/dev
        done";
    let script = &format!("netns up --path a:b\n{setup}{count}");
    let Some(output) = shell(script) else {
        return;
    };
    let text = String::from_utf8(output.stdout).unwrap();
    let errors = String::from_utf8(output.stderr).unwrap();
    if skips_netem(&errors) {
        return;
    }
    let silent = text.lines().filter(|line| line.ends_with(": 0"));
    assert_eq!(silent.count(), devices, "{text}{errors}");
}

#[test]
fn a_new_network_sends_nothing_of_its_own() {
    assert_silent("", 8);
}

#[test]
#[ignore = "needs the kernel of scripts/test-netem.sh"]
fn netem_sends_nothing_of_its_own() {
    let setup =
        "netem apply --rate 1mbit; $SCRIPTS/netem.sh apply eth0 --netns rtpbed-sender --rate 1mbit";
    assert_silent(setup, 10);
}

/// Before version 5, bash has no `EPOCHREALTIME`.
#[test]
fn a_schedule_is_played_by_a_bash_without_a_clock() {
    let startup = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&startup, "unset EPOCHREALTIME").unwrap();
    let output = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/netem.sh"))
        .args(["apply", "absent0", "--dry-run", "--rate", "1mbit, 2mbit@5s"])
        .env("BASH_ENV", startup.path())
        .output()
        .unwrap();
    let commands = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success() && commands.contains("# at 5"),
        "{output:?}"
    );
}

#[test]
fn what_is_missing_is_named_and_nothing_is_left() {
    let script = r#"
        netns up; netns up; echo $?
        $SCRIPTS/netem.sh apply eth7 --netns rtpbed-router --delay 1ms; echo $?
        setpriv --bounding-set -net_admin $SCRIPTS/netem.sh apply lo --delay 1ms; echo $?
        ip -n rtpbed-router link add q-to-receiver type veth peer name taken
        netem apply --rate 1mbit; echo $?; state
        netns down
        ip() { [[ $* != *receiver*-batch* ]] && command ip "$@"; }; export -f ip
        netns up; echo $?; ip netns list"#;
    let Some(output) = shell(script) else {
        return;
    };
    let errors = String::from_utf8(output.stderr).unwrap();
    assert_eq!(
        String::from_utf8(output.stdout).unwrap(),
        "ready\n1\n2\n1\n1\n===\n1\n",
        "{errors}"
    );
    let causes = [
        "rtpbed-sender exists",
        "no device eth7",
        "CAP_NET_ADMIN",
        "is taken",
        "nothing is left",
    ];
    for (line, cause) in errors.lines().zip(causes) {
        assert!(line.contains(cause), "{errors}");
    }
    assert_eq!(errors.lines().count(), causes.len());
}

#[test]
fn an_impossible_profile_is_named() {
    let cases = [
        ("--rate 5", "expected a rate"),
        ("--rate 1MBps", "expected a rate"),
        ("--rate 1mbit,0@5s", "--loss 100%"),
        ("--delay 1ms,2ms", "steps start at 0s"),
        ("--loss 101%", "from 0% to 100%"),
        ("--queue 300ms", "needs --rate"),
        ("--rate 1mbit --queue 100", "such as 100p"),
        (
            "--rate 1mbit --queue 300ms --aqm dualpi2",
            "the kernel can do",
        ),
        ("--rate 1mbit --target 5ms", "needs --aqm"),
        ("--rate 1mbit,2mbit@5s --aqm red", "in bytes"),
        ("--profile loss-3", "unknown profile"),
    ];
    for (options, cause) in cases {
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/netem.sh"));
        let output = command
            .args(["apply", "absent0", "--dry-run"])
            .args(options.split(' '))
            .output()
            .unwrap();
        let errors = String::from_utf8(output.stderr).unwrap();
        assert!(
            errors.contains(cause) && errors.lines().count() == 1,
            "{options}: {errors}"
        );
        assert_eq!((output.status.code(), output.stdout.len()), (Some(2), 0));
    }
}
