//! Policing, reordering, duplication, bleaching, and the schedules of a handover.

use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_netem::probe::{Record, Stream};

use crate::support::*;
use crate::{run, run_all};

fn arrived_of(record: &Record, from_ms: u64, to_ms: u64) -> f64 {
    record.delays_ms(ms(from_ms), ms(to_ms)).len() as f64
}

#[test]
fn a_policer_passes_its_burst_and_then_its_rate_without_delay() {
    // RFC 2697: by any time, no more has passed than the bucket and what the rate has added.
    let (records, rows) = run_all(
        "[forward]; policer={rate='1mbit, 500kbit@5s', burst='50KB'}",
        &[load("2mbit", 10_000)],
    );
    let record = &records[0];
    let first_lost = (0..)
        .zip(&record.arrivals)
        .position(|(place, probe)| place != probe.number);
    // Each packet takes 1,250 bytes and gets 625 back, and the last needs 1,250 to be there.
    assert_eq!(first_lost, Some(79));
    assert_near(
        arrived_of(record, 0, 5_000),
        (50_000.0 + 625_000.0) / 1_250.0,
        1.0,
    );
    assert_near(arrived_of(record, 5_000, 10_000), 312_500.0 / 1_250.0, 1.0);
    assert_eq!(record.delays_ms(Duration::ZERO, ALWAYS).last(), Some(&0.0));
    assert_eq!(rows[rows.len() - 2].queue_drops, record.lost() as u64);
}

#[test]
fn reordered_packets_are_held_back_and_hold_no_other() {
    let record = run(
        "delay='10ms'; reorder='5%'; reorder_delay='7ms'",
        Stream::every(ms(1), bytes(100), ms(20_000)),
    );
    let delays = record.delays_ms(Duration::ZERO, ALWAYS);
    let count = |millis: f64| {
        delays
            .iter()
            .filter(|delay| (*delay - millis).abs() < 1e-6)
            .count()
    };
    assert_eq!(count(10.0) + count(17.0), 20_000);
    assert_near(count(17.0) as f64, 1_000.0, 100.0);
    assert_near(record.reordered() as f64, 1_000.0, 100.0);
}

#[test]
fn a_duplicate_comes_right_behind_its_original_and_takes_no_capacity() {
    let record = run("rate='1mbit'; duplicate='10%'", load("1mbit", 50_000));
    let copies = record
        .arrivals
        .windows(2)
        .filter(|pair| pair[0] == pair[1])
        .count();
    assert_eq!(record.arrivals.len(), 5_000 + copies);
    assert_near(copies as f64, 500.0, 70.0);
    assert_near(
        *record.delays_ms(Duration::ZERO, ALWAYS).last().unwrap(),
        10.0,
        1e-6,
    );
}

#[test]
fn bleaching_erases_earlier_marks_and_makes_a_later_queue_drop() {
    let stream = Stream {
        ecn: Ecn::Ect0,
        ..load("1.05mbit", 5_000)
    };
    let (codel, bleach) = (
        "[[hop]]; forward={rate='1mbit', aqm='codel'};",
        "[[hop]]; forward.ecn_bleach=true;",
    );
    for (hops, is_lossy) in [([codel, bleach], false), ([bleach, codel], true)] {
        let record = run_all(&hops.concat(), &[stream]).0.remove(0);
        assert!(record.arrivals.iter().all(|probe| probe.ecn == Ecn::NotEct));
        assert_eq!(record.lost() > 0, is_lossy);
    }
}

#[test]
fn queue_jitter_and_burst_loss_follow_their_schedules() {
    let full = run("rate='1mbit'; queue='100ms, 40p@5s'", load("2mbit", 10_000));
    assert_near(median(&full.delays_ms(ms(2_000), ms(5_000))), 110.0, 10.0);
    assert_near(median(&full.delays_ms(ms(7_000), ALWAYS)), 410.0, 10.0);

    let keys = "jitter='none, nr-bpdv@50s'; jitter_std='5ms, 10ms@100s'";
    let jittered = run(keys, Stream::every(ms(40), bytes(100), ms(150_000)));
    // The mean of |N(0, s²)| is s times the root of 2/π.
    for (from, expected) in [(0, 0.0), (50_000, 3.99), (100_000, 7.98)] {
        assert_near(
            mean(&jittered.delays_ms(ms(from), ms(from + 50_000))),
            expected,
            expected * 0.07,
        );
    }

    let lossy = run(
        "gilbert_elliott='0%, 100%| 5%, 20%@10s'",
        Stream::every(ms(1), bytes(100), ms(60_000)),
    );
    assert_eq!(arrived_of(&lossy, 0, 10_000), 10_000.0);
    assert_near(
        arrived_of(&lossy, 10_000, 60_000) / 50_000.0,
        20.0 / 25.0,
        0.02,
    );
}
