//! Other people's calls, in the forms that real captures and logs have.

use serde_json::{Value, json};

use crate::bad_input::assert_refused;
use crate::support::{Sandbox, data};

/// A sandbox in which `f` is the folder of field files and `c` that of Chromium's call.
fn with_files() -> Option<Sandbox> {
    let sandbox = Sandbox::new();
    for (folder, name) in [("field", "f"), ("chromium", "c")] {
        std::os::unix::fs::symlink(data(folder)?, sandbox.path(name)).unwrap();
    }
    Some(sandbox)
}

fn analyze(sandbox: &Sandbox, arguments: &str) -> Value {
    serde_json::from_str(&sandbox.run(&format!("analyze {arguments} --json"))).unwrap()
}

fn each(summary: &Value, list: &str, key: &str) -> Value {
    let items = summary[list].as_array().into_iter().flatten();
    items
        .map(|item| {
            item.pointer(&format!("/{key}"))
                .cloned()
                .unwrap_or_default()
        })
        .collect()
}

#[track_caller]
fn assert_warns(summary: &Value, words: &str) {
    assert!(
        summary["warnings"].to_string().contains(words),
        "{words}: {}",
        summary["warnings"]
    );
}

#[test]
fn streams_are_found_through_relays_and_tunnels_and_told_apart() {
    let Some(sandbox) = with_files() else { return };
    for (file, received, lost) in [
        ("turn_part.pcap", json!([150]), json!([0])),
        ("turn_one_way.pcap", json!([150, 150]), json!([0, 0])),
        ("turn_only.pcap", json!([150]), json!([0])),
        ("tcp_4571.pcap", json!([150]), json!([0])),
        ("gtp.pcap", json!([150]), json!([0])),
        ("pppoe.pcap", json!([150]), json!([0])),
        ("voice.rtpdump", json!([150]), json!([0])),
        ("same_ssrc_next_call.pcap", json!([150, 150]), json!([0, 0])),
        ("same_ssrc_two_calls.pcap", json!([150, 150]), json!([0, 0])),
        (
            "ssrc0_merged.pcap",
            json!([20, 20, 20, 20]),
            json!([0, 0, 0, 0]),
        ),
        ("relay_hides_loss.pcap", json!([150, 135]), json!([0, 15])),
        ("any_twice.pcap", json!([150]), json!([0])),
        ("gso.pcap", json!([90]), json!([0])),
        ("tshark_other_order.csv", json!([150]), json!([0])),
    ] {
        let found = analyze(&sandbox, &format!("f/{file}"));
        assert_eq!(
            [
                each(&found, "flows", "packets_received"),
                each(&found, "flows", "packets_lost")
            ],
            [received, lost],
            "{file}"
        );
        assert!(
            each(&found, "flows", "packets_duplicated")
                .as_array()
                .unwrap()
                .iter()
                .all(|count| count == 0),
            "{file}"
        );
        assert!(!found["warnings"].to_string().contains("go back"), "{file}");
        if file != "gso.pcap" {
            let flow = &found["flows"][0];
            assert_eq!(
                flow["bytes_received"],
                160 * flow["packets_received"].as_u64().unwrap(),
                "{file}"
            );
        }
    }
    let two = analyze(&sandbox, "f/same_ssrc_two_calls.pcap");
    assert_eq!(
        each(&two, "flows", "name"),
        json!(["11111111", "11111111-2"])
    );
    assert_eq!(each(&two, "streams", "call"), json!([1, 2]));
    assert_warns(
        &analyze(&sandbox, "f/zoom_like.pcap"),
        "150 of 150 packets were not understood: 150 Zoom's own framing",
    );
}

#[test]
fn two_ends_agree_across_a_change_of_path_and_padding_is_neither_payload_nor_a_frame() {
    let Some(sandbox) = with_files() else { return };
    let switched = analyze(
        &sandbox,
        "--sent f/switch_sent.pcap --received f/switch_received.pcap",
    );
    assert_eq!(each(&switched, "flows", "packets_received"), json!([150]));
    assert!((switched["flows"][0]["delay_ms"]["mean"].as_f64().unwrap() - 46.667).abs() < 0.01);
    let padded = analyze(
        &sandbox,
        "--sent f/padding_only.pcap --received f/padding_only.pcap",
    );
    assert_eq!(padded["flows"][0]["frames"]["count"], 60);
    for end in ["--sent", "--received"] {
        let [plain, probes] = ["plain", "probes"]
            .map(|file| analyze(&sandbox, &format!("{end} f/srtp_rtx_{file}.pcap")));
        assert_eq!(
            each(&probes, "streams", "role"),
            json!(["video", "retransmission"])
        );
        assert_eq!(each(&probes, "streams", "padding_packets"), json!([0, 20]));
        for key in ["repair/bytes_sent", "repair/bytes_received"] {
            assert_eq!(each(&probes, "flows", key), each(&plain, "flows", key));
        }
    }
    let both_ways = analyze(&sandbox, "f/two_way.pcap");
    assert_eq!(
        each(&both_ways, "streams", "direction"),
        json!(["forward", "backward"])
    );
    assert_eq!(each(&both_ways, "links", "fairness"), json!([[], []]));
}

#[test]
fn a_file_that_could_be_misread_is_refused_with_the_remedy() {
    let Some(sandbox) = with_files() else { return };
    assert_refused(
        &sandbox,
        "analyze f/wireshark_export.csv",
        "Wireshark's list of packets",
    );
    let capacity = "--sent f/voice.pcap --capacity f/mbit_trace.txt";
    assert_refused(&sandbox, &format!("analyze {capacity}"), "--capacity-unit");
    assert_eq!(
        analyze(&sandbox, &format!("{capacity} --capacity-unit mbit"))["links"][0]["capacity_bps"]
            ["max"],
        2.5e6
    );
    let rows = sandbox.read("f/tshark_other_order.csv");
    sandbox.write("bare.csv", rows.split_once('\n').unwrap().1);
    assert_refused(&sandbox, "analyze bare.csv", "name the columns in a header");
}

#[test]
fn chromiums_call_gives_its_own_statistics() {
    let Some(sandbox) = with_files() else { return };
    let last = |file: &str| {
        serde_json::from_str::<Vec<Value>>(sandbox.read(file).lines().last().unwrap()).unwrap()
    };
    let stats = [last("c/sender-stats.jsonl"), last("c/receiver-stats.jsonl")].concat();
    let theirs = |kind: &str, of: &str| {
        stats
            .iter()
            .find(|entry| entry["kind"] == kind && entry["type"] == of)
            .unwrap()
    };
    for flags in ["--sdp c/offer.sdp --sdp c/answer.sdp --srtp-tag 10", ""] {
        let found = analyze(
            &sandbox,
            &format!("--sent c/sender.pcap --received c/receiver.pcap {flags}"),
        );
        assert_eq!(
            each(&found, "streams", "role"),
            json!(["audio", "video", "retransmission"])
        );
        assert_eq!(each(&found, "links", "fairness"), json!([[]]));
        for (flow, kind) in found["flows"]
            .as_array()
            .unwrap()
            .iter()
            .zip(["audio", "video"])
        {
            let with_repair =
                |key: &str| flow[key].as_u64().unwrap() + flow["repair"][key].as_u64().unwrap_or(0);
            let sent = theirs(kind, "outbound-rtp");
            assert_eq!(sent["packetsSent"], with_repair("packets_sent"));
            assert_eq!(sent["bytesSent"], with_repair("bytes_sent"));
            assert_eq!(sent["framesSent"], flow["frames"]["count"]);
            assert_eq!(
                theirs(kind, "inbound-rtp")["packetsLost"],
                flow["packets_lost"]
            );
        }
    }
}

#[test]
fn the_feedback_in_a_senders_capture_gives_the_runs_loss_and_queuing_delay() {
    let sandbox = Sandbox::new();
    for format in ["ccfb", "twcc"] {
        sandbox.run(&format!("run --link sim --seed 1 --pcap --feedback {format} --set forward.loss=2% --out {format}"));
        let run = &sandbox.json(&format!("{format}/summary.json"))["flows"][0];
        let found = &analyze(
            &sandbox,
            &format!("--sent {format}/flows/video/sender.pcap"),
        )["flows"][0];
        let count = |flow: &Value, key: &str| flow[format!("packets_{key}")].as_u64().unwrap();
        let (lost, unknown) = (count(found, "lost"), count(found, "unobserved"));
        assert!(
            lost > 20 && unknown < 20 && (lost..=lost + unknown).contains(&count(run, "lost")),
            "{lost} {unknown}"
        );
        for quantile in ["p50", "p95"] {
            let [ours, theirs] =
                [found, run].map(|flow| flow["queuing_delay_ms"][quantile].as_f64().unwrap());
            assert!(
                (ours - theirs).abs() < 2.0,
                "{format} {quantile}: {ours}, not {theirs}"
            );
        }
        assert!(found["delay_ms"].is_null());
    }
}
