//! The metrics that packet logs give.

use rtpbed_analysis::{Analysis, Input};
use serde_json::json;

use crate::support::{Files, Packet, analyse, between, deliver, expect, steady, stream};

#[test]
fn counts_delay_loss_and_rates() {
    // Of 1,000 packets, 100-102 and 500 are lost, 300 takes 450 ms, and 700 comes twice.
    let sent = steady(1, 1_000, 10);
    let mut received = deliver(&sent, |index| match index {
        100..=102 | 500 => None,
        300 => Some(450),
        _ => Some(50),
    });
    received.extend(deliver(&sent[700..701], |_| Some(55)));
    let files = Files::new();
    let input = files.logs(&sent, &received);
    expect(
        &analyse(&input)["flows"][0],
        json!({
            "packets_sent": 1_000, "packets_received": 996, "packets_lost": 4, "loss_ratio": 0.004,
            "packets_duplicated": 1, "packets_reordered": 1, "packets_discarded": 1,
            "bytes_sent": 1_000_000, "bytes_received": 996_000,
            "loss_burst_packets.count": 2, "loss_burst_packets.max": 3, "loss_burst_packets.mean": 2,
            "delay_ms.min": 50, "delay_ms.max": 450, "delay_ms.mean": 50.0 + 400.0 / 996.0,
            "delay_ms.variance": 400.0 * 400.0 * 995.0 / (996.0 * 996.0),
            "queuing_delay_ms.p50": 0, "queuing_delay_ms.max": 400, "interarrival_ms.max": 40,
            "send_rate_bps.mean": 800e3, "send_rate_bps.stddev": 0, "rate_variation": 0,
        }),
    );
    // From 2 to 8 s, 600 packets were due: one is lost, one doubled, and one late.
    let part = Analysis::new(&input, between(2, 8)).unwrap().json();
    expect(
        &part["flows"][0],
        json!({
            "packets_sent": 600, "packets_received": 599, "packets_lost": 1,
            "receive_rate_bps.count": 30, "receive_rate_bps.mean": 800e3, "receive_rate_bps.max": 840e3,
            "goodput_bps.mean": 598.0 * 8e3 / 6.0,
        }),
    );
}

#[test]
fn utilization_and_convergence_follow_a_capacity_step() {
    // The capacity halves at 10 s, and the flow goes from 960 to 460 bytes a packet at 13 s.
    let mut sent = steady(1, 960, 31);
    sent[1_300..].iter_mut().for_each(|p| p.bytes = 460);
    let files = Files::new();
    let input = Input {
        capacity: Some("1mbit, 500kbit@10s".into()),
        ..files.logs(&sent, &deliver(&sent, |_| Some(0)))
    };
    expect(
        &Analysis::new(&input, between(0, 30)).unwrap().json(),
        json!({
            "links.0.utilization.min": 0.8, "links.0.utilization.max": 1.6,
            "links.0.utilization.mean": (27.0 * 0.8 + 3.0 * 1.6) / 30.0,
            "links.0.offered_ratio": (13.0 * 0.8 + 17.0 * 0.4) / 20.0,
            "links.0.carried_ratio": (13.0 * 0.8 + 17.0 * 0.4) / 20.0,
            "phases.0.to_s": 10, "phases.1.from_s": 10, "phases.0.flows.0.send_rate_bps.mean": 768e3,
            // The second from 12.8 s has a mean of 560 bytes, which is over 20 % above 460.
            "flows.0.convergence.0.time_s": 0, "flows.0.convergence.1.time_s": 3,
            "flows.0.convergence.1.rate_bps": 368e3, "flows.0.unconverged_phases": 0,
        }),
    );
}

#[test]
fn a_square_wave_oscillates_and_never_converges() {
    // Two seconds at 2.4 Mbit/s, two at 400 kbit/s, and so on.
    let mut sent = steady(1, 500, 21);
    sent.iter_mut()
        .filter(|p| p.ms / 2_000 % 2 == 0)
        .for_each(|p| p.bytes = 3_000);
    let files = Files::new();
    let found = Analysis::new(&files.logs(&sent, &sent), between(0, 20))
        .unwrap()
        .json();
    expect(
        &found,
        json!({
            "flows.0.oscillation.count": 9, "flows.0.oscillation.per_minute": 27,
            "flows.0.rate_variation": 1_250.0 / 1_750.0,
            "flows.0.convergence.0.time_s": null, "flows.0.unconverged_phases": 1,
            // Of the 99 neighbouring pairs of 200 ms, 90 are alike and 9 unlike.
            "traffic.autocorrelation.2.coefficients.1": 0.81,
            "traffic.autocorrelation.2.coefficients.10": -0.9,
        }),
    );
}

#[test]
fn a_slow_swing_is_no_oscillation() {
    let mut sent = steady(1, 500, 6);
    for packet in &mut sent {
        packet.bytes = [500, 1_500, 3_000][packet.ms as usize / 2_000];
    }
    let files = Files::new();
    expect(
        &analyse(&files.logs(&sent, &sent)),
        json!({"flows.0.oscillation.count": 0}),
    );
}

#[test]
fn fairness_of_unequal_flows() {
    let sent = [steady(1, 100, 41), steady(2, 200, 41), steady(3, 400, 41)].concat();
    let files = Files::new();
    expect(
        &analyse(&files.logs(&sent, &sent))["links"][0]["fairness"],
        json!({
            "0.interval_s": 1, "0.ratio.count": 40, "1.ratio.count": 8, "2.ratio.count": 2,
            "1.ratio.mean": 4, "1.within_guideline": 0, "2.jain.mean": 49.0 / (3.0 * 21.0),
            "0.cross_ratio": null,
        }),
    );
}

#[test]
fn frames_freezes_and_gaps_from_timestamps() {
    // Two packets 3 ms apart every 40 ms. Frames 50 to 59 lose their second packet.
    let sent = stream(1, 500, (0..500).map(|n| n / 2 * 40 + n % 2 * 3));
    let frame = |p: Packet| Packet {
        timestamp: p.index as u32 / 2 * 3_600,
        ..p
    };
    let sent: Vec<_> = sent.into_iter().map(frame).collect();
    let lost = |index: i64| (100..120).contains(&index) && index % 2 == 1;
    let files = Files::new();
    let found = analyse(&files.logs(&sent, &deliver(&sent, |i| (!lost(i)).then_some(20))));
    expect(
        &found,
        json!({
            "flows.0.frames.count": 250, "flows.0.frames.damaged": 10, "flows.0.frames.delay_ms.mean": 23,
            "flows.0.frames.size_bytes.mean": 1_000, "flows.0.frames.freezes": 1,
            "flows.0.frames.freeze_ms.max": 440, "flows.0.frames.frozen_ratio": 0.44 / 9.963,
            "traffic.interarrival_histogram.bin_ms": 1,
            "traffic.interarrival_histogram.counts.3": 250, "traffic.interarrival_histogram.counts.37": 249,
        }),
    );
}

#[test]
fn a_steady_ramp_is_not_oscillation_and_its_time_is_reported() {
    // Second n has 10 (n + 1) packets of 1,210 bytes, which is 100 (n + 1) kbit/s with headers, on 1 Mbit/s.
    let second = |n: i64| (0..10 * (n + 1)).map(move |at| n * 1_000 + at * 100 / (n + 1));
    let sent = stream(1, 1_210, (0..10).flat_map(second));
    let files = Files::new();
    let check = json!({"metric": "ramp_up_s", "flow": "v", "max": "8s"});
    files.manifest(json!([{"name": "v"}]), json!([check]));
    files.flow("v", &sent, &deliver(&sent, |_| Some(0)));
    expect(
        &files.analysis().json(),
        json!({
            // The deviation of 1 to 10 is the root of 8.25.
            "flows.0.rate_variation": 8.25_f64.sqrt() / 5.5, "flows.0.detrended_rate_variation": 0,
            "flows.0.ramp_up_s": 9, "checks.0.margin": -1, "checks.0.verdict": "fail",
        }),
    );
}
