//! Delays between two clocks, against what the same packets took by one.

use std::collections::HashMap;

use serde_json::Value;

use crate::number;
use crate::support::Sandbox;

/// The true delays in ms, and the worst error of the correction in `summary`, for a receiver's clock that was set
/// `offset` seconds ahead and to gain 100 ppm.
pub(crate) fn against_truth(
    sandbox: &Sandbox,
    [sender, receiver]: [&str; 2],
    summary: &Value,
    offset: f64,
) -> (Vec<f64>, f64) {
    let clock = sandbox.json(&format!("{receiver}/receiver.json"))["clock"].clone();
    let set_at: f64 = clock
        .as_str()
        .unwrap()
        .rsplit(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    let sent = sandbox.log(&format!("{sender}/sent.log"));
    let sent: HashMap<_, _> = sent.iter().map(|line| (&line.fields, line.time)).collect();
    let fit = |key: &str| number(&summary["clocks"][0][key]);
    let (mut delays, mut worst) = (Vec::new(), 0.0f64);
    for line in sandbox.log(&format!("{receiver}/received.log")) {
        let arrival = set_at + (line.time - offset - set_at) / 1.0001;
        delays.push((arrival - sent[&line.fields]) * 1e3);
        let found = fit("offset_ms") + fit("drift_ppm") * (arrival - fit("at_s")) / 1e3;
        worst = worst.max((found - (line.time - arrival) * 1e3).abs());
    }
    delays.sort_by(f64::total_cmp);
    let mean = delays.iter().sum::<f64>() / delays.len() as f64;
    for (statistic, truth) in [
        ("min", delays[0]),
        ("mean", mean),
        ("max", delays[delays.len() - 1]),
    ] {
        worst = worst.max((number(&summary["flows"][0]["delay_ms"][statistic]) - truth).abs());
    }
    (delays, worst)
}

const WRONG: &str = "run --link sim --seed 1 --duration 100s --set flow.video.clock_drift=100ppm";

#[test]
fn corrected_delays_are_within_a_millisecond_under_a_full_queue() {
    let full = "--controller fixed --rate 3mbit";
    for (offset, flags) in [
        (5.0, full),
        (-5.0, full),
        (
            5.0,
            "--controller fixed --rate 3mbit --set backward.jitter=nr-bpdv --set backward.loss=5%",
        ),
        (
            -5.0,
            "--set forward.jitter=nr-bpdv --set backward.jitter=nr-bpdv --transport quic",
        ),
    ] {
        let sandbox = Sandbox::new();
        sandbox.run(&format!(
            "{WRONG} --set flow.video.clock_offset={offset}s {flags} --out r"
        ));
        let summary = sandbox.json("r/summary.json");
        let (delays, error) = against_truth(&sandbox, ["r/flows/video"; 2], &summary, offset);
        eprintln!("{flags}: the worst error is {error:.3} ms");
        assert!(error < 1.0);
        assert!(flags != full || delays[delays.len() / 20] > 250.0);
        assert_eq!(summary["health"]["problems"], serde_json::json!([]));
        assert!(
            sandbox
                .read("r/report.html")
                .contains("takes as long each way")
        );
    }
}

#[test]
fn trusted_clocks_are_not_corrected_and_are_doubted_if_they_disagree() {
    for (offset, ok) in [(0.002, true), (5.0, false)] {
        let sandbox = Sandbox::new();
        let run = "run --link sim --seed 1 --duration 5s --set backward.delay=5ms";
        sandbox.run(&format!(
            "{run} --set flow.video.clock_offset={offset}s --out r"
        ));
        let trusted: Value =
            serde_json::from_str(&sandbox.run("analyze r --trust-clocks --json")).unwrap();
        let logged = sandbox
            .deliveries("r", "video")
            .into_iter()
            .map(|packet| packet.delay * 1e3);
        let min_delay = logged.fold(f64::MAX, f64::min);
        assert!((number(&trusted["flows"][0]["delay_ms"]["min"]) - min_delay).abs() < 0.01);
        assert_eq!(trusted["health"]["ok"], ok);
    }
}
