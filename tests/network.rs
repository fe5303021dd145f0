//! `calibrate`, `relay`, `doctor` and `--link`, through the command line.

use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

const RTPBED: &str = env!("CARGO_BIN_EXE_rtpbed");

fn rtpbed(arguments: &str) -> Command {
    let mut command = Command::new(RTPBED);
    command.args(arguments.split_whitespace());
    command
}

fn json(output: &Output) -> Value {
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
}

fn errors(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

/// Whether this user can make user namespaces. If not, the test is skipped.
fn has_namespaces() -> bool {
    let probe = Command::new("unshare")
        .args([
            "-Urnm",
            "sh",
            "-c",
            "PATH=$PATH:/usr/sbin:/sbin ip link set lo up",
        ])
        .output();
    let works = probe.is_ok_and(|output| output.status.success());
    if !works {
        rtpbed_test_support::skip("this user cannot make namespaces");
    }
    works
}

/// A short run in `folder`, started by `wrapper`.
fn short_run(wrapper: &[&str], link: &str, folder: &Path) -> Command {
    let mut command = Command::new(wrapper[0]);
    command.args(&wrapper[1..]).args([
        RTPBED,
        "run",
        "--duration",
        "1s",
        "--json",
        "--link",
        link,
        "--out",
    ]);
    command
        .arg(folder)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

/// Runs a command as a user with no capabilities.
const UNPRIVILEGED: &[&str] = &["unshare", "--map-user=1000", "--map-group=1000"];

#[test]
fn calibration_passes_on_the_model() {
    for flags in [
        "",
        "--rate 100kbit --queue 10p --loss 0%",
        "--rate 30mbit --delay 0 --queue 70ms --loss 20%",
    ] {
        let output = rtpbed(&format!("calibrate --link sim {flags}"))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}

#[test]
fn calibration_finds_each_thing_that_is_set_wrong() {
    let cases: [(&str, &[&str]); 13] = [
        ("rate=1.97mbit", &["rate"]),
        ("delay=50.8ms", &["delay", "jitter mean"]),
        ("jitter_std=6.5ms", &["jitter mean", "jitter deviation"]),
        ("jitter=rbpdv", &["reordered"]),
        ("loss=6.5%", &["loss"]),
        ("queue=330ms", &["queue"]),
        ("policer.rate=1.02mbit", &["policer rate"]),
        ("policer.burst=60KB", &["policer burst"]),
        ("reorder=14%", &["held back"]),
        ("reorder_delay=101ms", &["held for"]),
        ("duplicate=4%", &["duplicated"]),
        ("ecn_bleach=false", &["ECN bleached"]),
        ("wifi.mcs=1", &["Wi-Fi, MCS 0"]),
    ];
    for (wrong, expected) in cases {
        let output = rtpbed(&format!("calibrate --link sim --json --actual {wrong}"))
            .output()
            .unwrap();
        assert_eq!(output.status.code(), Some(3), "{wrong}");
        let report = json(&output);
        let off = report["checks"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|check| check["ok"] == false);
        assert_eq!(
            off.map(|check| check["name"].as_str().unwrap())
                .collect::<Vec<_>>(),
            expected
        );
    }
}

#[test]
fn bad_input_gets_one_line_and_exit_code_2() {
    let relay = "relay --duration 1ms --listen 127.0.0.1:6000 --to";
    let cases = [
        (format!("{relay} 127.0.0.1:6000"), "send to itself"),
        (
            format!("{relay} 127.0.0.1:6001 --rate 5"),
            "--rate 5: rate: `5` is not a rate",
        ),
        (
            format!("{relay} 127.0.0.1:6001 --set forward.dealy=1ms"),
            "`delay`",
        ),
        ("calibrate --link sim --rate 1kbit".into(), "--rate"),
        (
            "calibrate --link sim --actual speed=1".into(),
            "--actual speed=1",
        ),
    ];
    for (arguments, cause) in cases {
        let output = rtpbed(&arguments).output().unwrap();
        assert_eq!(
            (output.status.code(), errors(&output).lines().count()),
            (Some(2), 1),
            "{output:?}"
        );
        assert!(errors(&output).contains(cause), "{output:?}");
    }
}

/// Waits until `child` says something with `words` in it, and gives that line.
fn line_with(child: &mut Child, words: &str) -> String {
    let mut lines = BufReader::new(child.stderr.as_mut().unwrap()).lines();
    lines
        .find_map(|line| line.ok().filter(|line| line.contains(words)))
        .unwrap()
}

#[test]
fn the_relay_keeps_clients_apart_and_impairs_their_packets() {
    let bind = || {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket
            .set_read_timeout(Some(Duration::from_secs(10)))
            .unwrap();
        socket
    };
    let (server, clients, dir) = (bind(), [bind(), bind()], tempfile::tempdir().unwrap());
    std::fs::write(dir.path().join("loss"), "1\n0\n").unwrap();
    let flags = "--delay 40ms --set forward.loss_trace=loss --out out --duration 60s";
    let mut relay = rtpbed(&format!(
        "relay --listen 127.0.0.1:0 --to {} {flags}",
        server.local_addr().unwrap()
    ));
    let mut relay = relay
        .current_dir(&dir)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let line = line_with(&mut relay, "relaying");
    let address = line
        .split(' ')
        .find(|word| word.starts_with("127."))
        .unwrap();
    let mut buffer = [0; 16];
    for (client, word) in clients.iter().zip([b"one", b"two"]) {
        let began = Instant::now();
        client.send_to(b"lost", address).unwrap();
        client.send_to(word, address).unwrap();
        let (length, peer) = server.recv_from(&mut buffer).unwrap();
        bind().send_to(b"stranger", peer).unwrap();
        server.send_to(&buffer[..length], peer).unwrap();
        let length = client.recv(&mut buffer).unwrap();
        assert_eq!(&buffer[..length], word);
        assert!(began.elapsed() >= Duration::from_millis(80));
    }
    nix::sys::signal::kill(
        nix::unistd::Pid::from_raw(relay.id() as i32),
        nix::sys::signal::SIGINT,
    )
    .unwrap();
    let output = relay.wait_with_output().unwrap();
    assert!(
        output.status.success() && errors(&output).contains("2 packets were ignored"),
        "{output:?}"
    );
    assert_eq!(
        output.stdout,
        b"forward: 4 packets in, 2 out\nbackward: 2 packets in, 2 out\n"
    );
    assert!(dir.path().join("out/link.csv").exists());
}

#[test]
fn runs_without_privileges_share_a_machine() {
    if !has_namespaces() {
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    let start = |name: &str| {
        short_run(UNPRIVILEGED, "userspace", &dir.path().join(name))
            .spawn()
            .unwrap()
    };
    for run in ["a", "b", "c"].map(start) {
        let summary = json(&run.wait_with_output().unwrap());
        let flow = &summary["flows"][0];
        assert_eq!(summary["link"], "userspace");
        assert!(
            flow["packets_sent"].as_u64() > Some(0)
                && flow["packets_received"] == flow["packets_sent"],
            "{flow}"
        );
    }
}

/// Ubuntu 24.04 lets a user namespace be made and then denies it its capabilities. Here the same happens
/// because root may not map itself into one without CAP_SETFCAP.
#[test]
fn a_user_namespace_without_capabilities_is_named_and_auto_falls_back() {
    if !has_namespaces() {
        return;
    }
    let denied = ["unshare", "-Ur", "setpriv", "--bounding-set=-all"];
    let dir = tempfile::tempdir().unwrap();
    let refused = short_run(&denied, "userspace", &dir.path().join("a"))
        .output()
        .unwrap();
    assert!(
        refused.status.code() == Some(1) && !dir.path().join("a").exists(),
        "{refused:?}"
    );
    let fallen_back = short_run(&denied, "auto", &dir.path().join("b"))
        .output()
        .unwrap();
    assert_eq!(json(&fallen_back)["link"], "relay");
    let doctor = Command::new(denied[0])
        .args(&denied[1..])
        .args([RTPBED, "doctor"])
        .output()
        .unwrap();
    let doctor = String::from_utf8(doctor.stdout).unwrap();
    assert!(doctor.contains("auto takes relay"), "{doctor}");
    for text in [errors(&refused), errors(&fallen_back), doctor] {
        assert!(
            text.contains("denied its capabilities")
                && text.contains("apparmor_restrict_unprivileged_userns=0"),
            "{text}"
        );
    }
}

/// The other processes whose mounts or descriptors keep one of `namespaces` alive.
fn holders(namespaces: &[String]) -> Vec<String> {
    let (mut found, own) = (Vec::new(), std::process::id());
    for process in std::fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .filter(|entry| {
            let id = entry.file_name().to_string_lossy().parse::<u32>();
            id.is_ok_and(|id| id != own)
        })
        .map(|entry| entry.path())
    {
        let mounts = std::fs::read_to_string(process.join("mountinfo")).unwrap_or_default();
        let links = links_in(&process.join("fd"))
            .into_iter()
            .chain(links_in(&process.join("ns")));
        let held = links
            .chain([mounts])
            .any(|text| namespaces.iter().any(|name| text.contains(name)));
        found.extend(held.then(|| process.display().to_string()));
    }
    found
}

fn links_in(folder: &Path) -> Vec<String> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let links = entries.filter_map(|entry| std::fs::read_link(entry.path()).ok());
    links.map(|link| link.display().to_string()).collect()
}

#[test]
fn a_killed_run_leaves_no_namespace() {
    if !has_namespaces() {
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    let mut run = rtpbed("run --duration 60s --out out");
    let mut run = run
        .current_dir(&dir)
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    line_with(&mut run, "running");
    // While they are open here, the kernel cannot give their numbers to the namespaces of other tests.
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", run.id())).unwrap();
    let (namespaces, _open): (Vec<_>, Vec<_>) = descriptors
        .flatten()
        .filter_map(|entry| {
            let link = std::fs::read_link(entry.path()).ok()?.display().to_string();
            link.starts_with("net:")
                .then(|| (link, std::fs::File::open(entry.path()).unwrap()))
        })
        .unzip();
    assert!(
        namespaces.len() == 3 && !holders(&namespaces).is_empty(),
        "{namespaces:?}"
    );
    run.kill().unwrap();
    run.wait().unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holders(&namespaces).is_empty() {
        assert!(Instant::now() < deadline, "{:?}", holders(&namespaces));
        std::thread::sleep(Duration::from_millis(100));
    }
}
