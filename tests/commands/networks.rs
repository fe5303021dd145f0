//! Wi-Fi, policers and traces through whole runs, and the suites that use them.

use serde_json::Value;

use crate::bad_input::assert_refused;
use crate::support::*;

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value}"))
}

#[test]
fn every_packet_is_accounted_for_behind_all_impairments_at_once() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "all.toml",
        r#"
        duration = "10s"
        [[hop]]
        forward = { delay = "20ms", policer = { rate = "2mbit", burst = "9KB" }, reorder = "2%", duplicate = "5%" }
        [[hop]]
        wifi = { mcs = "3, 0@5s", frame_error_rate = "40%", retry_limit = 3 }
        backward.aqm = "codel"
        [[flow]]
        controller = "fixed"
        rate = "3mbit"
        [[flow]]
        direction = "backward"
        "#,
    );
    sandbox.run("run all.toml --link sim --seed 1 --out r");
    let summary = sandbox.json("r/summary.json");
    assert_eq!(summary["health"]["ok"], true, "{}", summary["health"]);
    for key in ["packets_lost", "packets_duplicated", "packets_reordered"] {
        assert!(number(&summary["flows"][0][key]) > 10.0, "{key}");
    }
    assert!(
        sandbox
            .read("r/wifi.csv")
            .starts_with("time_s,hop,flow,direction,mcs,")
    );
}

#[test]
fn a_traced_delay_is_not_taken_for_queuing() {
    let sandbox = Sandbox::new();
    sandbox.write("delay.txt", "0 10\n2 90\n");
    sandbox.write(
        "s.toml",
        "forward = { delay_trace = 'delay.txt', trace_offset = 'random' }\n[[flow]]",
    );
    sandbox.run("run s.toml --link sim --duration 8s --seed 3 --out r");
    let flow = &sandbox.json("r/summary.json")["flows"][0];
    assert_eq!(
        [&flow["delay_ms"]["min"], &flow["delay_ms"]["max"]].map(number),
        [10.0, 90.0]
    );
    assert!(number(&flow["queuing_delay_ms"]["max"]) < 0.01, "{flow}");
}

#[test]
fn each_file_of_a_folder_of_traces_is_a_case() {
    let sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.path("t")).unwrap();
    sandbox.write("t/bus.txt", "0 1\n1 3\n");
    sandbox.write("t/tram.csv", "time;kbit/s\r\n0;500\r\n0,5;1500\r\n");
    sandbox.write("t/train.down", "4\n");
    sandbox.write("t/README.md", "Three rides");
    let suite = "suite --link-traces t --link sim --duration 4s --out s";
    assert_refused(&sandbox, suite, "bus.txt:1: the rate `1` has no unit");
    sandbox.run(&format!("{suite} --set forward.trace_unit=mbit"));
    for (case, bps) in [("bus", 2e6), ("tram", 1e6), ("train", 3e6)] {
        let summary = sandbox.json(&format!("s/{case}_seed1/summary.json"));
        let mean = number(&summary["links"][0]["capacity_bps"]["mean"]);
        assert!((mean / bps - 1.0).abs() < 0.01, "{case}: {mean}");
    }
}

#[test]
fn a_receiver_that_hides_congestion_keeps_its_sender_from_slowing_down() {
    let sandbox = Sandbox::new();
    for (name, keys) in [
        ("loss", "--controller tfrc --set forward.loss=10%"),
        (
            "both",
            "--controller tfrc --feedback twcc --set forward.loss=10%",
        ),
        (
            "marks",
            "--controller tfrc --ecn classic --set forward.rate=700kbit --set forward.aqm=codel",
        ),
    ] {
        let rate = |hides: &str| {
            let out = format!("{name}-{hides}");
            let hides = format!("--set flow.video.receiver_hides={hides} --set forward.delay=50ms");
            sandbox.run(&format!(
                "run --link sim --seed 1 --duration 20s {keys} {hides} --out {out}"
            ));
            let flow = &sandbox.json(&format!("{out}/summary.json"))["flows"][0];
            number(&flow["send_rate_bps"]["mean"]) * number(&flow["delay_ms"]["mean"])
        };
        // It sends more, or behind a marking queue it fills that.
        assert!(rate(name) > 2.0 * rate("nothing"), "{name}");
    }
}

#[test]
fn a_short_transfer_takes_its_handshake_and_a_round_trip() {
    let sandbox = Sandbox::new();
    let flow = "kind = 'quic'\ntransfers = 'short'\nconnections = 1\nmin_size = 500\nmax_size = 500\nidle = '200ms'";
    sandbox.write(
        "s.toml",
        format!("forward.delay = '100ms'\n[[flow]]\n{flow}"),
    );
    sandbox.run("run s.toml --link sim --duration 10s --seed 1 --out r");
    let times = &sandbox.json("r/summary.json")["flows"][0]["transport"]["completion_ms"];
    // The acknowledgment may be delayed by 25 ms.
    assert!(
        number(&times["min"]) >= 400.0 && number(&times["max"]) <= 430.0,
        "{times}"
    );
    assert!(number(&times["count"]) >= 10.0, "{times}");
}

#[test]
fn the_evaluation_follows_rfc_9743_and_runs_a_baseline_once() {
    let sandbox = Sandbox::new();
    let cases = "rfc9743-5.2.1-reno-alone rfc9743-5.2.1-reno rfc9743-5.2-feedback";
    sandbox.run(&format!(
        "suite {cases} --link sim --keep summary --controller fixed,scream --out s"
    ));
    assert_eq!(
        sandbox.json("s/suite.json")["rows"]
            .as_array()
            .unwrap()
            .len(),
        5
    );
    let text = sandbox.read("s/rfc9743.md");
    let sections = Vec::from_iter(
        text.lines()
            .filter_map(|line| line.strip_prefix("## ")?.split(". ").next()),
    );
    let numbers =
        |section: &&str| Vec::from_iter(section.split('.').map(|part| part.parse::<u8>().unwrap()));
    assert!(
        sections.len() == 26 && sections.iter().map(numbers).is_sorted(),
        "{sections:?}"
    );
    let row = |case: &str, controller: &str| {
        let mut rows = text
            .lines()
            .map(|line| Vec::from_iter(line.split('|').map(str::trim)));
        let row = rows
            .find(|cells| cells.get(1..3) == Some(&[case, controller]))
            .unwrap();
        Vec::from_iter(row[3..].iter().map(|cell| cell.parse().unwrap_or(f64::NAN)))
    };
    // A constant 1 Mbit/s takes half of the link from TCP, and goes on without feedback.
    assert!((row("5.2.1-reno", "fixed")[3] - 50.0).abs() < 5.0, "{text}");
    assert!(
        (row("5.2-feedback", "fixed")[1] - 1_000.0).abs() < 30.0,
        "{text}"
    );
    assert!(row("5.2-feedback", "scream")[1] < 200.0, "{text}");
}

#[test]
fn the_evaluation_names_what_was_changed_in_its_cases() {
    let sandbox = Sandbox::new();
    let suite =
        "suite rfc9743-7.9 rfc9743-5.2.1-reno --link sim --keep summary --controller googcc,fixed";
    sandbox.run(&format!("{suite} --out same"));
    assert!(
        !sandbox.read("same/rfc9743.md").contains("Unlike"),
        "{}",
        sandbox.read("same/rfc9743.md")
    );
    sandbox.run(&format!("{suite} --set forward.rate=1mbit --out other"));
    assert!(
        sandbox
            .read("other/rfc9743.md")
            .contains("these had forward.rate = \"1mbit\": rfc9743-7.9 with googcc")
    );
}
