//! What must hold for every controller, and each one's own published results, in virtual time.

use std::ops::Range;

use crate::support::{Sandbox, median};

/// The keys of each controller, and of its documented variants.
const ALL: [&str; 9] = [
    "controller = 'nada'",
    "controller = 'nada'; nada.reading = 'authors'",
    "controller = 'gcc'",
    "controller = 'gcc'; gcc.filter = 'trendline'",
    "controller = 'googcc'",
    "controller = 'scream'",
    "controller = 'scream'; scream = { reduce_jitter = false, link_losses = false, limit_undershoot = false }",
    "controller = 'tfrc'",
    "controller = 'vtfrc'",
];

/// A run of one video flow. `forward` and `flow` are keys in TOML, with `;` between lines.
struct Trial(Sandbox);

impl Trial {
    fn new(seconds: u32, forward: &str, flow: &str) -> Self {
        let sandbox = Sandbox::new();
        let text = format!("duration = '{seconds}s'; [forward]; {forward}; [[flow]]; {flow}");
        sandbox.write("s.toml", text.replace(';', "\n"));
        sandbox.run("run s.toml --link sim --seed 1 --out r");
        Self(sandbox)
    }

    /// The payload rate sent in `span`, in kbit/s.
    fn kbps(&self, span: Range<f64>) -> f64 {
        let start = self.0.json("r/run.json")["start_s"].as_f64().unwrap();
        let log = self.0.log("r/flows/video/sent.log");
        let bytes: f64 = log
            .iter()
            .filter(|line| span.contains(&(line.time - start)))
            .map(|line| line.bytes)
            .sum();
        bytes * 8.0 / 1e3 / (span.end - span.start)
    }

    /// A column of `controller.csv`, from `from` seconds on.
    fn column(&self, name: &str, from: f64) -> Vec<f64> {
        let start = self.0.json("r/run.json")["start_s"].as_f64().unwrap();
        let text = self.0.read("r/flows/video/controller.csv");
        let mut rows = text.lines().map(|line| line.split(',').collect::<Vec<_>>());
        let index = rows
            .next()
            .unwrap()
            .iter()
            .position(|heading| *heading == name)
            .unwrap();
        let late = rows.filter(|row| row[0].parse::<f64>().unwrap() - start >= from);
        late.map(|row| row[index].parse().unwrap()).collect()
    }

    fn flow(&self, pointer: &str) -> f64 {
        self.0.json("r/summary.json")["flows"][0]
            .pointer(pointer)
            .unwrap()
            .as_f64()
            .unwrap()
    }
}

#[track_caller]
fn assert_within(share: f64, found: f64, expected: f64, what: &str) {
    assert!(
        (found / expected - 1.0).abs() <= share,
        "{what}: {found} against {expected}"
    );
}

const ONE_MEGABIT: &str = "rate = '1mbit'; delay = '50ms'";

#[test]
fn each_fills_a_link_alike_on_both_forms_of_feedback() {
    for controller in ALL {
        let rate = |format| {
            Trial::new(
                120,
                ONE_MEGABIT,
                &format!("{controller}; feedback = '{format}'; source = 'cbr'"),
            )
            .kbps(40.0..120.0)
        };
        let (ccfb, twcc) = (rate("ccfb"), rate("twcc"));
        assert!((750.0..1_000.0).contains(&ccfb), "{controller}: {ccfb}");
        assert_within(0.05, twcc, ccfb, controller);
    }
}

#[test]
fn a_receivers_wrong_clock_moves_no_mean_rate_by_5_percent() {
    for controller in ALL {
        for format in ["ccfb", "twcc"] {
            let keys = format!("{controller}; feedback = '{format}'; source = 'cbr'");
            let right = Trial::new(600, ONE_MEGABIT, &keys);
            let wrong = Trial::new(
                600,
                ONE_MEGABIT,
                &format!("{keys}; clock_offset = '-5s'; clock_drift = '100ppm'"),
            );
            for span in [0.0..600.0, 480.0..600.0] {
                assert_within(0.05, wrong.kbps(span.clone()), right.kbps(span), &keys);
            }
        }
    }
}

#[test]
fn each_comes_back_after_a_burst_of_loss_and_after_an_outage() {
    for controller in ALL {
        for loss in ["30%@40s, 0%@42s", "100%@30s, 0%@60s"] {
            let trial = Trial::new(
                100,
                &format!("rate = '2mbit'; delay = '25ms'; loss = '0%, {loss}'"),
                &format!("{controller}; source = 'cbr'"),
            );
            assert!(
                trial.kbps(95.0..100.0) > 1_400.0,
                "{controller} after {loss}: {}",
                trial.kbps(95.0..100.0)
            );
        }
    }
}

#[test]
fn each_backs_off_and_keeps_its_bounds_at_50_percent_loss() {
    for controller in ALL {
        let trial = Trial::new(300, "delay = '50ms'; loss = '50%'", controller);
        assert!(
            trial
                .column("target_bps", 0.0)
                .iter()
                .all(|bps| (150e3..=1.5e6).contains(bps)),
            "{controller}"
        );
        let rate = trial.kbps(20.0..60.0);
        assert!(rate < 250.0, "{controller}: {rate}");
        // TFRC may back off to one packet in 64 s (RFC 5348, section 4.3), but no further.
        let silence = if controller.contains("tfrc") {
            64.1
        } else {
            5.0
        };
        let sent = trial.0.log("r/flows/video/sent.log");
        let times = || sent.iter().map(|line| line.time);
        let next = times().skip(1).chain([sent[0].time + 300.0]);
        assert!(
            times().zip(next).all(|(time, next)| next - time < silence),
            "{controller}"
        );
    }
}

#[test]
fn a_source_that_sends_little_does_not_inflate_the_target() {
    // Whatever it is asked for, this source gives frames of 1,250 bytes: 300 kbit/s.
    let folder = tempfile::tempdir().unwrap();
    let trace: String = (0..50)
        .map(|frame| format!("{frame} P 0 0 1250\n"))
        .collect();
    for kbps in [1, 100_000] {
        std::fs::write(folder.path().join(format!("still_90p_{kbps}.txt")), &trace).unwrap();
    }
    // A controller that probes does send more, and so may believe in more.
    for controller in ALL.iter().filter(|keys| !keys.contains("googcc")) {
        let trial = Trial::new(
            120,
            "delay = '50ms'",
            &format!(
                "{controller}; max_rate = '50mbit'; trace = {:?}",
                folder.path()
            ),
        );
        let highest = trial
            .column("target_bps", 5.0)
            .into_iter()
            .fold(0.0, f64::max);
        // TFRC allows twice its highest receive rate, which over one round trip can be four frames in the time of three.
        assert!(highest <= 2.0 * 400e3, "{controller}: {highest}");
    }
}

#[test]
fn a_loss_interval_of_over_65_536_packets_stays_whole() {
    let forward = "delay = '50ms'; loss = '0%, 100%@1s, 0%@1.04s, 100%@61s, 0%@61.04s'";
    let keys = "source = 'cbr'; mtu = 128; min_rate = '3mbit'; max_rate = '3mbit'";
    let nada = Trial::new(62, forward, keys).column("loss_int_packets", 61.5);
    let tfrc = Trial::new(
        62,
        forward,
        &format!("{keys}; controller = 'tfrc'; tfrc.n = 1; tfrc.ndupack = 1"),
    )
    .column("p", 61.5);
    assert!(
        nada[0] > 65_536.0 && tfrc[0] < 1.0 / 65_536.0,
        "{} {}",
        nada[0],
        tfrc[0]
    );
}

#[test]
fn gcc_meets_the_bounds_of_libwebrtcs_own_test() {
    for filter in ["trendline", "kalman"] {
        let flow = format!(
            "controller = 'gcc'; rate = '300kbit'; source = 'cbr'; gcc.filter = '{filter}'"
        );
        let trial = Trial::new(46, "rate = '500kbit, 800kbit@25s'; delay = '100ms'", &flow);
        assert_within(
            100.0 / 450.0,
            trial.column("target_bps", 24.9)[0],
            450e3,
            filter,
        );
        assert_within(
            150.0 / 750.0,
            trial.column("target_bps", 44.9)[0],
            750e3,
            filter,
        );
    }
}

#[test]
fn tfrc_under_random_loss_keeps_to_its_equation() {
    for loss in ["1%", "5%"] {
        let flow = "controller = 'tfrc'; source = 'cbr'; min_rate = '10kbit'; max_rate = '20mbit'";
        let trial = Trial::new(300, &format!("delay = '50ms'; loss = '{loss}'"), flow);
        // Loss events are counted here from the logs: a loss over 100 ms after the last event's first begins one.
        let (sent, received) = (
            trial.0.log("r/flows/video/sent.log"),
            trial.0.log("r/flows/video/received.log"),
        );
        let arrived: std::collections::HashSet<_> =
            received.iter().map(|line| &line.fields).collect();
        let (mut events, mut began) = (0.0, 0.0);
        for line in sent.iter().filter(|line| !arrived.contains(&line.fields)) {
            if line.time > began + 0.1 {
                (events, began) = (events + 1.0, line.time);
            }
        }
        let (p, s) = (
            events / sent.len() as f64,
            sent.iter().map(|line| line.bytes).sum::<f64>() / sent.len() as f64,
        );
        let equation = s
            / (0.1 * (2.0 * p / 3.0).sqrt()
                + 0.4 * 3.0 * (3.0 * p / 8.0).sqrt() * p * (1.0 + 32.0 * p * p));
        println!(
            "{loss}: p {p:.4}, {:.0} against {:.0} kbit/s",
            trial.kbps(0.0..300.0),
            equation * 8e-3
        );
        assert_within(0.2, trial.kbps(0.0..300.0), equation * 8e-3, loss);
    }
}

#[test]
fn tfrc_with_a_set_segment_size_does_not_spiral_down_on_small_frames() {
    let flow = "controller = 'tfrc'; source = 'cbr'; min_rate = '10kbit'; tfrc.s = '1188B'";
    // The equation gives 175 kbit/s at 5 % and 200 ms, which is fewer full packets a second than there are frames.
    let rate = Trial::new(200, "delay = '100ms'; loss = '5%'", flow).kbps(20.0..200.0);
    assert!((150.0..300.0).contains(&rate), "{rate}");
}

#[test]
fn scream_with_l4s_goes_fast_behind_a_short_queue() {
    let flow = "controller = 'scream'; ecn = 'l4s'; source = 'cbr'; max_rate = '100mbit'; fps = 60";
    let trial = Trial::new(
        40,
        "rate = '50mbit'; delay = '12.5ms'; aqm = 'dualpi2'",
        flow,
    );
    assert!(
        trial.kbps(20.0..40.0) > 33_000.0,
        "{}",
        trial.kbps(20.0..40.0)
    );
    assert!(trial.flow("/queuing_delay_ms/p95") < 5.0 && trial.flow("/ecn/packets_marked") > 100.0);
}

#[test]
fn marks_take_the_place_of_loss_for_those_that_read_them() {
    for name in ["nada", "scream", "tfrc"] {
        let trial = Trial::new(
            60,
            &format!("{ONE_MEGABIT}; aqm = 'codel'; queue = '2s'"),
            &format!("controller = '{name}'; ecn = 'classic'; source = 'cbr'"),
        );
        assert!(
            trial.flow("/ecn/packets_marked") > 0.0 && trial.flow("/packets_lost") == 0.0,
            "{name}"
        );
        assert!(
            median(
                trial
                    .0
                    .deliveries("r", "video")
                    .iter()
                    .map(|packet| packet.delay)
            ) < 0.090,
            "{name}"
        );
    }
}

#[test]
fn retransmission_mends_loss_from_within_the_rate() {
    for format in ["ccfb", "twcc"] {
        let flow =
            format!("controller = 'fixed'; source = 'cbr'; nack = true; feedback = '{format}'");
        let trial = Trial::new(60, "delay = '25ms'; loss = '5%'", &flow);
        assert_within(0.2, trial.flow("/loss_ratio"), 0.05, format);
        assert!(
            trial.flow("/repair/loss_ratio_after_repair") < 0.001,
            "{format}"
        );
        assert_within(
            0.15,
            trial.flow("/repair/packets_sent"),
            trial.flow("/packets_lost") / 0.95,
            format,
        );
        assert_within(0.01, trial.kbps(2.0..60.0), 1_000.0, format);
        assert!(
            trial.flow("/frames/decodable") > 0.99 * 1_800.0 && trial.flow("/frames/key") <= 2.0,
            "{format}"
        );
    }
}

#[test]
fn a_circuit_breaker_only_reports_in_a_run_unless_it_is_to_stop() {
    let trial = Trial::new(30, ONE_MEGABIT, "controller = 'fixed'; rate = '5mbit'");
    assert!(trial.flow("/circuit_breaker_trips") >= 1.0 && trial.kbps(25.0..30.0) > 4_500.0);
    let output = trial
        .0
        .output("run s.toml --link sim --set flow.video.circuit_breaker=stop --out stopped");
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("congestion: the rate is"));
    let sent = trial.0.log("stopped/flows/video/sent.log");
    assert!(sent[sent.len() - 1].time - sent[0].time < 10.0);
}

#[test]
fn the_other_counting_of_rfc_8888_gives_the_same_run() {
    let [plain, other] = ["n", "n-1"]
        .map(|format| Trial::new(30, ONE_MEGABIT, &format!("num_reports = '{format}'")));
    assert_eq!(
        plain.column("target_bps", 0.0),
        other.column("target_bps", 0.0)
    );
}
