//! Runs on real sockets. They assert only what a noisy machine cannot break.

use std::net::UdpSocket;

use nix::sys::signal::Signal;

use crate::support::{Sandbox, eventually, fields};

#[test]
fn a_run_on_the_relay_delays_every_packet_and_reports() {
    let sandbox = Sandbox::new();
    let json = sandbox.run(
        "run --link relay --duration 2s --set forward.delay=40ms --set forward.queue=9s --json",
    );
    let summary: serde_json::Value = serde_json::from_str(&json).unwrap();
    let run = "rtpbed-results/default-1";
    assert_eq!(summary, sandbox.json(&format!("{run}/summary.json")));
    let packets = sandbox.deliveries(run, "video");
    assert!(packets.len() > 20 && packets.iter().all(|packet| packet.delay >= 0.040));
    assert_eq!(summary["flows"][0]["packets_sent"], packets.len());
    assert!(
        sandbox
            .read(&format!("{run}/report.html"))
            .contains("video")
    );
}

#[test]
fn either_signal_ends_a_run_with_whole_logs_and_a_report() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let sandbox = Sandbox::new();
        let run = sandbox.spawn("run --link relay --duration 200s --set forward.queue=9s --out r");
        eventually(|| sandbox.has_lines("r/flows/video/received.log"));
        run.signal(signal);
        run.finish();
        let (sent, received) = (
            sandbox.log("r/flows/video/sent.log"),
            sandbox.log("r/flows/video/received.log"),
        );
        assert_eq!(fields(&sent), fields(&received));
        assert!(sent[sent.len() - 1].time - sent[0].time < 100.0);
        assert!(sandbox.path("r/report.html").exists());
    }
}

#[test]
fn one_receiver_serves_two_senders_among_junk() {
    for host in ["127.0.0.1", "[::1]"] {
        let Ok(stranger) = UdpSocket::bind(format!("{host}:0")) else {
            return crate::support::skip(format!("this machine has no {host}"));
        };
        let sandbox = Sandbox::new();
        let (receiver, address) = sandbox.recv(host, "--out r");
        let senders = ["a", "b"]
            .map(|out| sandbox.spawn(&format!("send {address} --duration 1s --out {out}")));
        for junk in [
            &b""[..],
            b"hello, receiver",
            &[0x80, 96, 0],
            &[0x80, 200, 0, 6, 0, 0],
        ] {
            stranger.send_to(junk, address).unwrap();
        }
        senders.into_iter().for_each(|sender| _ = sender.finish());
        receiver.interrupt();
        let (a, b, received) = (
            sandbox.log("a/sent.log"),
            sandbox.log("b/sent.log"),
            sandbox.log("r/received.log"),
        );
        let (mut sent, mut arrived) = ([fields(&a), fields(&b)].concat(), fields(&received));
        sent.sort_unstable();
        arrived.sort_unstable();
        assert_eq!(sent, arrived);
        assert_eq!(sandbox.json("r/receiver.json")["ignored_datagrams"], 4);
        assert_eq!(
            sandbox.json("r/summary.json")["flows"]
                .as_array()
                .unwrap()
                .len(),
            2
        );
    }
}

#[test]
fn a_stalled_receivers_drops_are_the_hosts_and_not_the_networks() {
    let sandbox = Sandbox::new();
    let (receiver, address) = sandbox.recv("127.0.0.1", "--out both");
    receiver.signal(Signal::SIGSTOP);
    sandbox.run(&format!(
        "send {address} --controller fixed --source cbr --rate 100mbit --duration 2s --out both"
    ));
    receiver.signal(Signal::SIGCONT);
    receiver.interrupt();
    let missing = sandbox.log("both/sent.log").len() - sandbox.log("both/received.log").len();
    let drops = sandbox.json("both/receiver.json")["socket_drops"]
        .as_u64()
        .unwrap() as usize;
    // The sender's reports and its RRTR requests are dropped too.
    assert!(
        missing > 0 && (missing..missing + 30).contains(&drops),
        "{missing} {drops}"
    );
    assert_eq!(sandbox.json("both/summary.json")["health"]["ok"], false);
}

#[test]
fn a_sender_with_no_receiver_says_so() {
    let deaf = UdpSocket::bind("127.0.0.1:0").unwrap();
    let sandbox = Sandbox::new();
    let said = sandbox
        .spawn(&format!(
            "send {} --duration 300ms",
            deaf.local_addr().unwrap()
        ))
        .finish();
    assert!(said.contains("no receiver answered"), "{said}");
}

#[test]
fn a_port_in_use_fails_and_leaves_no_folder() {
    let holder = UdpSocket::bind("127.0.0.1:0").unwrap();
    let sandbox = Sandbox::new();
    let output = sandbox.output(&format!(
        "recv --listen {} --duration 1s --out r",
        holder.local_addr().unwrap()
    ));
    assert_eq!(output.status.code(), Some(1));
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("in use") && !sandbox.path("r").exists()
    );
}
