//! Results that must follow from what the link did, whatever it does at the ends of a run.

use std::collections::HashSet;

use serde_json::Value;

use crate::support::{Sandbox, data};

const BASE: &str =
    "duration = '100s'\nforward = { rate = '1mbit', delay = '50ms' }\n[[flow]]\nname = 'v'\n";

/// Runs `scenario` in the folder `run`, which must end in good health, and gives its summary.
fn simulate(sandbox: &Sandbox, scenario: &str, flags: &str) -> Value {
    sandbox.write("s.toml", scenario);
    sandbox.run(&format!("run s.toml --link sim --seed 1 --out run {flags}"));
    let summary = sandbox.json("run/summary.json");
    assert_eq!(summary["health"]["problems"], serde_json::json!([]));
    summary
}

fn summary(scenario: &str, flags: &str) -> Value {
    simulate(&Sandbox::new(), scenario, flags)
}

#[track_caller]
fn assert_within(value: &Value, min: f64, max: f64) {
    let number = value.as_f64().unwrap_or(f64::NAN);
    assert!(
        (min..=max).contains(&number),
        "{value} is not from {min} to {max}"
    );
}

fn count(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

/// Sees that the flow lost what the link dropped, less the RTCP that the sender makes about once a second.
#[track_caller]
fn assert_loses_what_was_dropped(summary: &Value, seconds_of_drops: u64) {
    let (flow, drops) = (
        &summary["flows"][0],
        count(&summary["links"][0]["queue_drops"]),
    );
    assert!(drops > 100, "{drops}");
    assert_within(
        &flow["packets_lost"],
        (drops - 2 * seconds_of_drops) as f64,
        drops as f64,
    );
    assert_eq!(flow["packets_unobserved"], 0);
}

#[test]
fn an_outage_that_outlasts_the_senders_is_loss() {
    let scenario = format!(
        "{BASE}controller = 'fixed'\nrate = '800kbit'\n[[check]]\nflow = 'v'\nmetric = 'loss_ratio'\nmax = '1%'"
    );
    let summary = summary(
        &scenario,
        "--duration 30s --set forward.rate=1mbit,0@20s,1mbit@31s",
    );
    // Ten seconds of thirty, less the 300 ms that the queue holds.
    assert_within(&summary["flows"][0]["loss_ratio"], 0.31, 0.335);
    assert_loses_what_was_dropped(&summary, 10);
    assert_eq!(summary["verdict"], "fail");
}

#[test]
fn a_cellular_trace_that_stalls_at_the_end_loses_what_it_drops() {
    let Some(trace) = data("mahimahi/ATT-LTE-driving-2016.up") else {
        return;
    };
    let scenario = format!(
        "duration = '24s'\nforward = {{ trace = {trace:?}, delay = '50ms' }}\n[[flow]]\nname = 'v'"
    );
    assert_loses_what_was_dropped(&summary(&scenario, ""), 4);
}

#[test]
fn a_delay_longer_than_the_run_loses_nothing() {
    for delay_s in [40.0, 60.0] {
        let summary = summary(
            BASE,
            &format!("--duration 6s --set forward.delay={delay_s}s"),
        );
        let flow = &summary["flows"][0];
        assert_eq!(flow["packets_received"], flow["packets_sent"]);
        assert_eq!(flow["loss_ratio"], 0.0);
        assert_within(
            &flow["delay_ms"]["min"],
            delay_s * 1e3,
            delay_s * 1e3 + 10.0,
        );
    }
}

#[test]
fn packets_in_a_dead_link_are_in_flight_and_not_lost() {
    let flags = "--duration 10s --controller fixed --set forward.rate=1mbit,0@5s --set forward.queue=100000p";
    let summary = summary(BASE, flags);
    let flow = &summary["flows"][0];
    let [sent, received] = ["packets_sent", "packets_received"].map(|key| count(&flow[key]));
    assert!(sent > received + 100);
    assert_eq!(flow["packets_in_flight"], sent - received);
    assert_eq!(flow["packets_lost"], 0);
    assert!(
        summary["warnings"][0]
            .as_str()
            .unwrap()
            .contains("still in the network")
    );
}

#[test]
fn an_access_link_has_an_account_of_its_own() {
    let sandbox = Sandbox::new();
    let scenario = format!("{BASE}controller = 'fixed'\nrate = '800kbit'\naccess_rate = '400kbit'");
    let summary = simulate(&sandbox, &scenario, "--duration 10s");
    assert_eq!(summary["links"][0]["queue_drops"], 0);
    let accounts = sandbox.read("run/link_flows.csv");
    let row = accounts
        .lines()
        .find(|row| row.contains(",1,0,forward,rtp,"));
    let drops: u64 = row.unwrap().split(',').nth(6).unwrap().parse().unwrap();
    assert!(drops > 300, "{drops}");
    assert_eq!(summary["flows"][0]["packets_lost"], drops);
}

#[test]
fn a_packet_longer_than_the_run_is_carried_only_in_part() {
    let summary = summary(BASE, "--duration 6s --set forward.rate=1kbit");
    assert_within(&summary["links"][0]["carried_ratio"], 0.95, 1.0);
    assert_within(&summary["links"][0]["delivered_ratio"], 0.95, 1.0);
}

#[test]
fn what_the_wire_loses_is_carried_but_not_delivered() {
    let summary = summary(
        BASE,
        "--duration 30s --set forward.loss=50% --controller fixed --rate 900kbit",
    );
    let link = &summary["links"][0];
    assert_within(&link["carried_ratio"], 0.9, 0.96);
    assert_within(&link["delivered_ratio"], 0.44, 0.49);
}

#[test]
fn a_change_of_route_is_not_queuing() {
    let flags =
        "--duration 40s --controller fixed --rate 800kbit --source cbr --set forward.rate=2mbit";
    let steady = summary(BASE, flags)["flows"][0]["queuing_delay_ms"].clone();
    let max = steady["max"].as_f64().unwrap();
    for step in [
        "forward.delay=25ms,125ms@20s",
        "forward.delay=125ms,25ms@20s",
        "flow.v.extra_delay=0s,100ms@10s,20ms@20s",
    ] {
        let summary = summary(BASE, &format!("{flags} --set {step}"));
        let queuing = &summary["flows"][0]["queuing_delay_ms"];
        assert_eq!(queuing["p50"], steady["p50"], "{step}");
        assert_eq!(queuing["min"], 0.0, "{step}");
        // A step down before the bottleneck does send it a burst.
        if step.starts_with("forward") {
            assert_within(&queuing["max"], max, max + 25.0);
        }
    }
}

/// The frozen share of a constant-rate flow that never starves its own frames.
fn frozen(flags: &str) -> Value {
    let summary = summary(
        BASE,
        &format!("--controller fixed --rate 500kbit --source cbr {flags}"),
    );
    summary["flows"][0]["frames"]["frozen_ratio"].clone()
}

#[test]
fn a_freeze_counts_only_until_the_run_ends() {
    let returns = frozen("--duration 10s --set forward.rate=1mbit,0@8s,1mbit@30s");
    assert_within(&returns, 0.195, 0.205);
    assert_eq!(
        returns,
        frozen("--duration 10s --set forward.rate=1mbit,0@8s")
    );
}

#[test]
fn the_wait_for_a_first_picture_that_the_link_holds_up_is_a_freeze() {
    // Five seconds of twenty, and then the backlog and a key frame for what overflowed.
    assert_within(
        &frozen("--duration 20s --set forward.rate=0,1mbit@5s"),
        0.25,
        0.3,
    );
    assert_within(
        &frozen("--duration 20s --set forward.loss=100%,0%@5s"),
        0.25,
        0.3,
    );
    assert_eq!(frozen("--duration 20s"), 0.0);
}

#[test]
fn reordered_frames_add_up_and_the_wait_for_them_is_a_key() {
    let scenario = "duration = '60s'\nforward = { rate = '2mbit', delay = '25ms', jitter = 'rbpdv', jitter_std = '20ms' }\n[[flow]]\nname = 'v'\n";
    let sandbox = Sandbox::new();
    let flow = simulate(&sandbox, scenario, "")["flows"][0].clone();
    assert_eq!(flow["packets_lost"], 0);
    let [all, complete, damaged, skipped] =
        ["count", "complete", "damaged", "skipped"].map(|key| count(&flow["frames"][key]));
    assert!(damaged > 0);
    assert_eq!(complete + damaged + skipped, all);
    let rows = sandbox.read("run/flows/v/received_frames.csv");
    let timestamps = Vec::from_iter(rows.lines().skip(1).map(|row| row.split(',').nth(2)));
    assert_eq!(timestamps.len() as u64, all - skipped);
    assert_eq!(HashSet::<_>::from_iter(&timestamps).len(), timestamps.len());

    // The jitter is cut at three deviations.
    let patient = summary(scenario, "--set flow.v.reorder_wait=61ms");
    assert_eq!(patient["flows"][0]["frames"]["damaged"], 0);
}

#[test]
fn what_quic_has_no_room_for_is_not_blamed_on_a_host() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "s.toml",
        format!("{BASE}transport = 'quic'\nquic.mode = 'stream'\nmax_rate = '200mbit'"),
    );
    let flags =
        "--duration 2s --set forward.rate=1gbit --controller fixed --rate 200mbit --source cbr";
    let table = sandbox.run(&format!("run s.toml --link sim --seed 1 --out run {flags}"));
    assert!(
        table.contains("health: bad") && table.contains("flow-control window"),
        "{table}"
    );
    assert!(!table.contains("host"), "{table}");
    assert_eq!(
        sandbox.json("run/summary.json")["flows"][0]["packets_lost"],
        0
    );
}

#[test]
fn the_headline_gives_loss_after_repair() {
    let sandbox = Sandbox::new();
    sandbox.write("s.toml", format!("{BASE}nack = true"));
    let table = sandbox
        .run("run s.toml --link sim --seed 1 --duration 30s --set forward.loss=5% --out run");
    let repair = &sandbox.json("run/summary.json")["flows"][0]["repair"];
    let after = 100.0 * repair["loss_ratio_after_repair"].as_f64().unwrap();
    let mut lines = table.lines();
    assert!(lines.next().unwrap().contains("after repair %"), "{table}");
    assert!(
        after < 1.0 && lines.next().unwrap().contains(&format!(" {after:.2} ")),
        "{table}"
    );
}

#[test]
fn the_export_of_short_calls_hours_apart_follows_the_data() {
    let sandbox = Sandbox::new();
    let call = |start: u32| {
        format!(
            "[[flow]]\nname = 'c{start}'\nstart = '{start}s'\nstop = '{}s'\n",
            start + 2
        )
    };
    let calls = [0, 3_000, 6_000].map(call).concat();
    simulate(&sandbox, &format!("duration = '7200s'\n{calls}"), "");
    sandbox.run("analyze run --out e --export csv");
    let rows = sandbox.read("e/series/send-rate.csv");
    // Each call, with a minute on either side, at five rows a second.
    assert_eq!(rows.lines().count() - 1, 5 * (62 + 122 + 122));
    assert!(
        rows.lines()
            .any(|row| row.starts_with("6001,,,") && !row.ends_with(','))
    );
}

#[test]
fn a_flow_that_never_meets_an_empty_queue_still_shows_it() {
    let scenario = format!("{BASE}start = '5s'\n[[flow]]\nkind = 'udp'\nrate = '1.2mbit'");
    let summary = summary(
        &scenario,
        "--duration 20s --controller fixed --rate 150kbit --source cbr",
    );
    assert_within(
        &summary["flows"][0]["queuing_delay_ms"]["p50"],
        280.0,
        315.0,
    );
}

#[test]
fn a_picture_that_first_comes_after_the_run_was_frozen_all_through_it() {
    assert_within(
        &frozen("--duration 20s --set forward.rate=0,1mbit@22s"),
        0.99,
        1.0,
    );
}

#[test]
fn packets_that_a_link_holds_inside_quic_are_not_lost() {
    let flags = "--duration 10s --set forward.rate=100kbit --set forward.queue=10MB --transport quic --controller fixed --rate 400kbit";
    let flow = &summary(BASE, flags)["flows"][0];
    assert_eq!(flow["packets_lost"], 0);
    assert!(count(&flow["packets_in_flight"]) > 30);
}
