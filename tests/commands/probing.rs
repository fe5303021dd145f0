//! Probe clusters and padding, as a plug-in asks for them.

use serde_json::{Value, json};

use crate::support::{Sandbox, number};

/// Runs a plug-in that gives the answer `first` once, and `later` from then on.
fn run(sandbox: &Sandbox, first: Value, later: Value, keys: &str) -> Value {
    sandbox.write(
        "p.sh",
        format!("read -r line; echo '{first}'\nwhile read -r line; do echo '{later}'; done\n"),
    );
    let flow =
        "controller = 'exec:sh p.sh'; exec = { record = true, timeout = '60s' }; source = 'cbr'";
    sandbox.simulate(&format!("duration = '10s'; forward = {{ rate = '2mbit', delay = '20ms' }}; [[flow]]; {flow}; {keys}"), "")
}

#[test]
fn a_cluster_measures_the_link_and_its_packets_say_what_they_are() {
    let sandbox = Sandbox::new();
    for feedback in ["ccfb", "twcc"] {
        let probes = json!([{"id": 9, "rate_bps": 6e6, "duration_s": 0.05}]);
        let first = json!({"protocol": 1, "target_bps": 300e3, "probes": probes});
        let summary = run(
            &sandbox,
            first,
            json!({"target_bps": 300e3}),
            &format!("feedback = '{feedback}'"),
        );
        let input = sandbox.read("r/flows/video/plugin_input.jsonl");
        let lines = Vec::from_iter(
            input
                .lines()
                .map(|line| serde_json::from_str::<Value>(line).unwrap()),
        );
        let packets = lines[1..]
            .iter()
            .flat_map(|line| line["packets"].as_array().unwrap());
        let cluster = Vec::from_iter(packets.clone().filter(|packet| packet["cluster"] == 9));
        let rate = |packets: &[&Value], time: &str| {
            let bytes: f64 = packets
                .iter()
                .map(|packet| number(packet, "/bytes") + number(&lines[0], "/overhead_bytes"))
                .sum();
            8.0 * bytes / (number(cluster[cluster.len() - 1], time) - number(cluster[0], time))
        };
        assert!((rate(&cluster[..cluster.len() - 1], "/sent_s") / 6e6 - 1.0).abs() < 1e-3);
        assert!((rate(&cluster[1..], "/arrived_s") / 2e6 - 1.0).abs() < 0.02);
        assert!(cluster.iter().any(|packet| packet["kind"] == "video"));
        let flow = &summary["flows"][0];
        assert_eq!(
            flow["padding"]["packets_received"],
            packets.filter(|packet| packet["kind"] == "padding").count()
        );
        assert_eq!(
            (
                &flow["frames"]["count"],
                &flow["frames"]["decodable"],
                &flow["packets_sent"]
            ),
            (&json!(300), &json!(300), &json!(600))
        );
    }
}

#[test]
fn padding_fills_its_rate_on_the_wire_but_not_in_a_pause() {
    let sandbox = Sandbox::new();
    let answer = json!({"protocol": 1, "target_bps": 300e3, "pacing_bps": 2e6, "padding_bps": 1e6});
    let summary = run(&sandbox, answer.clone(), answer, "pause = '4s-6s'");
    assert!((number(&summary, "/links/0/offered_ratio") - 0.4).abs() < 0.005);
    assert!((number(&summary, "/flows/0/send_rate_bps/mean") / 300e3 - 1.0).abs() < 0.01);
}

#[test]
fn a_cluster_that_cannot_be_sent_is_named() {
    let sandbox = Sandbox::new();
    for (probe, expected) in [
        (json!({"id": 1}), "missing field `rate_bps`"),
        (
            json!({"id": 1, "rate_bps": 1e6, "duration_s": 9}),
            "duration_s is from 0 to 1",
        ),
    ] {
        sandbox.write(
            "p.sh",
            format!(
                "read -r line; echo '{}'\n",
                json!({"protocol": 1, "target_bps": 1, "probes": [probe]})
            ),
        );
        let output = sandbox
            .command("run --link sim")
            .args(["--controller", "exec:sh p.sh"])
            .output()
            .unwrap();
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(expected),
            "{output:?}"
        );
    }
}
