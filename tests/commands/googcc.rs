//! What sets libwebrtc's controller apart from the draft's, in virtual time.

use crate::support::{Sandbox, fields, number};

fn scenario(seconds: u32, forward: &str, keys: &str) -> String {
    format!(
        "duration = '{seconds}s'; [forward]; delay = '50ms'; {forward}; [[flow]]; controller = 'googcc'; source = 'cbr'; {keys}"
    )
}

#[test]
fn probing_fills_a_megabit_within_five_seconds() {
    let sandbox = Sandbox::new();
    let ramp_up = |keys| {
        number(
            &sandbox.simulate(&scenario(60, "rate = '1mbit'", keys), ""),
            "/flows/0/ramp_up_s",
        )
    };
    assert!(ramp_up("") <= 5.0 && ramp_up("feedback = 'twcc'") <= 5.0);
    assert!(ramp_up("googcc.probing = false") > 15.0);
}

#[test]
fn it_holds_its_rate_under_random_loss() {
    let summary = Sandbox::new().simulate(
        &scenario(60, "rate = '10mbit'; loss = '2%'", "max_rate = '20mbit'"),
        "--keep summary",
    );
    assert!(number(&summary, "/links/0/carried_ratio") > 0.7);
}

#[test]
fn pushback_slows_the_source_when_feedback_stops() {
    let sandbox = Sandbox::new();
    let sent = |keys| {
        sandbox.simulate(
            &scenario(12, "rate = '1mbit'; loss = '0%, 100%@10s'", keys),
            "",
        );
        let start = number(&sandbox.json("r/run.json"), "/start_s");
        let log = sandbox.log("r/flows/video/sent.log");
        log.iter()
            .filter(|line| line.time > start + 11.0)
            .map(|line| line.bytes)
            .sum::<f64>()
    };
    // Chromium's encoder drops at most every other frame.
    let share = sent("") / sent("googcc.pushback = false");
    assert!((share - 0.5).abs() < 0.03, "{share}");
}

#[test]
fn an_application_limited_run_repeats_exactly() {
    let sandbox = Sandbox::new();
    let log = || {
        let toml = scenario(120, "rate = '1mbit, 3mbit@60s'", "").replace("cbr", "screen");
        assert!(
            number(
                &sandbox.simulate(&toml, ""),
                "/flows/0/padding/packets_sent"
            ) > 50.0
        );
        sandbox.log("r/flows/video/sent.log")
    };
    assert!(fields(&log()) == fields(&log()));
}
