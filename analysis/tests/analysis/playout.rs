//! The playout model on logs whose answers follow from its definitions.

use std::time::Duration;

use rtpbed_analysis::{Analysis, Options, Playout};
use serde_json::{Value, json};

use crate::support::{Files, deliver, expect, stream};

/// `frames.playout` of 20 s of frames that are 40 ms apart, given each one's delay or loss.
fn playout(playout: Playout, delay: impl Fn(i64) -> Option<i64>) -> Value {
    let (files, sent) = (Files::new(), stream(1, 1_000, (0..20_000).step_by(40)));
    let options = Options {
        playout,
        ..Options::default()
    };
    let analysis = Analysis::new(&files.logs(&sent, &deliver(&sent, delay)), options).unwrap();
    analysis.json()["flows"][0]["frames"]["playout"].clone()
}

fn fixed(ms: u64) -> Playout {
    Playout::Fixed(Duration::from_millis(ms))
}

#[test]
fn a_gap_is_a_freeze_from_150_ms_above_the_mean_interval() {
    // Three lost frames leave 160 ms, and four 200 ms, against a mean of about 45 ms.
    let lost = |index| (100..103).contains(&index) || (300..304).contains(&index);
    expect(
        &playout(fixed(100), |index| (!lost(index)).then_some(30)),
        json!({"shown": 493, "freeze_count": 1, "freeze_s": 0.2, "first_frame_ms": 100, "delay_ms.max": 100, "over_400ms_ratio": 0}),
    );
}

#[test]
fn a_fixed_delay_hides_what_it_covers_and_shows_the_rest_late() {
    // Frame 200 takes 530 ms. It and the three behind it are shown 530, 490, 450 and 410 ms after their capture.
    let delay = |index| Some(if index == 200 { 530 } else { 30 });
    expect(
        &playout(fixed(100), delay),
        json!({"freeze_count": 1, "freeze_s": 0.47, "over_400ms_ratio": 0.008, "delay_ms.p999": 530.0 - 0.499 * 40.0}),
    );
    expect(
        &playout(fixed(600), delay),
        json!({"freeze_count": 0, "over_400ms_ratio": 1}),
    );
}

#[test]
fn the_adaptive_buffer_is_short_on_a_steady_path_and_grows_with_jitter() {
    // libwebrtc's minimum: 1 ms for noise, 10 ms for the operating system, and 10 ms to render.
    let steady = playout(Playout::Adaptive, |_| Some(30));
    assert!(
        (steady["delay_ms"]["p50"].as_f64().unwrap() - 51.0).abs() < 0.1,
        "{steady}"
    );
    // Frames come in bursts of five, so they take 110 ms on average and 190 ms at the most.
    let bursty = playout(Playout::Adaptive, |index| Some(190 - 40 * (index % 5)));
    assert!(
        (190.0..300.0).contains(&bursty["delay_ms"]["p50"].as_f64().unwrap()),
        "{bursty}"
    );
}
