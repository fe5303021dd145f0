//! What the papers' experiments need of the sender and the link.

use crate::support::{Line, Sandbox};

fn sent(sandbox: &Sandbox, out: &str, keys: &str) -> Vec<Line> {
    sandbox.write("case.toml", format!("duration = '10s'\n{keys}"));
    sandbox.run(&format!("run case.toml --link sim --seed 1 --out {out}"));
    sandbox.log(&format!("{out}/flows/video/sent.log"))
}

#[test]
fn a_frames_packets_leave_at_once_over_its_interval_or_at_the_pacing_rate() {
    let sandbox = Sandbox::new();
    // Four packets of 1,000 bytes a frame.
    let flow = "[[flow]]\nsource = 'cbr'\ncontroller = 'fixed'\nrate = '960kbit'\nmtu = 1012";
    for (spacing, gap_ms) in [
        ("back-to-back", 0.0),
        ("spread", 25.0 / 3.0),
        ("paced", 50.0 / 9.0),
    ] {
        let log = sent(&sandbox, spacing, &format!("{flow}\nspacing = '{spacing}'"));
        for frame in log.chunks(4) {
            assert!(
                ((frame[3].time - frame[0].time) * 1e3 / 3.0 - gap_ms).abs() < 0.01,
                "{spacing}"
            );
        }
    }
}

#[test]
fn stuffed_packets_are_of_one_size_and_an_unlimited_queue_skips_nothing() {
    let sandbox = Sandbox::new();
    let keys = "[forward]\nrate = '300kbit'\ndelay = '20ms'\n[[flow]]\ncontroller = 'tfrc'\nmin_rate = '300kbit'\nstuffing = true";
    let frames = |queue: &str| {
        let log = sent(
            &sandbox,
            queue,
            &format!("{keys}\nsource = 'cbr'\nsend_queue = '{queue}'"),
        );
        assert!(log.iter().all(|line| line.bytes == 1_188.0));
        log.iter()
            .filter(|line| line.fields.ends_with("\t1\t1188"))
            .count()
    };
    assert!(frames("unlimited") >= 300 && frames("2s") < 250);
}

#[test]
fn paqm_gives_late_flows_and_transfers_their_share_with_a_short_queue_and_no_loss() {
    let sandbox = Sandbox::new();
    let keys = "duration = '50s'\n[forward]\nrate = '6mbit'\ndelay = '20ms'\naqm = 'paqm'\n\
        [[flow]]\ncontroller = 'paqm'\nsource = 'cbr'\nmax_rate = '3mbit'\ncount = 4\nstagger = '3s'\n\
        [[flow]]\nkind = 'quic'\ncount = 2";
    sandbox.write("case.toml", keys);
    sandbox.run("run case.toml --link sim --seed 1 --out run");
    sandbox.run("analyze run --from 35s --out late");
    let summary = sandbox.json("late/summary.json");
    for flow in &summary["flows"].as_array().unwrap()[..4] {
        let mbps = flow["receive_rate_bps"]["mean"].as_f64().unwrap() / 1e6;
        assert!((0.9..1.1).contains(&mbps), "{mbps}");
        assert!(
            flow["delay_ms"]["p95"].as_f64().unwrap() < 70.0,
            "{}",
            flow["delay_ms"]
        );
        assert_eq!(flow["packets_lost"], 0);
    }
}

#[test]
fn each_copy_of_a_flow_draws_its_start_from_the_seed_and_keeps_its_stop() {
    let sandbox = Sandbox::new();
    let flow = "kind = 'audio'\ncount = 20\nstart = '1s'\nstart_spread = '2s'\nstop = '4s'";
    sandbox.write("case.toml", format!("duration = '5s'\n[[flow]]\n{flow}"));
    let starts = |seed: u32, out: &str| -> Vec<f64> {
        sandbox.run(&format!(
            "run case.toml --link sim --seed {seed} --out {out}"
        ));
        let run = sandbox.json(&format!("{out}/run.json"));
        let start_of = |flow: &serde_json::Value| {
            let (name, span) = (flow["name"].as_str().unwrap(), &flow["active"][0]);
            let start = span["from_s"].as_f64().unwrap();
            let first = sandbox.log(&format!("{out}/flows/{name}/sent.log"))[0].time;
            // Its first packet comes within one packet time of the start that the analysis will use.
            let lag = first - run["start_s"].as_f64().unwrap() - start;
            assert!((-0.001..0.021).contains(&lag), "{name}: {lag}");
            assert_eq!(span["to_s"], 4.0);
            start
        };
        let flows = run["flows"].as_array().unwrap();
        flows.iter().map(start_of).collect()
    };
    let first = starts(1, "first");
    assert!(first.iter().all(|start| (1.0..3.0).contains(start)));
    assert!(first.iter().any(|start| *start < 1.5) && first.iter().any(|start| *start > 2.5));
    assert_eq!(first, starts(1, "again"));
    assert_ne!(first, starts(2, "other"));
}

#[test]
fn the_mad_of_the_reconstruction_falls_with_the_rate_and_that_of_the_prediction_does_not() {
    let sandbox = Sandbox::new();
    let mean_mad = |basis: &str, rate: &str| {
        let out = format!("{basis}-{rate}");
        sandbox.run(&format!(
            "run --link sim --seed 1 --duration 1s --source h264 --controller fixed --rate {rate} \
             --set flow.video.resolution=176x144 --set flow.video.mad={basis} --out {out}"
        ));
        let pictures = sandbox.read(&format!("{out}/flows/video/sent_pictures.csv"));
        let mads = pictures.lines().skip(2).take(20);
        mads.map(|row| row.rsplit(',').next().unwrap().parse::<f64>().unwrap())
            .sum::<f64>()
            / 20.0
    };
    let [coarse, fine] = ["50kbit", "800kbit"].map(|rate| mean_mad("reconstruction", rate));
    assert!(0.0 < fine && fine < coarse / 2.0, "{coarse} {fine}");
    let [coarse, fine] = ["50kbit", "800kbit"].map(|rate| mean_mad("prediction", rate));
    assert_eq!(coarse, fine);
}
