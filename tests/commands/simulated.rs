//! Whole runs in virtual time.

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::support::{Sandbox, data, fields, median};

const VARIABLE_CAPACITY: &str = r#"
duration = "100s"
[forward]
rate = "1mbit, 2.5mbit@40s, 600kbit@60s, 1mbit@80s"
delay = "50ms"
queue = "300ms"
[[flow]]
"#;

/// For the last 10 s of each phase: the share of the usable capacity, and the median queuing delay in ms.
fn phases(flags: &str) -> [(f64, f64); 4] {
    let sandbox = Sandbox::new();
    sandbox.write("case.toml", VARIABLE_CAPACITY);
    sandbox.run(&format!(
        "run case.toml --link sim --seed 1 --out r {flags}"
    ));
    let packets = sandbox.deliveries("r", "video");
    let min_delay = packets
        .iter()
        .map(|packet| packet.delay)
        .fold(f64::MAX, f64::min);
    [(40.0, 1e6), (60.0, 1.5e6), (80.0, 0.6e6), (100.0, 1e6)].map(|(end, usable)| {
        let last = || {
            packets
                .iter()
                .filter(|packet| (end - 10.0..end).contains(&packet.arrival))
        };
        let rate = last().map(|packet| packet.bytes * 8.0).sum::<f64>() / 10.0;
        (
            rate / usable,
            median(last().map(|packet| packet.delay - min_delay)) * 1e3,
        )
    })
}

#[test]
fn nada_follows_a_changing_capacity_with_a_short_queue() {
    for (share, queuing_ms) in phases("") {
        assert!(
            (0.85..1.02).contains(&share) && queuing_ms < 50.0,
            "{share} {queuing_ms}"
        );
    }
}

#[test]
fn nada_with_a_steady_source_settles_at_its_own_equilibrium() {
    let [_, _, narrow, recovered] = phases("--source cbr");
    // XREF × RMAX / rate.
    assert!(
        (narrow.1 - 25.0).abs() < 3.0 && (recovered.1 - 15.0).abs() < 3.0,
        "{narrow:?} {recovered:?}"
    );
}

#[test]
fn nada_carries_real_encoder_traces() {
    let Some(chat) = data("syncodecs/chat") else {
        return;
    };
    for (share, queuing_ms) in phases(&format!(
        "--trace {} --set flow.video.resolution=720p",
        chat.display()
    )) {
        assert!(
            (0.85..1.02).contains(&share) && queuing_ms < 50.0,
            "{share} {queuing_ms}"
        );
    }
}

#[test]
fn frames_interpolates_real_traces_across_the_wrap() {
    let Some(folder) = data("syncodecs/foreman") else {
        return;
    };
    let sizes = |kbps: u32| -> Vec<f64> {
        let text = std::fs::read_to_string(folder.join(format!("Foreman_ProRes_360p_{kbps}.txt")))
            .unwrap();
        let lines = text.lines().filter(|line| !line.starts_with('%'));
        lines
            .map(|line| line.split_whitespace().last().unwrap().parse().unwrap())
            .collect()
    };
    let (low, high) = (sizes(1_200), sizes(1_500));
    let csv = Sandbox::new().run(&format!(
        "frames --trace {} --rate 1.3mbit --count 600",
        folder.display()
    ));
    assert_eq!(csv.lines().count(), 601);
    for (line, t) in csv.lines().skip(1).zip((0..248).chain((20..248).cycle())) {
        let bytes: f64 = line.split(',').nth(1).unwrap().parse().unwrap();
        assert_eq!(
            bytes,
            (high[t] / 3.0 + low[t] * 2.0 / 3.0).round(),
            "{line}"
        );
    }
}

/// Both logs of a flow, with times that count from the start of the run `out`.
fn packets(sandbox: &Sandbox, out: &str, flow: &str) -> [(Vec<i64>, String); 2] {
    let start = sandbox.json(&format!("{out}/run.json"))["start_s"]
        .as_f64()
        .unwrap();
    ["sent", "received"].map(|name| {
        let log = sandbox.log(&format!("{out}/flows/{flow}/{name}.log"));
        let micros = log
            .iter()
            .map(|line| ((line.time - start) * 1e6).round() as i64);
        (micros.collect(), fields(&log).join("\n"))
    })
}

#[test]
fn a_seed_repeats_a_run_exactly() {
    let sandbox = Sandbox::new();
    let logs = |out: &str, seed: u32| {
        sandbox.run(&format!(
            "run --link sim --seed {seed} --set forward.loss=2% --out {out}"
        ));
        packets(&sandbox, out, "video")
    };
    let first = logs("a", 5);
    std::thread::sleep(std::time::Duration::from_millis(1_100));
    assert!(first == logs("b", 5));
    assert!(first != logs("c", 6));
}

#[test]
fn the_number_of_processors_changes_no_result() {
    let this_thread = Pid::from_raw(0);
    let all = sched_getaffinity(this_thread).unwrap();
    let mut one = CpuSet::new();
    one.set((0..).find(|cpu| all.is_set(*cpu).unwrap()).unwrap())
        .unwrap();
    for path in [
        "delay='30ms'",
        "delay='30ms'\njitter='rbpdv'\nloss='1%'",
        "delay='0ms'",
    ] {
        let sandbox = Sandbox::new();
        let flows = "[[flow]]\nname='v'\ncount=48";
        sandbox.write(
            "many.toml",
            format!("duration='3s'\n[forward]\nrate='15mbit'\n{path}\n{flows}"),
        );
        for (out, processors) in [("one", one), ("all", all)] {
            sched_setaffinity(this_thread, &processors).unwrap();
            sandbox.run(&format!("run many.toml --link sim --seed 1 --out {out}"));
        }
        for flow in (1..=48).map(|number| format!("v-{number}")) {
            let alone = packets(&sandbox, "one", &flow);
            assert!(
                alone[1].0.len() > 30 && alone == packets(&sandbox, "all", &flow),
                "{flow}, {path}"
            );
        }
    }
}

#[test]
fn packets_in_the_network_at_the_end_are_not_lost() {
    let sandbox = Sandbox::new();
    sandbox.run("run --link sim --duration 3s --controller fixed --rate 5mbit --set forward.rate=4mbit --set forward.queue=5s --set forward.delay=900ms --out r");
    let flow = &sandbox.json("r/summary.json")["flows"][0];
    assert_eq!(
        flow["packets_received"],
        sandbox.log("r/flows/video/sent.log").len()
    );
    assert_eq!(flow["packets_lost"], 0);
}

#[test]
fn heavy_loss_starts_no_storm_of_key_frames() {
    let sandbox = Sandbox::new();
    sandbox.run(
        "run --link sim --seed 1 --controller fixed --rate 500kbit --set forward.loss=20% --out r",
    );
    let frames = sandbox.read("r/flows/video/sent_frames.csv");
    let key_frames = frames.lines().filter(|line| line.ends_with(",1")).count();
    assert!((25..=31).contains(&key_frames), "{key_frames} in 30 s");
}
