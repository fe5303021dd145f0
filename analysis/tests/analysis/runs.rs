//! What a run's other files add to its logs, and its health.

use rtpbed_analysis::Input;
use serde_json::json;

use crate::support::{
    Files, Packet, START, analyse, deliver, expect, log, mentions, steady, stream,
};

#[test]
fn frame_delay_key_frame_recovery_and_feedback() {
    // Frame n is captured 5 ms before packet n leaves. 200 is lost, and 230 is the next key frame.
    let files = Files::simple_run(|index| (index != 200).then_some(50));
    let row = |n: i64| {
        format!(
            "00000001,{},1000,1,{}",
            n * 900,
            u8::from(n == 0 || n == 230)
        )
    };
    let header = "ssrc,rtp_timestamp,bytes,packets,key";
    files.table(
        "flows/v/sent_frames.csv",
        header,
        (0..1_000).map(|n| (n * 10 - 5, row(n))),
    );
    let arrived = (0..1_000).filter(|n| *n != 200);
    let arrived = arrived.map(|n| {
        (
            n * 10 + 50,
            format!("{},1,{}", row(n), u8::from(!(200..230).contains(&n))),
        )
    });
    files.table(
        "flows/v/received_frames.csv",
        &format!("{header},complete,decodable"),
        arrived,
    );
    let feedback = [
        (1_000, "ccfb"),
        (2_100, "rr pli"),
        (2_200, "pli"),
        (9_000, "fir"),
    ];
    let feedback = feedback.map(|(ms, contents)| (ms, format!("00000001,260,{contents}")));
    files.table("flows/v/feedback.csv", "ssrc,ip_bytes,contents", feedback);
    files.table(
        "flows/v/ecn.csv",
        "ssrc,not_ect,ect0,ect1,ce",
        [(500, "00000001,0,45,0,5".into())],
    );
    let targets = [(0, "100,".into()), (100, "300,80".into())];
    files.table("flows/v/controller.csv", "target_bps,rtt_ms", targets);
    expect(
        &files.analysis().json()["flows"][0],
        json!({
            "frames.key": 2, "frames.complete": 999, "frames.decodable": 970, "frames.damaged": 1,
            "frames.delay_ms.mean": 55, "frames.freezes": 1, "frames.freeze_ms.max": 310,
            "key_frame_requests.pli": 2, "key_frame_requests.fir": 1, "key_frame_requests.unanswered": 1,
            "key_frame_requests.recovery_ms.count": 1, "key_frame_requests.recovery_ms.max": 250,
            "feedback.bytes": 1_040, "feedback.overhead_ratio": 0.001, "feedback.rate_bps.mean": 832,
            "ecn.mark_ratio": 0.1, "target_rate_bps.mean": 200, "rtt_ms.mean": 80,
        }),
    );
}

#[test]
fn loss_before_and_after_repair() {
    // 100, 200 and 300 are lost and sent again: in time, too late, and in vain.
    let (files, media) = (Files::simple_run(|_| None), steady(1, 1_000, 10));
    let repairs = stream(2, 1_002, [1_100, 2_500, 3_100].into_iter());
    let arrived = deliver(&media, |i| (![100, 200, 300].contains(&i)).then_some(50));
    let repaired = deliver(&repairs[..2], |_| Some(50));
    files.flow(
        "v",
        &[media, repairs.clone()].concat(),
        &[arrived, repaired].concat(),
    );
    files.status(
        "flows/v/sender.json",
        json!({"ssrc": "00000001", "repair_ssrc": "00000002"}),
    );
    let row = |p: &Packet| {
        (
            p.ms,
            format!("00000002,{},00000001,{}", p.index, p.index * 100 + 100),
        )
    };
    files.table(
        "flows/v/repairs.csv",
        "ssrc,sequence,original_ssrc,original_sequence",
        repairs.iter().map(row),
    );
    expect(
        &files.analysis().json()["flows"][0],
        json!({
            "packets_sent": 1_000, "packets_lost": 3, "repair.packets_sent": 3, "repair.packets_received": 2,
            "repair.packets_repaired": 2, "repair.packets_repaired_late": 1, "repair.delay_ms.min": 150,
            "repair.packets_lost_after_repair": 1, "repair.loss_ratio_after_repair": 0.001,
        }),
    );
}

#[test]
fn tcp_cross_traffic_and_the_queue() {
    let files = Files::simple_run(|_| Some(0));
    files.manifest(
        json!([{"name": "v"}, {"name": "t", "kind": "tcp"}]),
        json!([]),
    );
    let each_second = |row: fn(i64) -> String| (1..=10).map(move |n| (n * 1_000, row(n)));
    let header = "connections,sent_bytes,sent_packets,retransmitted_packets,rtt_ms,cwnd_bytes";
    files.table(
        "flows/t/transport.csv",
        header,
        each_second(|n| format!("1,{},{},{n},90,5000", n * 26_000, n * 20)),
    );
    files.table(
        "flows/t/delivered.csv",
        "bytes",
        each_second(|n| (n * 25_000).to_string()),
    );
    let header = "hop,direction,capacity_bps,queue_bytes,queue_packets,sent_bytes,sent_packets,queue_drops,random_losses,marks";
    files.table(
        "link.csv",
        header,
        each_second(|n| format!("1,forward,1000000,12500,9,{},0,{n},0,0", n * 100_000)),
    );
    expect(
        &files.analysis().json(),
        json!({
            "flows.1.bytes_received": 250_000, "flows.1.goodput_bps.min": 200e3, "flows.1.delay_ms": null,
            "flows.1.transport.retransmission_ratio": 0.05, "flows.1.rtt_ms.mean": 90,
            "links.0.queue_ms.mean": 100, "links.0.queue_drops": 10, "links.0.carried_ratio": 0.8,
            "links.0.offered_ratio": (104_000.0 + 26_000.0 + 20.0 * 52.0) * 8.0 / 1e6,
            "links.0.fairness.1.cross_ratio.mean": 4, "links.0.fairness.1.cross_within_guideline": 0,
        }),
    );
}

#[test]
fn host_drops_are_not_network_loss() {
    let files = Files::simple_run(|index| (!(100..110).contains(&index)).then_some(50));
    files.status("flows/v/receiver.json", json!({"socket_drops": 7}));
    expect(
        &files.analysis().json(),
        json!({
            "health.ok": false, "flows.0.packets_lost": 3, "flows.0.packets_dropped_by_host": 7,
        }),
    );
}

#[test]
fn health_names_each_fault_and_forgives_a_hiccup() {
    let files = Files::simple_run(|_| Some(50));
    let late = |over: u64, p50: u64, max: u64| json!({"lateness": {"count": 3_000, "over_5ms": over, "p50_us": p50, "max_us": max}});
    files.status("flows/v/sender.json", late(30, 80, 40_000));
    expect(&files.analysis().json(), json!({"health.ok": true}));
    for (status, words) in [
        (late(300, 80, 40_000), "ran late"),
        (late(0, 2_000, 4_000), "ran late"),
        (late(1, 80, 900_000), "ran late"),
        (json!({"finished": false}), "did not finish"),
        (json!({"send_failures": 1}), "refused"),
        (json!({"unwritten_bytes": 1}), "disk"),
        (json!({"clock": "b"}), "different clocks"),
        (json!({"failure": "no route"}), "no route"),
        (json!({"problems": ["odd"]}), "odd"),
    ] {
        files.status("flows/v/sender.json", status);
        mentions(files.analysis().table(), "health: bad");
        mentions(&files.analysis().json()["health"]["problems"], words);
    }
}

#[test]
fn nothing_received_still_gives_a_report() {
    let files = Files::simple_run(|_| None);
    files.analysis().write(&files.path("")).unwrap();
    mentions(files.read("report.html"), "Packets lost");
    expect(
        &files.analysis().json()["flows"][0],
        json!({"packets_lost": 1_000, "delay_ms": null, "frames.freezes": 1}),
    );
    files.write("flows/v/sent.log", "");
    expect(
        &files.analysis().json()["flows"][0],
        json!({"packets_sent": 0, "loss_ratio": null}),
    );
    files.analysis().write(&files.path("")).unwrap();
}

#[test]
fn halves_are_joined_by_ssrc() {
    let (files, a, b) = (Files::new(), steady(1, 100, 2), steady(2, 100, 3));
    for (name, sent) in [("a", &a), ("b", &b)] {
        files.write(&format!("{name}/sent.log"), log(sent));
    }
    files.write(
        "r/received.log",
        log(&deliver(&[b, a].concat(), |_| Some(9))),
    );
    files.status("r/receiver.json", json!({"from_s": START - 5}));
    let paths = ["r", "a", "b"].map(|name| files.path(name)).into();
    expect(
        &analyse(&Input {
            paths,
            ..Input::default()
        }),
        json!({
            "flows.0.packets_received": 200, "flows.1.packets_received": 300, "flows.1.delay_ms.max": 9,
        }),
    );
}
