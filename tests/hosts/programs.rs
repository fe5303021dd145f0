//! Command flows and captures.

use std::process::Command;

use nix::sys::signal::Signal;

use crate::support::{Sandbox, eventually, fields, have};
use crate::{has_namespaces, number};

/// rtpbed's own ends as other people's programs, which keep logs to hold the captures to.
/// The sender overloads its link on purpose, and its circuit breaker would end it at a random report.
const OURS: &str = r#"
sender = "{rtpbed} send {receiver_ip}:{port} --controller fixed --rate {max_kbps}kbit --set circuit_breaker=report --duration 1h --out {folder}/own-sender"
receiver = ["{rtpbed}", "recv", "--listen", "{receiver_ip}:{port}", "--out", "{folder}/own-receiver"]
"#;

#[test]
fn captures_become_the_logs_that_the_programs_keep_themselves() {
    if !has_namespaces() {
        return;
    }
    let sandbox = Sandbox::new();
    let network = "duration = '3s'\n[forward]\ndelay = '20ms'\n[backward]\nloss = '5%'\ndelay = '40ms'\n[[flow]]\nkind = 'audio'";
    sandbox.write("s.toml", format!("{network}\n[[flow]]\nkind = 'command'\ndirection = 'backward'\nwarmup = '3s'\nmax_rate = '2mbit'{OURS}"));
    sandbox.run("run s.toml --link userspace --out r");
    let log = |name: &str| sandbox.log(&format!("r/flows/command/{name}"));
    let (sent, received) = (log("sent.log"), log("received.log"));
    assert_eq!(fields(&sent), fields(&log("own-sender/sent.log")));
    assert_eq!(fields(&received), fields(&log("own-receiver/received.log")));
    assert!(
        sandbox
            .deliveries("r", "command")
            .iter()
            .all(|packet| packet.delay >= 0.040)
    );
    let flow = &sandbox.json("r/summary.json")["flows"][1];
    assert!(received.len() < sent.len() && flow["packets_received"] == received.len());
    assert!(number(&flow["feedback"]["packets"]) > 5.0);
    assert!(!sandbox.path("r/flows/command/sender.pcap").exists());
}

#[test]
fn a_suite_takes_programs_in_place_of_a_controller() {
    if !has_namespaces() {
        return;
    }
    let sandbox = Sandbox::new();
    sandbox.write("ours.toml", OURS);
    let all = sandbox.run("suite rfc8867 --controller command:ours.toml --list");
    assert_eq!(
        all.lines().count(),
        sandbox.run("suite rfc8867 --list").lines().count()
    );
    sandbox.run(
        "suite rfc8867-5.1 --controller command:ours.toml --link userspace --duration 3s --out s",
    );
    let mut cells = sandbox
        .path("s")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let cell = cells.find(|path| path.join("run.json").exists()).unwrap();
    let summary = sandbox.json(cell.join("summary.json").to_str().unwrap());
    assert_eq!(summary["flows"][0]["kind"], "command");
    let checks = summary["checks"].as_array().unwrap();
    assert!(
        checks
            .iter()
            .any(|check| check["metric"] == "loss_ratio" && check["value"].is_number())
    );
    assert!(sandbox.read("s/index.html").contains("command:ours.toml"));
}

#[test]
fn bad_commands_are_told_in_one_line() {
    let sandbox = Sandbox::new();
    let mut cases = vec![
        ("", "sim", 2, "needs the sender's command"),
        (
            "sender = 'sleep {prot}'",
            "sim",
            2,
            "s.toml:3: sender: unknown placeholder",
        ),
        (
            "sender = 'no-such-program'",
            "sim",
            2,
            "`no-such-program` is not found",
        ),
        (
            "sender = 'sleep 9'",
            "relay",
            1,
            "cannot run a command flow",
        ),
    ];
    if has_namespaces() {
        cases.push((
            r#"sender = ['sh', '-c', 'echo "$0"; exit 7', '$HOME; *']"#,
            "userspace",
            1,
            "7), saying `$HOME; *`",
        ));
    }
    for (keys, link, code, words) in cases {
        sandbox.write("s.toml", format!("[[flow]]\nkind = 'command'\n{keys}"));
        let (found, said) = sandbox.spawn(&format!("run s.toml --link {link}")).end();
        assert!(
            found == Some(code) && said.lines().last().unwrap().contains(words),
            "{said}"
        );
    }
}

/// The network namespace of each process that has `mark` in its command line.
pub(crate) fn processes(mark: &str) -> Vec<std::path::PathBuf> {
    let all = std::fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .map(|entry| entry.path());
    let marked = all.filter(|path| {
        std::fs::read_to_string(path.join("cmdline")).is_ok_and(|line| line.contains(mark))
    });
    marked
        .filter_map(|path| path.join("ns/net").read_link().ok())
        .collect()
}

#[test]
fn no_process_outlives_the_run_however_it_ends() {
    if !has_namespaces() {
        return;
    }
    for (signal, pause) in [
        (Signal::SIGKILL, ""),
        (Signal::SIGKILL, "pause = '2s-90s'"),
        (Signal::SIGINT, ""),
    ] {
        let sandbox = Sandbox::new();
        // A daemon that has left its session and its parent, and a program that heeds no signal.
        let mark = format!("120.{}", std::process::id());
        let script =
            format!(r#"trap "" INT TERM; (setsid sleep {mark} &); touch "$0/$1"; sleep {mark}"#);
        let stubborn = |name| format!("{name} = ['sh', '-c', '{script}', '{{folder}}', '{name}']");
        let programs = ["sender", "receiver"].map(stubborn).join("\n");
        sandbox.write(
            "s.toml",
            format!(
                "duration = '100s'\n[[flow]]\nkind = 'command'\nwarmup = '0s'\n{pause}\n{programs}"
            ),
        );
        let run = sandbox.spawn(&format!(
            "run s.toml --link userspace --tag mark={mark} --out r"
        ));
        eventually(|| {
            ["sender", "receiver"]
                .iter()
                .all(|name| sandbox.path("r/flows/command").join(name).exists())
        });
        if !pause.is_empty() {
            std::thread::sleep(std::time::Duration::from_millis(2_500));
        }
        let mut namespaces = processes(&mark);
        namespaces.sort();
        namespaces.dedup();
        assert_eq!(namespaces.len(), 3, "the runner's, and the two hosts'");
        run.signal(signal);
        run.end();
        // The namespaces have no name, so with the last process and its descriptors they are gone.
        eventually(|| processes(&mark).is_empty());
        if signal == Signal::SIGINT {
            assert!(
                sandbox.json("r/summary.json")["health"]["problems"]
                    .to_string()
                    .contains("sent no RTP")
            );
        }
    }
}

#[test]
fn tshark_reads_in_the_captures_of_every_link_what_the_logs_have() {
    if !have("tshark") {
        return;
    }
    for link in ["sim", "relay"]
        .into_iter()
        .chain(has_namespaces().then_some("userspace"))
    {
        let sandbox = Sandbox::new();
        sandbox.run(&format!(
            "run --link {link} --duration 1s --set forward.loss=10% --ecn classic --pcap --out r"
        ));
        for (capture, log) in [("sender", "sent"), ("receiver", "received")] {
            let output = Command::new("tshark")
                .args(
                    "-d udp.port==1-65535,rtp -Y rtp -T fields -e rtp.seq -e ip.dsfield.ecn -r"
                        .split(' '),
                )
                .arg(sandbox.path(&format!("r/flows/video/{capture}.pcap")))
                .output();
            let log = sandbox.log(&format!("r/flows/video/{log}.log"));
            let expected = log
                .iter()
                .map(|line| format!("{}\t2\n", line.fields.split('\t').nth(2).unwrap()));
            assert_eq!(
                String::from_utf8(output.unwrap().stdout).unwrap(),
                String::from_iter(expected),
                "{link}"
            );
        }
    }
}
