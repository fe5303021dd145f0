//! Each expected value is worked out from the draft's pseudocode.

use super::*;
use crate::control::testing::{self, PACKET, assert_near, ms};

/// The algorithm without its optional parts.
const CORE: &str = "reduce_jitter = false\nlink_losses = false\nlimit_undershoot = false";

/// SCReAM after a clean first report, with a window of 20,000 bytes and as much in flight.
fn scream(keys: &str, ecn: Ecn) -> Scream {
    let mut scream = Scream::new(
        crate::read_toml(keys, Parameters::read).unwrap(),
        Setup {
            ecn,
            ..testing::WIDE
        },
    );
    feed(&mut scream, 100, |_| Some((0, ecn)));
    scream.window.ref_wnd = 20_000.0;
    scream.window.on_sent(20_000.0);
    scream
}

/// Feeds the report on ten packets from `report` × 10. It frees no bytes, so the window does not grow.
fn feed(scream: &mut Scream, report: u64, fate: impl Fn(u64) -> Option<(u64, Ecn)>) {
    let (feedback, context) = testing::feedback(report * 10..report * 10 + 10, fate);
    scream.on_feedback(&feedback, &context);
}

#[test]
fn each_sign_of_congestion_has_its_own_backoff() {
    let window = |keys, ecn, fate: fn(u64) -> Option<(u64, Ecn)>| {
        let mut scream = scream(keys, ecn);
        feed(&mut scream, 101, fate);
        scream.window.ref_wnd / 20_000.0
    };
    let one_lost = |n| (n != 1_013).then_some((0, Ecn::NotEct));
    assert_near(window(CORE, Ecn::NotEct, one_lost), 0.7);
    assert_near(window("", Ecn::NotEct, one_lost), 1.0);
    assert_near(window("link_losses = true", Ecn::NotEct, one_lost), 1.0);
    assert_near(window(CORE, Ecn::Ect0, |_| Some((0, Ecn::Ce))), 0.8);
    // All marked: alpha is 1/8, and the round trip is four virtual ones.
    assert_near(
        window(CORE, Ecn::Ect1, |_| Some((0, Ecn::Ce))),
        1.0 - 0.125 / 2.0 / 4.0,
    );
    // 180 ms make an average of 45, which is half way from 30 to 60.
    assert_near(
        window(CORE, Ecn::NotEct, |_| Some((180, Ecn::NotEct))),
        1.0 - 0.5 / 2.0 / 4.0,
    );
}

#[test]
fn grows_by_a_segment_a_window_and_more_after_a_long_calm() {
    let mut scream = scream(CORE, Ecn::NotEct);
    scream.on_sent(
        PACKET,
        &Context {
            in_flight: DataSize::from_bytes(10_000),
            ..testing::context(ms(10_100))
        },
    );
    feed(&mut scream, 101, |_| Some((0, Ecn::NotEct)));
    let ref_wnd = 20_000.0 + 10_000.0 / 20.0 * (1.0 + 0.02 * 20.0);
    assert_near(scream.window.ref_wnd, ref_wnd);
    let decision = scream.decision();
    assert_near(
        decision.target.bps(),
        8.0 * ref_wnd / 0.1 * 1_000.0 / 1_020.0 / 1.2,
    );
    assert_near(decision.pacing / decision.target, 1.5);
    assert_near(decision.window.unwrap().as_f64(), 3.0 * ref_wnd);
}

#[test]
fn pacing_is_relaxed_near_the_top_rate() {
    let mut scream = scream("", Ecn::NotEct);
    for (mbps, factor) in [(80.0, 1.5), (90.0, 3.0), (100.0, 6.0)] {
        scream.target_bitrate = Bitrate::from_mbps(mbps);
        assert_near(scream.decision().pacing.bps(), mbps * 1e6 * factor);
    }
}

#[test]
fn reordering_that_was_taken_for_loss_widens_the_window_for_the_next() {
    let mut losses = Losses::default();
    losses.on_missing(1, ms(0));
    assert_eq!(losses.detect(ms(0)), 1);
    losses.on_late(1, ms(30));
    losses.on_missing(2, ms(100));
    losses.on_missing(3, ms(100));
    assert_eq!(losses.detect(ms(120)), 0);
    losses.on_late(2, ms(125));
    assert_eq!((losses.detect(ms(130)), losses.detect(ms(200))), (1, 0));
}

#[test]
fn a_steady_long_queue_raises_the_target_delay_only_if_asked() {
    for (keys, target) in [("", 0.06), ("competing_flows = true", 0.2)] {
        let mut scream = scream(keys, Ecn::NotEct);
        (101..400).for_each(|report| feed(&mut scream, report, |_| Some((200, Ecn::NotEct))));
        assert_near(scream.delay.qdelay_target, target);
    }
}

#[test]
fn by_default_a_target_far_below_the_acknowledged_rate_quarters_the_backoff() {
    for (keys, scale) in [("", 0.25), ("limit_undershoot = false", 1.0)] {
        let mut scream = scream(keys, Ecn::NotEct);
        // 800 kbit/s are acknowledged.
        scream.target_bitrate = Bitrate::from_kbps(500.0);
        feed(&mut scream, 101, |_| Some((180, Ecn::NotEct)));
        assert_near(
            scream.window.ref_wnd / 20_000.0,
            1.0 - scale * 0.5 / 2.0 / 4.0,
        );
    }
}

#[test]
fn by_default_jitter_narrows_the_send_window() {
    for (keys, overhead) in [("", 1.5), ("reduce_jitter = false", 3.0)] {
        let mut scream = scream(keys, Ecn::NotEct);
        for report in 101..200 {
            feed(&mut scream, report, |n| Some((n % 2 * 20, Ecn::NotEct)));
        }
        let window = scream.decision().window.unwrap();
        assert_near(window.as_f64(), overhead * scream.window.ref_wnd);
    }
}

#[test]
fn heavy_loss_without_a_queue_limits_the_window_only_if_asked() {
    for (keys, limited) in [
        ("", false),
        ("policer = true", true),
        ("link_losses = true", true),
        ("link_losses = true\npolicer = false", false),
    ] {
        let mut scream = scream(keys, Ecn::NotEct);
        scream.loss_rate = 0.2;
        feed(&mut scream, 101, |n| {
            (n != 1_013).then_some((0, Ecn::NotEct))
        });
        scream.window.ref_wnd = 20_000.0;
        feed(&mut scream, 102, |_| Some((0, Ecn::NotEct)));
        // The limit has been lifted for one round trip.
        let expected = if limited { 0.9 * 1.001 } else { 1.0 };
        assert_near(scream.window.ref_wnd / 20_000.0, expected);
    }
}
