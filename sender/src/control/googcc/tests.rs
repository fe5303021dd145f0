use rtpbed_common::endpoint::Ecn;

use super::*;
use crate::control::testing::{PACKET, SETUP, assert_near, context, feedback, ms};

fn started(keys: &str) -> GoogCc {
    let mut controller = GoogCc::new(crate::read_toml(keys, Parameters::read).unwrap(), SETUP);
    controller.on_start(&context(ms(0)));
    controller
}

fn probes(controller: &mut GoogCc) -> Vec<ProbeCluster> {
    std::iter::from_fn(|| controller.poll_probe()).collect()
}

#[test]
fn it_opens_with_probes_at_three_and_six_times_its_rate_on_the_wire() {
    // At 150 kbit/s each of 30 frames is one packet, with 40 bytes of headers.
    let rates = Vec::from_iter(
        probes(&mut started(""))
            .iter()
            .map(|cluster| cluster.rate.bps()),
    );
    assert_eq!(rates, [3.0 * 159_600.0, 6.0 * 159_600.0]);
    assert_eq!(probes(&mut started("probing = false")), []);
    assert_near(started("").decision().target.bps(), 150e3);
}

#[test]
fn feedback_with_only_losses_does_no_harm() {
    let mut controller = started("");
    for (numbers, arrives) in [(0..5, false), (5..10, true)] {
        let (feedback, context) = feedback(numbers, |_| arrives.then_some((0, Ecn::NotEct)));
        controller.on_feedback(&feedback, &context);
        assert_eq!(controller.failure(), None);
    }
}

#[test]
fn pushback_steps_by_how_full_the_window_is() {
    let mut pushback = Pushback::new(Some(Duration::from_millis(350)), DataSize::ZERO);
    let (feedback, mut context) = feedback(0..1, |_| Some((0, Ecn::NotEct)));
    pushback.on_feedback(&feedback, &context, Bitrate::from_kbps(800.0));
    // 100 bytes a millisecond, for a round trip of 105 ms and 350 more.
    assert_eq!(pushback.window(), Some(DataSize::from_bytes(45_500)));
    for (in_flight, ratio) in [
        (70_000, 0.9),
        (50_000, 0.855),
        (40_000, 0.897_75),
        (4_000, 1.0),
    ] {
        context.in_flight = DataSize::from_bytes(in_flight);
        pushback.on_sent(&context);
        assert_near(pushback.ratio(), ratio);
    }
}

#[test]
fn an_application_limited_flow_probes_five_seconds_into_the_region_if_asked_to() {
    for (keys, expected) in [("", 0), ("alr_probing = true", 1)] {
        let (mut controller, mut times) = (started(keys), Vec::new());
        probes(&mut controller);
        // It fills its estimate for 10 s, and then sends a twentieth of that.
        for tick in 1..=760 {
            let context = context(ms(tick * 25));
            if tick % 2 == 0 {
                controller.on_sent(
                    if tick <= 400 {
                        PACKET
                    } else {
                        DataSize::from_bytes(10)
                    },
                    &context,
                );
                let (mut feedback, _) = feedback(tick * 25 / 10 - 4..tick * 25 / 10 - 3, |_| {
                    Some((0, Ecn::NotEct))
                });
                feedback.packets[0].size = DataSize::from_bytes(10);
                controller.on_feedback(&feedback, &context);
            }
            controller.on_timeout(&context);
            times.extend(probes(&mut controller).iter().map(|_| context.now));
        }
        let since = controller.alr.since().unwrap();
        assert!((ms(10_000)..ms(12_000)).contains(&since), "{since}");
        assert_eq!(times, vec![since + ALR_PROBE_DELAY; expected]);
    }
}
