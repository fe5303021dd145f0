//! Each expected value is worked out from the equations of RFC 5348 or of the paper.

use rtpbed_common::endpoint::Ecn;

use super::video::Complexity;
use super::*;
use crate::control::EncodedFrame;
use crate::control::testing::{self, PACKET, RTT, assert_near, ms};

/// The equation for 1,000 bytes, 100 ms and 1 %: 8,000 / (0.1 × (0.0816497 + 0.0073720)).
const AT_ONE_PERCENT: f64 = 898_658.0;

fn tfrc() -> Tfrc {
    Tfrc::new(
        crate::read_toml("", Parameters::read).unwrap(),
        testing::WIDE,
    )
}

/// Feeds reports of ten packets at 800 kbit/s, from a sender that has more to send if `backlog`.
fn feed(
    controller: &mut dyn Controller,
    reports: std::ops::Range<u64>,
    backlog: bool,
    fate: fn(u64) -> Option<Ecn>,
) {
    for report in reports {
        let queued = if backlog { PACKET } else { DataSize::ZERO };
        controller.on_sent(
            PACKET,
            &Context {
                queued,
                ..testing::context(ms(report * 100 + 50))
            },
        );
        let (feedback, context) = testing::feedback(report * 10..report * 10 + 10, |n| {
            fate(n).map(|ecn| (0, ecn))
        });
        controller.on_feedback(&feedback, &context);
    }
}

fn clean(_: u64) -> Option<Ecn> {
    Some(Ecn::Ect0)
}

fn one_in_a_hundred(number: u64) -> Option<Ecn> {
    (number % 100 != 53).then_some(Ecn::Ect0)
}

#[test]
fn slow_start_doubles_from_the_initial_window_up_to_twice_the_receive_rate() {
    let mut tfrc = tfrc();
    assert_eq!(tfrc.decision().pacing.bps(), 8_000.0);
    for (report, kbps) in [320.0, 640.0, 1_280.0, 1_600.0, 1_600.0]
        .into_iter()
        .enumerate()
    {
        feed(&mut tfrc, report as u64..report as u64 + 1, true, clean);
        assert_near(tfrc.x.bps(), kbps * 1e3);
    }
}

#[test]
fn the_first_loss_gives_the_receive_rate_and_later_ones_the_equation() {
    let marks = |number| Some(one_in_a_hundred(number).unwrap_or(Ecn::Ce));
    for fate in [one_in_a_hundred, marks] {
        let mut tfrc = tfrc();
        feed(&mut tfrc, 0..6, true, fate);
        assert_near(tfrc.x.bps(), 800e3);
        feed(&mut tfrc, 6..200, true, fate);
        assert_near(tfrc.x.bps(), AT_ONE_PERCENT);
    }
}

#[test]
fn the_history_starts_from_the_highest_receive_rate_or_as_in_rfc_3448_from_the_last() {
    for (keys, expected) in [("", 800e3), ("rfc3448_start = true", 400e3)] {
        let parameters = crate::read_toml(keys, Parameters::read).unwrap();
        let mut tfrc = Tfrc::new(parameters, testing::WIDE);
        feed(&mut tfrc, 0..5, true, clean);
        // Five of ten arrive, and the last of them is marked.
        feed(&mut tfrc, 5..6, true, |number| match number {
            ..54 => Some(Ecn::Ect0),
            54 => Some(Ecn::Ce),
            _ => None,
        });
        assert_near(tfrc.x.bps(), expected);
    }
}

#[test]
fn a_loss_counts_only_after_three_later_packets() {
    let mut tfrc = tfrc();
    feed(&mut tfrc, 0..5, true, |number| {
        (number != 47).then_some(Ecn::NotEct)
    });
    assert_eq!(tfrc.p, None);
    feed(&mut tfrc, 5..6, true, clean);
    assert!(tfrc.p.is_some());
}

#[test]
fn a_loss_while_data_limited_cuts_to_85_percent_of_the_receive_rate() {
    let mut tfrc = tfrc();
    feed(&mut tfrc, 0..6, false, one_in_a_hundred);
    assert_near(tfrc.x.bps(), 0.85 * 720e3);
}

#[test]
fn lone_packets_are_data_limited_only_below_the_allowed_rate() {
    // At 320 kbit/s a packet may leave every 25 ms.
    for (gap, data_limited) in [(25, false), (30, true)] {
        let mut tfrc = tfrc();
        feed(&mut tfrc, 0..1, false, clean);
        for packet in 0..10 {
            tfrc.on_sent(PACKET, &testing::context(ms(200 + packet * gap)));
        }
        assert_eq!(tfrc.was_data_limited(ms(400), RTT), data_limited, "{gap}");
    }
}

#[test]
fn silence_halves_the_rate_unless_the_sender_is_idle_and_already_slow() {
    for (idle, expected) in [(false, AT_ONE_PERCENT / 16.0), (true, AT_ONE_PERCENT / 2.0)] {
        let mut tfrc = tfrc();
        feed(&mut tfrc, 0..200, true, one_in_a_hundred);
        assert_eq!(tfrc.nofeedback, ms(20_095) + 4 * RTT);
        for _ in 0..4 {
            tfrc.idle = idle;
            tfrc.on_timeout(&testing::context(tfrc.nofeedback));
        }
        assert_near(tfrc.x.bps(), expected);
    }
}

#[test]
fn complexity_follows_a_line_through_the_recent_frames() {
    let mut complexity = Complexity::new(20, None);
    (100..140).for_each(|mad| complexity.on_frame(mad.into()));
    // Each MAD is the last plus one, and the window is 19 frames since they differ a little.
    assert_near(complexity.predict(), 140.0 / 130.0 - 1.0);
}

#[test]
fn a_scene_cut_is_extrapolated_unless_the_prediction_is_bounded() {
    let predict = |mads: &[f64], bound| {
        let mut complexity = Complexity::new(20, bound);
        mads.iter().for_each(|mad| complexity.on_frame(*mad));
        complexity.predict()
    };
    // The window is two, so only the newest pair counts: 16 × 16 / 2 over the mean of 16 and 2.
    let cut = [2.0, 2.0, 2.01, 2.0, 16.0];
    assert_near(predict(&cut, None), 128.0 / 9.0 - 1.0);
    assert_near(predict(&cut, Some(2.0)), 32.0 / 9.0 - 1.0);
    // A still picture gives no ratio.
    assert_eq!(predict(&[0.0, 0.0, 5.0], None), 0.0);
}

/// TFRC's rate in bit/s, and VTFRC's decision for a frame of 140/130 of the mean MAD while R_instant is that of 1 %.
fn before_a_complex_frame(keys: &str) -> (f64, Decision) {
    let mut vtfrc = crate::read_toml(keys, video::read)
        .unwrap()
        .build(&testing::WIDE)
        .unwrap()
        .controller;
    feed(&mut *vtfrc, 0..200, true, |number| {
        (number % 50 != 3).then_some(Ecn::NotEct)
    });
    feed(&mut *vtfrc, 200..226, true, one_in_a_hundred);
    let context = testing::context(ms(22_700));
    let r_trans = vtfrc.decision().target.bps();
    assert!(r_trans < 0.9 * AT_ONE_PERCENT);
    for mad in 100..140 {
        vtfrc.on_frame(
            &EncodedFrame {
                size: PACKET,
                key: false,
                target: Bitrate::ZERO,
                mad: Some(mad.into()),
            },
            &context,
        );
    }
    vtfrc.before_frame(&context);
    (r_trans, vtfrc.decision())
}

#[test]
fn a_complex_frame_takes_its_share_of_the_rate_gap() {
    let (r_trans, decision) = before_a_complex_frame("");
    let expected = r_trans + (140.0 / 130.0 - 1.0) * (AT_ONE_PERCENT - r_trans);
    assert_near(decision.target.bps(), expected);
    assert_near(decision.pacing.bps(), expected);
}

#[test]
fn as_a_ratio_complexity_asks_for_over_the_whole_gap_and_equation_9_caps_the_pacing() {
    let (r_trans, decision) = before_a_complex_frame("complexity = 'ratio'");
    let expected = r_trans + 140.0 / 130.0 * (AT_ONE_PERCENT - r_trans);
    assert_near(decision.target.bps(), expected);
    assert_near(decision.pacing.bps(), AT_ONE_PERCENT);
}
