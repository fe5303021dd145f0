//! Each expected value is worked out from the equations of RFC 8698.

use rtpbed_common::endpoint::Ecn;

use super::*;

use crate::control::testing::{self, assert_near};

/// NADA at 1 Mbit/s, and a path that carries 1,000 bytes every 10 ms with a round trip of 100 ms.
struct Bench {
    nada: Nada,
    number: u64,
}

impl Bench {
    fn new(kbps: f64) -> Self {
        Self::with("", kbps)
    }

    fn with(keys: &str, kbps: f64) -> Self {
        let setup = Setup {
            start_rate: Bitrate::from_kbps(kbps),
            ..testing::SETUP
        };
        let nada = Nada::new(crate::read_toml(keys, Parameters::read).unwrap(), setup);
        Self { nada, number: 0 }
    }

    /// Feeds `reports` reports of ten packets. `fate` gives a packet's ECN bits, or `None` to lose it.
    fn run(&mut self, reports: u32, queuing_ms: u64, fate: fn(u64) -> Option<Ecn>) {
        for _ in 0..reports {
            let numbers = self.number..self.number + 10;
            self.number = numbers.end;
            let (feedback, context) =
                testing::feedback(numbers, |number| fate(number).map(|ecn| (queuing_ms, ecn)));
            self.nada.on_feedback(&feedback, &context);
        }
    }
}

fn clean(_: u64) -> Option<Ecn> {
    Some(Ecn::Ect0)
}

#[test]
fn ramps_up_by_gamma_above_the_receiving_rate() {
    let mut bench = Bench::new(150.0);
    bench.run(10, 0, clean);
    assert_near(bench.nada.last.r_recv.bps(), 800e3);
    assert_near(bench.nada.r_ref.bps(), 800e3 * (1.0 + 50.0 / 320.0));
}

#[test]
fn the_receiving_rate_is_the_receivers_though_every_other_report_is_lost() {
    let mut bench = Bench::new(150.0);
    for _ in 0..10 {
        bench.run(1, 0, clean);
        bench.number += 10;
    }
    assert_near(bench.nada.last.r_recv.bps(), 800e3);
}

#[test]
fn a_queue_passes_the_filter_after_15_packets_and_cuts_the_rate_by_equation_7() {
    let mut bench = Bench::new(1_000.0);
    bench.run(10, 0, clean);
    bench.run(1, 40, clean);
    assert!(bench.nada.last.ramp_up);
    bench.run(1, 40, clean);
    let expected = 1e6 * (1.0 - 0.5 * 0.2 * (40.0 - 15.0) / 500.0 - 0.5 * 2.0 * 40.0 / 500.0);
    assert_near(bench.nada.r_ref.bps(), expected);
}

#[test]
fn settles_where_the_signal_is_xref_times_rmax_over_the_rate() {
    let mut bench = Bench::new(1_000.0);
    bench.run(10, 0, clean);
    bench.run(3_000, 25, clean);
    assert_near(bench.nada.r_ref.bps(), 600e3);
}

#[test]
fn loss_and_marks_add_their_squared_penalties_up_to_the_ceiling() {
    let mut bench = Bench::new(1_000.0);
    bench.run(50, 0, |n| {
        (n % 50 != 5).then_some(if n % 25 == 0 { Ecn::Ce } else { Ecn::Ect0 })
    });
    let last = bench.nada.last;
    assert!(
        (last.p_loss - 0.02).abs() < 2e-4 && (last.p_mark - 0.04).abs() < 4e-4,
        "{last:?}"
    );
    assert!(
        (last.x_curr - (0.010 * 4.0 + 0.002 * 16.0)).abs() < 1e-3,
        "{last:?}"
    );
    bench.run(10, 0, |n| (n % 2 == 1).then_some(Ecn::Ect0));
    assert_eq!(bench.nada.last.x_curr, 0.5);
}

#[test]
fn a_long_queue_is_warped_until_the_last_loss_expires() {
    let warped = 0.050 * (-1.0f64).exp();
    let mut bench = Bench::new(1_000.0);
    bench.run(1, 0, clean);
    bench.run(18, 150, |n| (n != 99).then_some(Ecn::Ect0));
    // One loss gives no interval yet.
    assert_near(bench.nada.last.d_tilde, 0.150);
    bench.run(71, 150, |n| (n != 199).then_some(Ecn::Ect0));
    // The loss interval is 100 packets, and 700 have passed since.
    assert_near(bench.nada.last.d_tilde, warped);
    bench.run(5, 150, clean);
    assert_near(bench.nada.last.d_tilde, (warped + 0.150) / 2.0);
    bench.run(5, 150, clean);
    assert_near(bench.nada.last.d_tilde, 0.150);
}

#[test]
fn the_buffer_moves_the_rates_as_in_the_example_of_section_5_2_2() {
    let mut nada = Bench::new(1_000.0).nada;
    for (bytes, target, pacing) in [(2_000, 952e3, 1_048e3), (50_000, 950e3, 1_050e3)] {
        nada.buffer_len = DataSize::from_bytes(bytes);
        assert_near(nada.decision().target.bps(), target);
        assert_near(nada.decision().pacing.bps(), pacing);
    }
}

const AUTHORS: &str = "reading = 'authors'";

#[test]
fn one_late_packet_ends_ramp_up_for_logwin_only_in_the_authors_reading() {
    for (keys, ramp_up) in [("", true), (AUTHORS, false)] {
        let mut bench = Bench::with(keys, 1_000.0);
        bench.run(10, 0, clean);
        let (feedback, context) = testing::feedback(100..110, |n| {
            Some((if n == 105 { 11 } else { 0 }, Ecn::Ect0))
        });
        bench.nada.on_feedback(&feedback, &context);
        bench.number = 110;
        bench.run(4, 0, clean);
        assert_eq!(bench.nada.last.ramp_up, ramp_up, "{keys}");
        // The signal itself is filtered in both.
        assert!(bench.nada.last.d_queue < 1e-6);
        bench.run(1, 0, clean);
        assert!(bench.nada.last.ramp_up, "{keys}");
    }
}

#[test]
fn the_authors_smooth_loss_once_a_report() {
    let mut bench = Bench::with(AUTHORS, 1_000.0);
    bench.run(10, 0, clean);
    // One of the 50 packets in LOGWIN.
    bench.run(1, 0, |n| (n != 101).then_some(Ecn::Ect0));
    assert_near(bench.nada.last.p_loss, 0.1 * 0.02);
    bench.run(1, 0, clean);
    assert_near(bench.nada.last.p_loss, 0.19 * 0.02);
}

#[test]
fn the_authors_warp_from_the_first_loss_on() {
    let warped = 0.050 * (-1.0f64).exp();
    let mut bench = Bench::with(AUTHORS, 1_000.0);
    bench.run(1, 0, clean);
    bench.run(10, 150, |n| (!(100..103).contains(&n)).then_some(Ecn::Ect0));
    assert_near(bench.nada.last.loss_int.unwrap(), 100.0);
    assert_near(bench.nada.last.d_tilde, warped);
    bench.run(199, 150, clean);
    assert_near(bench.nada.last.loss_int.unwrap(), 2_000.0);
    assert_near(bench.nada.last.d_tilde, warped);
}
