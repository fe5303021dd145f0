//! Each expected value is worked out from the draft's equations.

use rtpbed_common::endpoint::Ecn;

use super::filter::Spacing;
use super::parameters::FilterKind;
use super::*;
use crate::control::testing::{self, assert_near, ms};

fn parameters(keys: &str) -> Parameters {
    crate::read_toml(keys, Parameters::read).unwrap()
}

const TRENDLINE: &str = "filter = 'trendline'";

fn gcc(kbps: f64) -> Gcc {
    gcc_with("", kbps)
}

fn gcc_with(keys: &str, kbps: f64) -> Gcc {
    let mut gcc = Gcc::new(
        parameters(keys),
        Setup {
            start_rate: Bitrate::from_kbps(kbps),
            ..testing::SETUP
        },
    );
    gcc.on_start(&testing::context(ms(95)));
    gcc
}

/// Feeds the reports `reports`, of ten packets each at 800 kbit/s. `queuing` gives milliseconds, or loses the packet.
fn feed(gcc: &mut Gcc, reports: std::ops::Range<u64>, queuing: impl Fn(u64) -> Option<u64>) {
    for report in reports {
        let (feedback, context) = testing::feedback(report * 10..report * 10 + 10, |n| {
            queuing(n).map(|ms| (ms, Ecn::NotEct))
        });
        gcc.on_feedback(&feedback, &context);
    }
}

#[test]
fn grows_8_percent_a_second_up_to_one_and_a_half_times_the_incoming_rate() {
    let mut gcc = gcc(500.0);
    feed(&mut gcc, 0..50, |_| Some(0));
    assert_near(gcc.decision().target.bps(), 500e3 * 1.08f64.powi(5));
    feed(&mut gcc, 50..300, |_| Some(0));
    assert_near(gcc.decision().target.bps(), 1.5 * 800e3);
}

#[test]
fn lost_reports_do_not_lower_the_incoming_rate() {
    let mut gcc = gcc(1_000.0);
    feed(&mut gcc, 0..10, |_| Some(0));
    feed(&mut gcc, 13..14, |_| Some(0));
    assert_near(gcc.r_hat.unwrap().bps(), 800e3);
    assert!(gcc.a_hat.bps() > 1e6);
}

#[test]
fn a_growing_queue_cuts_the_rate_to_beta_times_the_incoming_rate() {
    for keys in ["", TRENDLINE] {
        let mut gcc = gcc_with(keys, 1_000.0);
        feed(&mut gcc, 0..10, |_| Some(0));
        // Packets come 12.5 ms apart in place of 10, so at 640 kbit/s.
        feed(&mut gcc, 10..20, |n| Some((n - 100) * 5 / 2));
        assert!(
            (gcc.a_hat.bps() / (0.85 * 640e3) - 1.0).abs() < 0.03,
            "{keys}: {:?}",
            gcc.a_hat
        );
    }
}

#[test]
fn near_the_last_peak_it_adds_half_a_packet_each_response_time() {
    let mut gcc = gcc(720.0);
    feed(&mut gcc, 0..10, |_| Some(0));
    (gcc.a_hat, gcc.peak) = (
        Bitrate::from_kbps(720.0),
        Some(Peak {
            mean: 810e3,
            variance: 1e8,
        }),
    );
    feed(&mut gcc, 10..11, |_| Some(0));
    // A frame of 24,000 bits is three packets, and 100 ms is half the response time.
    assert_near(gcc.a_hat.bps(), 720e3 + 0.5 * 0.5 * 8_000.0);
}

#[test]
fn loss_raises_holds_or_cuts_the_other_estimate() {
    for (lost, factor) in [(0, 1.05), (1, 1.0), (4, 0.8)] {
        let mut gcc = gcc(1_000.0);
        feed(&mut gcc, 0..1, |n| (n >= lost).then_some(0));
        assert_near(gcc.as_hat.bps(), 1e6 * factor);
    }
}

#[test]
fn bursts_are_one_group() {
    let mut groups = Groups::default();
    let packets = [(0, 50), (4, 56), (20, 90), (30, 92), (40, 110), (60, 130)];
    let spacing =
        |(sent, arrived)| groups.on_packet(ms(sent), ms(arrived), Duration::from_millis(5));
    let spacings: Vec<_> = packets
        .into_iter()
        .filter_map(spacing)
        .map(|s| (s.departure_ms.round(), s.arrival_ms.round()))
        .collect();
    assert_eq!(spacings, [(26.0, 36.0), (10.0, 18.0)]);
}

#[test]
fn both_filters_find_a_steady_growth() {
    let spacing = |n: u64| Spacing {
        departure_ms: 9.0,
        arrival_ms: 10.0,
        arrived: ms(n * 10),
    };
    let kalman = parameters("filter = 'kalman'");
    assert_near(
        Filter::new(&kalman).update(spacing(0), &kalman),
        0.101 / 1.101,
    );
    for (p, expected) in [(kalman, 1.0), (parameters(TRENDLINE), 4.0 * 0.1)] {
        let mut filter = Filter::new(&p);
        assert_near(
            (0..1_000).fold(0.0, |_, n| filter.update(spacing(n), &p)),
            expected,
        );
    }
}

#[test]
fn the_filter_and_its_gains_are_the_drafts_unless_a_key_asks_for_the_trendline() {
    let (draft, libwebrtc) = (
        (FilterKind::Kalman, 0.01, 0.00018),
        (FilterKind::Trendline, 0.0087, 0.039),
    );
    for (keys, expected) in [
        ("", draft),
        ("filter = 'kalman'\nwindow_size = 20", draft),
        (TRENDLINE, libwebrtc),
        ("window_size = 20", libwebrtc),
        ("smoothing = 0.9", libwebrtc),
        ("threshold_gain = 4", libwebrtc),
    ] {
        let p = parameters(keys);
        assert_eq!((p.filter, p.k_u, p.k_d), expected, "{keys}");
        assert_eq!(p.scale_groups, 60);
    }
}
