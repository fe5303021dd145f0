//! Faults that emulated links are known for, looked for with probes.
//!
//! A busy host delays packets, so these tests judge counts, order, least delays and wide medians.

use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::record::tables::LinkSample;
use rtpbed_netem::probe::{self, Record, Stream};

use crate::Kind;
use crate::support::*;

crate::on_both![
    the_delay_line_loses_nothing,
    a_full_queue_follows_rate_steps_without_flush_or_burst,
    only_rbpdv_reorders,
    each_flow_crosses_its_own_links,
    queues_mark_and_the_marks_are_counted,
    losses_come_in_bursts_and_outages_and_are_counted,
];

fn run(kind: Kind, scenario: &str, streams: &[Stream]) -> Option<(Vec<Record>, Vec<LinkSample>)> {
    let (backend, records) = kind.build(scenario)?;
    let probes = probe::measure(backend, records.clock, records.folder(), streams).unwrap();
    Some((probes, records.rows()))
}

fn least_delay(record: &Record) -> f64 {
    record.delays_ms(Duration::ZERO, ALWAYS)[0]
}

fn the_delay_line_loses_nothing(kind: Kind) {
    let stream = Stream::every(Duration::from_micros(500), bytes(64), ms(1_200));
    let Some((records, _)) = run(kind, "[forward]; rate='10mbit'; delay='1s'", &[stream]) else {
        return;
    };
    assert_eq!((records[0].sent.len(), records[0].lost()), (2_400, 0));
    assert_near(least_delay(&records[0]), 1_000.5, 0.5);
}

fn a_full_queue_follows_rate_steps_without_flush_or_burst(kind: Kind) {
    let scenario = "[forward]; rate='1mbit, 500kbit@1500ms, 1.5mbit@3500ms'; queue='300ms'";
    let Some((records, rows)) = run(kind, scenario, &[load("3mbit", 5_000)]) else {
        return;
    };
    let record = &records[0];
    for (from, to) in [(500, 1_150), (2_200, 3_150), (4_000, 5_000)] {
        assert_near(median(&record.delays_ms(ms(from), ms(to))), 310.0, 30.0);
    }
    // What waited at the step down stays, and so takes up to twice as long.
    let slowest = *record.delays_ms(ms(1_200), ms(1_500)).last().unwrap();
    assert!(slowest > 450.0, "{slowest}");
    // A flush would leave the link idle, and a burst would send more than it can.
    let until = |millis| {
        record
            .arrivals
            .iter()
            .filter(|probe| probe.arrived < ms(millis))
            .count()
    };
    assert!(until(3_600) <= 150 + 100 + 15 + 2, "{}", until(3_600));
    assert_near(
        record.arrivals.len() as f64,
        150.0 + 100.0 + 225.0 + 45.0,
        15.0,
    );

    let last = rows.last().unwrap();
    assert_eq!(last.queue_drops, record.lost() as u64);
    assert_eq!(
        last.sent_bytes.bytes(),
        1_250 * record.arrivals.len() as u64
    );
    assert_eq!(last.capacity_bps.unwrap().bps(), 1.5e6);
    assert_near(
        rows.iter()
            .map(|row| row.queue_bytes.as_f64())
            .fold(0.0, f64::max),
        56_250.0,
        1_250.0,
    );
}

fn only_rbpdv_reorders(kind: Kind) {
    let scenario = "
        [forward]; delay='20ms'; jitter='nr-bpdv'; [backward]; rate='10mbit'; jitter='rbpdv'
        [[flow]]; [[flow]]; direction='backward'";
    let Some((records, _)) = run(
        kind,
        scenario,
        &[Stream::every(ms(1), bytes(100), ms(500)); 2],
    ) else {
        return;
    };
    assert_eq!(
        (records[0].lost(), records[0].reordered(), records[1].lost()),
        (0, 0, 0)
    );
    assert!(records[1].reordered() > 50);
    assert!(median(&records[0].delays_ms(ms(0), ALWAYS)) > 24.0);
}

fn each_flow_crosses_its_own_links(kind: Kind) {
    let scenario = "
        [[hop]]; forward={delay='10ms'}; backward={delay='80ms'}
        [[hop]]; forward={rate='2mbit', delay='20ms'}; backward={delay='160ms'}
        [[flow]]
        [[flow]]; hops=[2]; direction='backward'
        [[flow]]; hops=[1]; extra_delay='40ms'; access_rate='500kbit'";
    let Some((records, _)) = run(kind, scenario, &[load("250kbit", 800); 3]) else {
        return;
    };
    for (record, expected) in records.iter().zip([35.0, 160.0, 70.0]) {
        assert_eq!(record.lost(), 0);
        assert_near(least_delay(record), expected + 1.0, 1.0);
    }
}

fn queues_mark_and_the_marks_are_counted(kind: Kind) {
    let scenario = "[forward]; rate='1mbit'; queue='5s'; aqm='codel'";
    let streams = [Stream {
        ecn: Ecn::Ect0,
        ..load("2mbit", 1_000)
    }];
    let Some((records, rows)) = run(kind, scenario, &streams) else {
        return;
    };
    let marked = records[0]
        .arrivals
        .iter()
        .filter(|probe| probe.ecn == Ecn::Ce)
        .count();
    assert!(marked > 10 && records[0].lost() == 0, "{marked}");
    assert_eq!(rows.last().unwrap().marks, marked as u64);
}

fn losses_come_in_bursts_and_outages_and_are_counted(kind: Kind) {
    let scenario = "
        [forward]; gilbert_elliott='5%, 20%'; [backward]; loss='0%, 100%@500ms, 0%@1s'
        [[flow]]; [[flow]]; direction='backward'";
    let streams = [1, 10].map(|gap| Stream::every(ms(gap), bytes(100), ms(1_500)));
    let Some((records, rows)) = run(kind, scenario, &streams) else {
        return;
    };
    let gaps = records[0]
        .arrivals
        .windows(2)
        .filter(|pair| pair[1].number > pair[0].number + 1);
    assert_near(records[0].lost() as f64 / gaps.count() as f64, 6.0, 3.5);
    let last = rows.last().unwrap();
    assert_eq!(
        (last.random_losses, last.sent_packets),
        (records[0].lost() as u64, 1_500)
    );
    assert!(records[1].delays_ms(ms(700), ms(950)).is_empty());
    assert!(!records[1].delays_ms(ms(1_100), ALWAYS).is_empty());
}
