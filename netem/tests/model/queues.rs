//! Active queue management, under traffic that does not respond, whose outcome can be worked out.

use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_netem::probe::{Record, Stream};

use crate::support::*;
use crate::{run, run_all};

const TWO_FLOWS: &str = "[[flow]]; [[flow]]";

fn with(ecn: Ecn, stream: Stream) -> Stream {
    Stream { ecn, ..stream }
}

fn mark_times(record: &Record) -> Vec<f64> {
    let marked = record.arrivals.iter().filter(|probe| probe.ecn == Ecn::Ce);
    marked
        .map(|probe| probe.arrived.as_secs_f64() * 1e3)
        .collect()
}

fn mean_delay(record: &Record, from_ms: u64) -> f64 {
    mean(&record.delays_ms(ms(from_ms), ALWAYS))
}

#[test]
fn codel_signals_by_its_control_law() {
    for aqm in ["codel", "fq_codel"] {
        let keys = format!("rate='100mbit'; queue='10s'; aqm='{aqm}'");
        let record = run(&keys, with(Ecn::Ect0, load("200mbit", 1_000)));
        let marks = mark_times(&record);
        // At twice the capacity the delay reaches 5 ms after 10 ms; an interval later comes the first mark.
        assert_near(marks[0], 110.1, 0.11);
        for count in 1..30 {
            assert_near(
                marks[count] - marks[count - 1],
                100.0 / (count as f64).sqrt(),
                0.11,
            );
        }
        assert_eq!(record.lost(), 0);

        let unmarked = run(
            &format!("{keys}; ecn=false"),
            with(Ecn::Ect0, load("200mbit", 1_000)),
        );
        assert!(mark_times(&unmarked).is_empty());
        assert_near(unmarked.lost() as f64, marks.len() as f64, 2.0);
    }
}

#[test]
fn codel_leaves_a_queue_of_one_packet_alone() {
    let scenario = format!("[forward]; rate='100kbit'; aqm='codel'; {TWO_FLOWS}");
    let (records, _) = run_all(&scenario, &[load("50kbit", 20_000); 2]);
    assert_eq!(records[0].lost() + records[1].lost(), 0);
}

#[test]
fn fq_codel_shares_bytes_equally_and_lets_a_sparse_flow_pass() {
    let scenario = format!("[forward]; rate='10mbit'; aqm='fq_codel'; [[flow]]; {TWO_FLOWS}");
    let small = Stream::every(Duration::from_micros(250), bytes(250), ms(10_000));
    let (records, _) = run_all(
        &scenario,
        &[load("30mbit", 10_000), small, load("100kbit", 10_000)],
    );
    for (record, size) in records.iter().zip([1_250, 250]) {
        assert_near(
            record
                .rate(bytes(size), ms(1_000), ms(10_000))
                .unwrap()
                .bps(),
            4.95e6,
            2e4,
        );
    }
    assert_eq!(records[2].lost(), 0);
    // Once the others are no longer new, it only waits for the packet that is being sent.
    assert!(*records[2].delays_ms(ms(50), ALWAYS).last().unwrap() < 2.001);
}

#[test]
fn pie_holds_its_target_after_its_burst_allowance() {
    for target in [15, 40] {
        let record = run(
            &format!("rate='10mbit'; aqm='pie'; target='{target}ms'"),
            load("13mbit", 60_000),
        );
        assert_near(mean_delay(&record, 20_000) - 1.0, f64::from(target), 1.0);
        let early = record.arrivals.iter().filter(|probe| probe.sent < ms(150));
        assert_eq!(early.count(), 195);
    }
}

#[test]
fn pie_drops_what_it_could_mark_from_a_tenth() {
    let record = run(
        "rate='10mbit'; aqm='pie'",
        with(Ecn::Ect0, load("15mbit", 30_000)),
    );
    let marks = mark_times(&record);
    assert!(
        !marks.is_empty() && marks.iter().all(|time| *time < 2_000.0),
        "{marks:?}"
    );
    assert_near(mean_delay(&record, 10_000), 16.0, 1.0);
}

/// RED spreads its drops evenly over 1 to 1/p packets, so it drops 2p / (1 + p) of them.
#[test]
fn red_settles_where_its_curve_sheds_the_excess() {
    let keys = "rate='10mbit'; queue='400ms'; aqm='red'; red_min='50ms'; red_max='150ms'; red_adaptive=false";
    let probability = |excess: f64| excess / (2.0 - excess);
    let record = run(keys, load("11mbit", 100_000));
    assert_near(
        mean_delay(&record, 40_000),
        50.0 + 100.0 * probability(1.0 / 11.0) / 0.1,
        4.0,
    );
    let gentle = run(keys, load("20mbit", 100_000));
    assert_near(
        mean_delay(&gentle, 40_000),
        150.0 + 150.0 * (probability(0.5) - 0.1) / 0.9,
        4.0,
    );
    let abrupt = run(
        &format!("{keys}; red_gentle=false"),
        load("20mbit", 100_000),
    );
    assert_near(mean_delay(&abrupt, 40_000), 150.0, 10.0);
}

#[test]
fn adaptive_red_settles_midway_at_any_load() {
    for (queue, rate) in [
        ("200ms", "10.5mbit"),
        ("200ms", "15mbit"),
        ("200p", "15mbit"),
    ] {
        let record = run(
            &format!("rate='10mbit'; queue='{queue}'; aqm='red'"),
            load(rate, 100_000),
        );
        assert_near(mean_delay(&record, 50_000), 100.0, 12.0);
    }
}

#[test]
fn dualpi2_couples_marks_to_drops_and_keeps_l4s_out_of_the_queue() {
    let scenario = format!("[forward]; rate='100mbit'; aqm='dualpi2'; {TWO_FLOWS}");
    // The Classic flow has to lose 4 %, so p' is 0.2 and L4S packets are marked at twice that.
    let streams = [
        load("62.5mbit", 40_000),
        with(Ecn::Ect1, load("40mbit", 40_000)),
    ];
    let (records, _) = run_all(&scenario, &streams);
    assert_near(mean_delay(&records[0], 30_000), 15.0, 0.5);
    assert!(mean_delay(&records[1], 0) < 0.3);
    let late_marks = mark_times(&records[1])
        .into_iter()
        .filter(|time| *time > 30_000.0);
    assert_near(late_marks.count() as f64 / 40_000.0, 0.4, 0.01);
    assert_eq!(records[1].lost(), 0);
}

#[test]
fn dualpi2_marks_l4s_on_its_ramp_and_drops_it_in_overload() {
    let keys = "rate='100mbit'; aqm='dualpi2'";
    // The queue grows by a millisecond every 100.
    let record = run(keys, with(Ecn::Ect1, load("101mbit", 200)));
    for probe in &record.arrivals {
        let waited = probe.delay_ms() - 0.1;
        assert!(waited < 1.21 || probe.ecn == Ecn::Ce, "{probe:?}");
    }
    let early = record
        .arrivals
        .iter()
        .filter(|probe| probe.delay_ms() < 0.9);
    assert!(early.filter(|probe| probe.ecn == Ecn::Ce).count() == 0);

    let flood = run(keys, with(Ecn::Ect1, load("200mbit", 10_000)));
    assert_near(mean_delay(&flood, 5_000), 15.0, 1.0);
    assert_near(
        flood
            .rate(bytes(1_250), ms(5_000), ms(10_000))
            .unwrap()
            .bps(),
        1e8,
        1e6,
    );
}
