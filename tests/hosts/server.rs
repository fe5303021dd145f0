//! `recv` as a server that stays up, and what both ends print.

use nix::sys::signal::Signal;

use crate::relay;
use crate::support::{Sandbox, eventually, fields};

fn folders(sandbox: &Sandbox) -> Vec<String> {
    let entries = sandbox.path("r").read_dir().unwrap().map(Result::unwrap);
    let folders = entries.filter(|entry| entry.path().is_dir());
    let mut names =
        Vec::from_iter(folders.map(|entry| format!("r/{}", entry.file_name().display())));
    names.sort();
    names
}

#[test]
fn senders_come_and_go_and_each_leaves_a_whole_folder() {
    let sandbox = Sandbox::new();
    let (receiver, address) = sandbox.recv("127.0.0.1", "--per-sender --idle-timeout 3s --out r");
    let said = sandbox.output(&format!("send {address} --duration 2500ms --out a"));
    sandbox.run(&format!(
        "send {address} --duration 300ms --transport quic --insecure --out b"
    ));
    let killed = sandbox.spawn(&format!("send {address} --duration 100s --out c"));
    eventually(|| folders(&sandbox).len() == 3);
    killed.signal(Signal::SIGKILL);
    let folders = folders(&sandbox);
    for folder in &folders {
        let status = format!("{folder}/receiver.json");
        eventually(|| sandbox.path(&status).exists() && sandbox.json(&status)["finished"] == true);
    }
    for (sender, folder) in ["a", "b"].iter().zip(&folders) {
        let sent = sandbox.log(&format!("{sender}/sent.log"));
        assert_eq!(
            fields(&sent),
            fields(&sandbox.log(&format!("{folder}/received.log")))
        );
        let summary = sandbox.run(&format!("analyze {sender} {folder} --json"));
        let summary: serde_json::Value = serde_json::from_str(&summary).unwrap();
        assert_eq!(summary["flows"][0]["packets_received"], sent.len());
    }
    let (sent, told) = (sandbox.log("a/sent.log").len(), receiver.interrupt());
    assert!(
        told.contains(&format!("has gone: {sent} packets received, 0 lost")),
        "{told}"
    );
    assert!(told.contains("kbit/s"), "{told}");
    let [stdout, stderr] = [said.stdout, said.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(
        stdout.contains(&format!("by feedback: {sent} packets sent")),
        "{stdout}"
    );
    assert!(stderr.matches(" packets ").count() >= 2, "{stderr}");
}

#[test]
fn only_allowed_addresses_are_logged_or_answered() {
    let sandbox = Sandbox::new();
    let (receiver, address) = sandbox.recv("127.0.0.1", "--allow 127.0.0.2/31,::1 --out r");
    let send = |from: u8| {
        sandbox.spawn(&format!(
            "send {address} --bind 127.0.0.{from}:0 --duration 1s --out s{from}"
        ))
    };
    let [allowed, refused] = [3, 4].map(send).map(|sender| sender.finish());
    receiver.interrupt();
    assert!(!allowed.contains("no receiver answered") && refused.contains("no receiver answered"));
    assert_eq!(
        fields(&sandbox.log("s3/sent.log")),
        fields(&sandbox.log("r/received.log"))
    );
    let ignored = sandbox.json("r/receiver.json")["ignored_datagrams"]
        .as_u64()
        .unwrap();
    assert!(ignored as usize > sandbox.log("s4/sent.log").len());
    assert_eq!(
        sandbox
            .output("recv --listen 127.0.0.1:0 --duration 1s --allow 127.0.0.1/33")
            .status
            .code(),
        Some(2)
    );
}

#[test]
fn a_sender_behind_address_translation_is_answered() {
    let sandbox = Sandbox::new();
    let (receiver, address) = sandbox.recv("127.0.0.1", "--out r");
    // The relay gives each client a port of its own, as a NAT does.
    let (_relay, port) = relay(&sandbox, &address.to_string(), "");
    for flags in ["--out udp", "--transport quic --insecure --out quic"] {
        let said = sandbox.run(&format!("send 127.0.0.1:{port} --duration 3s {flags}"));
        assert!(said.contains("by feedback"), "{said}");
    }
    receiver.interrupt();
}
