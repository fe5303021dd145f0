//! Which packet is which, and which are lost.

use proptest::prelude::*;
use rtpbed_analysis::Input;
use serde_json::json;

use crate::support::{
    Files, Packet, analyse, deliver, expect, log, mentions, refusal, steady, stream,
};

#[test]
fn an_outage_longer_than_two_wraps() {
    let timed = stream(1, 100, 0..220_000);
    let constant = Vec::from_iter(timed.iter().map(|p| Packet { timestamp: 0, ..*p }));
    for sent in [timed, constant] {
        let received = deliver(&sent, |i| (!(10_000..160_000).contains(&i)).then_some(30));
        let files = Files::new();
        expect(
            &analyse(&files.logs(&sent, &received))["flows"][0],
            json!({
                "packets_received": 70_000, "packets_lost": 150_000, "packets_duplicated": 0,
                "delay_ms.min": 30, "delay_ms.max": 30, "loss_burst_packets.count": 1,
            }),
        );
        let alone = analyse(&files.received(log(&received)));
        expect(
            &alone["flows"][0],
            json!({"packets_lost": 150_000, "packets_sent": null, "delay_ms": null}),
        );
        mentions(&alone["warnings"], "estimate");
    }
}

#[test]
fn logs_that_start_a_wrap_apart() {
    let sent = stream(1, 100, 0..150_000);
    let received = deliver(&sent, |_| Some(30));
    let files = Files::new();
    let late_receiver = analyse(&files.logs(&sent, &received[70_000..149_000]));
    expect(
        &late_receiver["flows"][0],
        json!({
            "packets_sent": 150_000, "packets_lost": 0, "packets_unobserved": 71_000, "delay_ms.max": 30,
        }),
    );
    mentions(&late_receiver["warnings"], "not as lost");
    expect(
        &analyse(&files.logs(&sent[70_000..], &received))["flows"][0],
        json!({
            "packets_received": 150_000, "packets_unmatched": 70_000, "packets_lost": 0, "delay_ms.min": 30,
        }),
    );
}

#[test]
fn our_receiver_sees_an_outage_at_either_end_as_loss() {
    let files = Files::simple_run(|index| (100..900).contains(&index).then_some(50));
    expect(
        &files.analysis().json()["flows"][0],
        json!({"packets_lost": 200, "packets_unobserved": 0}),
    );
    // Listening from 0.5 to 9.5 s, it could have heard packets 46 to 944.
    let span = json!({"from_s": 1_700_000_000.505, "until_s": 1_700_000_009.495});
    files.status("flows/v/receiver.json", span);
    expect(
        &files.analysis().json()["flows"][0],
        json!({"packets_lost": 99, "packets_unobserved": 101}),
    );
}

#[test]
fn a_delay_that_is_rounded_below_zero_is_no_fault_of_the_clocks() {
    let files = Files::new();
    let line = |micros: u32| format!("100.{micros:06}\t96\t00000001\t1\t0\t0\t100\n");
    let is_healthy = |arrival| {
        let input = Input {
            sent: Some(files.write("sent.log", line(500))),
            ..files.received(line(arrival))
        };
        analyse(&input)["health"]["ok"] == true
    };
    assert!(is_healthy(499));
    assert!(!is_healthy(480));
}

#[test]
fn ambiguity_is_named() {
    let (files, sent) = (Files::new(), steady(1, 100, 1));
    let swapped = analyse(&files.logs(&deliver(&sent, |_| Some(20)), &sent));
    mentions(&swapped["health"]["problems"], "swapped");
    let skewed = analyse(&files.logs(&sent, &deliver(&sent, |index| Some(index - 5))));
    mentions(&skewed["health"]["problems"], "negative");
    mentions(
        refusal(&files.logs(&sent, &steady(2, 100, 1))),
        "no SSRC in common",
    );
    let alone = Input {
        received: None,
        ..files.logs(&sent, &[])
    };
    expect(
        &analyse(&alone)["flows"][0],
        json!({"packets_sent": 100, "packets_lost": null}),
    );
}

#[test]
fn a_jump_that_time_cannot_explain_is_named() {
    let (files, sent) = (Files::new(), steady(1, 100, 100));
    for step in [20_000, -20_000] {
        let restart = |p: &Packet| Packet {
            index: p.index + step * i64::from(p.index >= 500),
            ..*p
        };
        let restarted = log(&Vec::from_iter(sent.iter().map(restart)));
        let found = analyse(&files.received(restarted));
        mentions(&found["warnings"], "restarts");
        expect(
            &found,
            json!({"flows.0.packets_lost": 0, "flows.0.packets_received": 10_000}),
        );
    }
    let outage = deliver(&sent, |i| (!(500..9_000).contains(&i)).then_some(30));
    expect(
        &analyse(&files.received(log(&outage))),
        json!({"warnings": [], "flows.0.packets_lost": 8_500}),
    );
}

#[test]
fn retransmissions_in_bare_logs_are_no_rival_flow() {
    let (files, media) = (Files::new(), steady(1, 1_000, 10));
    let is_lost = |index: i64| index % 20 == 5;
    let arrived = deliver(&media, |index| (!is_lost(index)).then_some(30));
    for (bytes, flows) in [(1_002, 1), (1_000, 2)] {
        let again = |p: &Packet| Packet {
            ms: p.ms + 70,
            ssrc: 2,
            index: p.index / 20,
            bytes,
            ..*p
        };
        let second = Vec::from_iter(media.iter().filter(|p| is_lost(p.index)).map(again));
        let both =
            |a: &[Packet], b: &[Packet]| log(a) + &log(b).replace("\t96\t0000", "\t111\t0000");
        let found = analyse(&Input {
            sent: Some(files.write("out", both(&media, &second))),
            ..files.received(both(&arrived, &deliver(&second, |_| Some(30))))
        });
        assert_eq!(found["flows"].as_array().unwrap().len(), flows);
        if flows == 1 {
            expect(
                &found["flows"][0],
                json!({
                    "packets_lost": 50, "repair.packets_sent": 50, "repair.bytes_received": 50_100,
                    "repair.packets_repaired": null, "repair.loss_ratio_after_repair": null,
                }),
            );
            mentions(
                &found["warnings"],
                "00000002 is taken for its retransmissions",
            );
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
    #[test]
    fn any_mix_of_loss_reordering_and_duplicates_is_counted(
        first in 65_300..65_536i64,
        inner in proptest::collection::vec((0..3usize, 1..300i64), 300),
    ) {
        let fates = [&[(1, 1)], &inner[..], &[(1, 400)]].concat();
        let shift = |p: &Packet| Packet { index: p.index + first, ..*p };
        let sent: Vec<_> = stream(1, 100, (0..302).map(|n| n * 10)).iter().map(shift).collect();
        let copy = |n: usize| deliver(&sent, |index| {
            let (copies, delay) = fates[(index - first) as usize];
            (copies > n).then_some(delay + 7 * n as i64)
        });
        let (files, received) = (Files::new(), [copy(0), copy(1)].concat());
        let count = |copies| fates.iter().filter(|fate| fate.0 == copies).count();
        let counts = json!({"packets_lost": count(0), "packets_duplicated": count(2), "packets_received": 302 - count(0)});
        expect(&analyse(&files.received(log(&received)))["flows"][0], counts.clone());
        let both = &analyse(&files.logs(&sent, &received))["flows"][0];
        expect(both, counts);
        let total: i64 = fates.iter().filter(|fate| fate.0 > 0).map(|fate| fate.1).sum();
        expect(both, json!({"delay_ms.mean": total as f64 / (302 - count(0)) as f64}));
    }
}
