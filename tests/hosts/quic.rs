//! RTP over QUIC.

use serde_json::Value;

use crate::support::{Sandbox, fields, have};
use crate::{number, numbers};

/// The first flow of a run on `sim`, in a folder `r`.
fn simulate(flags: &str) -> (Sandbox, Value) {
    let sandbox = Sandbox::new();
    sandbox.run(&format!("run --link sim --seed 1 {flags} --out r"));
    let summary = sandbox.json("r/summary.json");
    assert_eq!(
        summary["health"]["problems"],
        serde_json::json!([]),
        "{flags}"
    );
    (sandbox, summary["flows"][0].clone())
}

#[test]
fn nada_on_case_5_1_is_within_10_percent_of_its_udp_rate() {
    let rates = |flags: &str| {
        let summary = simulate(&format!("rfc8867-5.1 {flags}"))
            .0
            .json("r/summary.json");
        let parts = [&summary]
            .into_iter()
            .chain(summary["phases"].as_array().unwrap());
        Vec::from_iter(parts.map(|part| number(&part["flows"][0]["receive_rate_bps"]["mean"])))
    };
    let (udp, quic) = (rates(""), rates("--transport quic"));
    assert_eq!((udp.len(), quic.len()), (5, 5));
    let is_near = |(udp, quic): (&f64, &f64)| (quic / udp - 1.0).abs() < 0.1;
    assert!(udp.iter().zip(&quic).all(is_near), "{udp:?} {quic:?}");
}

#[test]
fn every_controller_and_source_works_in_both_modes() {
    let pairs = [
        "--controller nada --source trace --feedback twcc --set flow.video.nack=true",
        "--controller gcc --source hybrid",
        "--controller scream --source statistical",
        "--controller tfrc --source cbr",
        "--controller vtfrc --source trace",
        "--controller fixed --rate 700kbit --set flow.video.pause=3s-5s",
    ];
    for flags in pairs {
        let flags = format!("{flags} --duration 20s --set forward.rate=1mbit");
        let udp = number(&simulate(&flags).1["bytes_received"]);
        for mode in ["datagram", "stream"] {
            let (_, flow) = simulate(&format!(
                "{flags} --transport quic --set flow.video.quic.mode={mode}"
            ));
            let ratio = number(&flow["bytes_received"]) / udp;
            assert!((0.7..1.3).contains(&ratio), "{flags}, {mode}: {ratio}");
            assert!(number(&flow["transport"]["rtt_ms"]["min"]) >= 50.0);
        }
    }
}

#[test]
fn streams_mend_losses_until_their_deadline() {
    let lossy = "--transport quic --controller fixed --rate 500kbit --set forward.loss=5% --set flow.video.quic";
    let (_, datagrams) = simulate(&format!("{lossy}.mode=datagram"));
    assert!((0.03..0.07).contains(&number(&datagrams["loss_ratio"])));
    let (_, patient) = simulate(&format!(
        "{lossy}.mode=stream --set flow.video.quic.deadline=2s"
    ));
    assert_eq!(
        (
            &patient["packets_lost"],
            &patient["key_frame_requests"]["count"]
        ),
        (&0.into(), &0.into())
    );
    let (sandbox, hasty) = simulate(&format!(
        "{lossy}.mode=stream --set flow.video.quic.deadline=40ms"
    ));
    assert!(number(&hasty["loss_ratio"]) > 0.03);
    assert!(number(&hasty["delay_ms"]["max"]) < number(&patient["delay_ms"]["max"]));
    assert!(
        sandbox
            .read("r/flows/video/cancelled_frames.csv")
            .lines()
            .count()
            > 30
    );
}

#[test]
fn a_full_window_holds_media_in_the_pacer_and_not_in_quic() {
    for mode in ["datagram", "stream"] {
        for congestion in ["newreno", "cubic", "bbr"] {
            let (sandbox, flow) = simulate(&format!(
                "--transport quic --controller fixed --rate 3mbit --set forward.rate=1mbit --set forward.queue=100ms \
                 --set flow.video.quic.mode={mode} --set flow.video.quic.congestion={congestion}"
            ));
            let case = format!("{mode}, {congestion}: {flow}");
            // The path has 25 ms, and its queue 100. A stream's packets may also wait for a retransmission.
            assert!(
                number(&flow["delay_ms"]["p50"]) < if mode == "stream" { 450.0 } else { 150.0 },
                "{case}"
            );
            assert!(
                number(&flow["transport"]["cwnd_bytes"]["max"]) < 1e7,
                "{case}"
            );
            // quinn's BBR keeps a window that overfills so short a queue.
            if congestion != "bbr" {
                assert!(number(&flow["send_rate_bps"]["mean"]) < 1.1e6, "{case}");
                let queued = numbers(&sandbox.read("r/flows/video/controller.csv"), "queue_bytes");
                // `send_queue` is 2 s, which at the link's rate is 250 KB.
                let peak = queued.into_iter().fold(0.0, f64::max);
                assert!((150e3..400e3).contains(&peak), "{peak} bytes; {case}");
            }
        }
    }
}

#[test]
fn ecn_marks_reach_the_controller_and_an_outage_is_outlived() {
    let (_, flow) = simulate(
        "--transport quic --controller scream --ecn l4s --set forward.aqm=dualpi2 --set forward.rate=1mbit",
    );
    assert!(
        number(&flow["ecn"]["packets_marked"]) > 20.0 && flow["packets_lost"] == 0,
        "{flow}"
    );
    for mode in ["datagram", "stream"] {
        let (sandbox, _) = simulate(&format!(
            "--transport quic --duration 60s --set forward.loss=0%,100%@5s,0%@35s --set flow.video.quic.mode={mode}"
        ));
        assert!(
            sandbox
                .deliveries("r", "video")
                .iter()
                .any(|packet| (35.0..37.0).contains(&packet.arrival))
        );
    }
}

#[test]
fn tshark_finds_the_drafts_alpn_and_no_packet_above_the_mtu() {
    if !have("tshark") {
        return;
    }
    let (sandbox, _) = simulate("--transport quic --duration 2s --set flow.video.mtu=1300 --pcap");
    let output = std::process::Command::new("tshark")
        .args("-d udp.port==5004,quic -T fields -e udp.length -e tls.handshake.extensions_alpn_str -r".split(' '))
        .arg(sandbox.path("r/flows/video/sender.pcap"))
        .output();
    let text = String::from_utf8(output.unwrap().stdout).unwrap();
    assert!(text.lines().next().unwrap().ends_with("\troq-14"), "{text}");
    let lengths = text
        .lines()
        .map(|line| line.split('\t').next().unwrap().parse::<u32>().unwrap());
    assert_eq!(lengths.max(), Some(1_300 + 8));
}

#[test]
fn a_wrong_fingerprint_is_refused_and_the_right_one_logs_every_packet() {
    let sandbox = Sandbox::new();
    let mut receiver =
        sandbox.spawn("recv --listen 127.0.0.1:0 --duration 120s --transport quic --out r");
    let (right, address) = (
        receiver.wait_for("fingerprint is "),
        receiver.wait_for("listening on "),
    );
    let send = format!("send {address} --transport quic --duration 500ms");
    let wrong = format!(
        "{}{}",
        if right.starts_with('0') { 1 } else { 0 },
        &right[1..]
    );
    let (code, said) = sandbox
        .spawn(&format!("{send} --fingerprint {wrong} --out wrong"))
        .end();
    assert!(
        code == Some(1) && said.contains(&format!("fingerprint {right}, not {wrong}")),
        "{said}"
    );
    assert_eq!(sandbox.read("wrong/sent.log"), "");
    assert_eq!(sandbox.output(&send).status.code(), Some(2));
    sandbox.run(&format!("{send} --fingerprint {right} --out pinned"));
    sandbox.run(&format!("{send} --insecure --set quic.mode=stream --set quic.deadline=10s --set quic.flow_id=70000 --out any"));
    sandbox.run(&format!("send {address} --duration 100ms --out udp"));
    receiver.interrupt();
    let logs = ["pinned/sent.log", "any/sent.log", "r/received.log"].map(|name| sandbox.log(name));
    assert_eq!(
        [fields(&logs[0]), fields(&logs[1])].concat(),
        fields(&logs[2])
    );
}

#[test]
fn pem_files_serve_both_ends() {
    if !have("openssl") {
        return;
    }
    let sandbox = Sandbox::new();
    let openssl = |flags: &str| {
        let mut command = std::process::Command::new("openssl");
        let output = command
            .args(flags.split_whitespace())
            .current_dir(sandbox.path(""))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let new = |name| {
        format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem"
        )
    };
    openssl(&new("ca"));
    openssl(&new("other"));
    openssl(&format!(
        "{} -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        new("leaf")
    ));
    let mismatch =
        sandbox.output("recv --listen 127.0.0.1:0 --duration 1s --cert leaf.pem --key other.key");
    assert_eq!(mismatch.status.code(), Some(2));
    let (_receiver, address) = sandbox.recv("127.0.0.1", "--cert leaf.pem --key leaf.key");
    let printed = openssl("x509 -in leaf.pem -noout -fingerprint -sha256");
    let pinned = format!("--fingerprint {}", printed.split_once('=').unwrap().1);
    for (trust, code) in [
        ("--ca ca.pem", 0),
        ("--ca leaf.pem", 0),
        (&pinned, 0),
        ("--ca other.pem", 1),
        ("--ca ca.key", 2),
    ] {
        let output = sandbox.output(&format!(
            "send {address} --transport quic --duration 50ms {trust}"
        ));
        assert_eq!(output.status.code(), Some(code), "{trust}: {output:?}");
    }
}
