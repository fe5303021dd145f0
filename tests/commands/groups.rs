//! Several streams under one controller.

use crate::support::{Sandbox, number};

const PAIR: &str =
    "[[flow]]; name = 'a'; group = 'g'; priority = 2; [[flow]]; name = 'b'; group = 'g'";
const AUDIO: &str = "[[flow]]; kind = 'audio'; group = 'g'; rate = '32kbit'";

fn rate(summary: &serde_json::Value, flow: usize) -> f64 {
    number(summary, &format!("/flows/{flow}/receive_rate_bps/mean"))
}

#[test]
fn priorities_divide_a_groups_rate_and_the_group_competes_as_one_flow() {
    let sandbox = Sandbox::new();
    for controller in ["nada", "googcc", "scream"] {
        let rival = "[[flow]]; name = 'one'; min_rate = '300kbit'; max_rate = '3mbit'";
        let toml = format!(
            "duration = '300s'; forward = {{ rate = '3mbit', delay = '25ms', jitter = 'nr-bpdv' }}; {PAIR}; {rival}"
        );
        let summary = sandbox.simulate(
            &toml,
            &format!("--controller {controller} --source cbr --keep summary"),
        );
        let [a, b, one] = [0, 1, 2].map(|flow| rate(&summary, flow));
        assert!((1.8..=2.2).contains(&(a / b)), "{controller}: {a} and {b}");
        assert!((number(&summary, "/groups/0/receive_rate_bps/mean") / (a + b) - 1.0).abs() < 1e-3);
        // Two single SCReAM flows do not share that evenly either.
        if controller == "scream" {
            continue;
        }
        assert!(
            (0.7..=1.4).contains(&((a + b) / one)),
            "{controller}: {a} and {b} against {one}"
        );
        // Two rivals, not three: as three, their rates would be 1:2:3.
        assert!(
            number(&summary, "/links/0/fairness/2/jain/mean") > 0.93,
            "{controller}"
        );
    }
}

#[test]
fn a_flow_that_has_not_begun_changes_nothing_for_its_group() {
    let sandbox = Sandbox::new();
    let camera = "forward = { rate = '600kbit', delay = '25ms' }; [[flow]]; group = 'g'; source = 'cbr'; stop = '20s'";
    let idle = "[[flow]]; group = 'g'; start = '25s'; min_rate = '550kbit'; max_rate = '5mbit'";
    for controller in ["nada", "gcc", "googcc", "scream", "tfrc", "fixed"] {
        let flags = format!("--controller {controller} --keep summary");
        let [alone, grouped] = [camera.to_owned(), format!("{camera}; {idle}")]
            .map(|toml| sandbox.simulate(&toml, &flags));
        let get = |summary, key: &str| number(summary, &format!("/flows/0/{key}"));
        assert!(
            (get(&grouped, "bytes_sent") / get(&alone, "bytes_sent") - 1.0).abs() < 0.05,
            "{controller}"
        );
        assert!(
            get(&grouped, "loss_ratio") < get(&alone, "loss_ratio") + 0.01,
            "{controller}"
        );
    }
}

#[test]
fn a_suite_takes_a_group_as_one_call() {
    let sandbox = Sandbox::new();
    let video = "[defaults.video]; source = 'cbr'; controller = 'fixed'; rate = '400kbit'";
    sandbox.write(
        "s.toml",
        format!("duration = '20s'; {video}; {AUDIO}; {PAIR}; start = '10s'").replace(';', "\n"),
    );
    sandbox.run("suite s.toml --link sim --keep summary --out s");
    // One flow for half of the time, and two for the other.
    let rate = number(
        &sandbox.json("s/suite.json"),
        "/rows/0/figures/video_kbps/mean",
    );
    assert!((rate - 600.0).abs() < 10.0, "{rate}");
}

#[test]
fn audio_does_not_wait_behind_video_in_an_overload() {
    let sandbox = Sandbox::new();
    for controller in ["nada", "googcc", "scream", "tfrc"] {
        let toml = format!(
            "duration = '20s'; forward = {{ rate = '2mbit, 200kbit@8s', delay = '25ms' }}; {PAIR}; k_b = '100KB'; {AUDIO}"
        );
        let summary = sandbox.simulate(&toml, &format!("--controller {controller}"));
        assert!(
            number(&summary, "/flows/1/frames/delay_ms/max") > 500.0,
            "{controller}"
        );
        // Its packets are captured 20 ms apart, so any wait shows as a departure from that grid.
        let log = sandbox.log("r/flows/audio/sent.log");
        assert_eq!(log.len(), 1_000);
        for (line, place) in log.iter().zip(0..) {
            assert!(
                (line.time - log[0].time - 0.02 * f64::from(place)).abs() < 1e-3,
                "{controller}"
            );
        }
    }
}

#[test]
fn it_works_with_either_feedback_with_repair_and_over_quic() {
    let sandbox = Sandbox::new();
    for keys in [
        "feedback = 'ccfb'",
        "feedback = 'twcc'; clock_offset = '3s'",
        "transport = 'quic'",
        "transport = 'quic'; quic.mode = 'stream'",
    ] {
        let defaults =
            "[defaults.video]; controller = 'googcc'; nack = true; fec = '10%'; source = 'cbr'";
        let toml = format!(
            "duration = '30s'; forward = {{ rate = '2mbit', delay = '25ms', loss = '2%' }}; {defaults}; {AUDIO}; {PAIR}; start = '5s'; {keys}"
        );
        let summary = sandbox.simulate(&toml, "");
        assert!(number(&summary, "/links/0/delivered_ratio") > 0.6, "{keys}");
        assert_eq!(summary["flows"][0]["packets_sent"], 1_500);
        for flow in [1, 2] {
            let get = |key: &str| number(&summary, &format!("/flows/{flow}/{key}"));
            assert!(
                get("frames/decodable") > 0.97 * get("frames/count"),
                "{keys}"
            );
            assert!(get("repair/loss_ratio_after_repair") < 0.002, "{keys}");
            assert!((25.0..32.0).contains(&get("delay_ms/min")), "{keys}");
        }
        assert_eq!(sandbox.analyze("r")["flows"], summary["flows"]);
        std::fs::remove_dir_all(sandbox.path("analysis")).unwrap();
    }
}

#[test]
fn what_a_still_screen_or_a_limited_stream_leaves_goes_to_the_other() {
    let sandbox = Sandbox::new();
    for (second, expected) in [
        ("max_rate = '200kbit'", 1_000e3),
        (
            "source = 'screen'; still_time = '86400s'; slide_size = '1KB'",
            1_176e3,
        ),
    ] {
        let first =
            "[[flow]]; group = 'g'; controller = 'fixed'; source = 'cbr'; rate = '1050kbit'";
        let summary = sandbox.simulate(
            &format!("{first}; [[flow]]; group = 'g'; rate = '150kbit'; {second}"),
            "",
        );
        assert!(
            (rate(&summary, 0) / expected - 1.0).abs() < 0.01,
            "{second}: {}",
            rate(&summary, 0)
        );
    }
}

#[test]
fn flows_that_cannot_share_a_transport_are_refused_by_the_key() {
    let sandbox = Sandbox::new();
    for (first, second, expected) in [
        (
            "controller = 'gcc'",
            "controller = 'nada'",
            "s.toml:6: controller: the flows of the group `g` share one controller",
        ),
        (
            "nada.xref = '5ms'",
            "nada.xref = '9ms'",
            "share one nada.xref",
        ),
        (
            "direction = 'forward'",
            "direction = 'backward'; kind = 'audio'",
            "s.toml:6: direction:",
        ),
        (
            "transport = 'quic'",
            "transport = 'udp'",
            "s.toml:6: transport:",
        ),
        ("ssrc = 5", "ssrc = 5", "s.toml:6: ssrc:"),
        (
            "kind = 'audio'",
            "kind = 'audio'",
            "s.toml:2: group: `g` needs a video flow",
        ),
        (
            "",
            "kind = 'tcp'",
            "s.toml:5: group: a group holds only audio",
        ),
        ("", "count = 8", "at most 8 flows"),
    ] {
        sandbox.write(
            "s.toml",
            format!("[[flow]];group = 'g';{first};[[flow]];group = 'g';{second}")
                .replace(';', "\n"),
        );
        let output = sandbox.output("run s.toml --link sim");
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(2) && error.contains(expected),
            "{expected}: {error}"
        );
    }
}

#[test]
fn a_group_on_real_sockets_keeps_each_flows_logs() {
    let sandbox = Sandbox::new();
    sandbox.run("run call-screen --link relay --duration 2s --set flow.screen.start=0.5s --set forward.loss=0% --out r");
    for flow in ["camera", "screen", "audio"] {
        let [sent, received] =
            ["sent", "received"].map(|end| sandbox.log(&format!("r/flows/{flow}/{end}.log")));
        assert!(
            !sent.is_empty() && crate::support::fields(&sent) == crate::support::fields(&received),
            "{flow}"
        );
    }
}
