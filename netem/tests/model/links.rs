//! Capacity, delay, jitter, loss and paths.

use std::time::Duration;

use proptest::prelude::*;
use rtpbed_common::endpoint::Ecn;
use rtpbed_common::record::Direction;
use rtpbed_common::{Seed, Timestamp};
use rtpbed_netem::probe::{Record, Stream};
use rtpbed_netem::{End, Network, Packet};

use crate::support::*;
use crate::{run, run_all};

fn delays(record: &Record) -> Vec<f64> {
    record.delays_ms(Duration::ZERO, ALWAYS)
}

fn lost_numbers(record: &Record) -> Vec<usize> {
    let mut lost = vec![true; record.sent.len()];
    record
        .arrivals
        .iter()
        .for_each(|probe| lost[probe.number] = false);
    (0..lost.len()).filter(|number| lost[*number]).collect()
}

#[test]
fn the_delay_line_holds_any_number_of_packets() {
    let record = run(
        "rate='30mbit'; queue='10p'; delay='1s'",
        load("20mbit", 3_000),
    );
    assert_eq!((record.sent.len(), record.lost()), (6_000, 0));
}

#[test]
fn a_queue_in_time_follows_the_rate() {
    let record = run(
        "rate='1mbit, 2.5mbit@10s, 600kbit@20s'; queue='300ms'",
        load("5mbit", 30_000),
    );
    for (from, bps) in [(2_000, 1e6), (12_000, 2.5e6), (22_000, 6e5)] {
        let (from, to) = (ms(from), ms(from + 7_000));
        assert_near(record.rate(bytes(1_250), from, to).unwrap().bps(), bps, 1.0);
        let worst = *record.delays_ms(from, to).last().unwrap();
        assert!((300.0..=300.1 + 1e7 / bps).contains(&worst), "{worst}");
    }
}

#[test]
fn queues_count_bytes_or_packets() {
    let burst = Stream::every(Duration::from_micros(1), bytes(1_000), ms(1));
    for (queue, waiting) in [("64KB", 64), ("100p", 100), ("70ms", 8), ("1ms", 1)] {
        let record = run(&format!("rate='1mbit'; queue='{queue}'"), burst);
        assert_eq!(record.arrivals.len(), waiting + 1, "{queue}");
    }
}

#[test]
fn a_rate_step_neither_flushes_nor_bursts() {
    let record = run("rate='1mbit, 250kbit@2s, 2mbit@5s'", load("4mbit", 6_000));
    let arrived = |from, to| {
        record
            .arrivals
            .iter()
            .filter(move |p| (ms(from)..ms(to)).contains(&p.arrived))
    };
    // The 30 packets that waited at the step still leave, at a quarter of the speed.
    assert_eq!(
        arrived(2_001, 9_000).filter(|p| p.sent < ms(2_000)).count(),
        30
    );
    assert_near(median(&record.delays_ms(ms(3_500), ms(4_500))), 320.0, 3.0);
    let gaps = record
        .arrivals
        .windows(2)
        .map(|pair| pair[1].arrived - pair[0].arrived);
    assert_eq!(gaps.min(), Some(ms(5)));
}

#[test]
fn an_outage_holds_the_queue_and_a_dead_link_keeps_it() {
    let record = run("rate='1mbit, 0@1005ms, 1mbit@3s'", load("500kbit", 5_000));
    let held = record
        .arrivals
        .iter()
        .filter(|p| p.sent < ms(3_000) && p.arrived > ms(1_005));
    // One packet was half sent, and the queue takes 30.
    assert_eq!(held.clone().count(), 31);
    assert_eq!(held.map(|probe| probe.arrived).min(), Some(ms(3_005)));
    assert_eq!(
        run("rate='1mbit, 0@1s'", load("500kbit", 2_000))
            .arrivals
            .len(),
        50
    );
    assert_eq!(run("rate='0'", load("500kbit", 2_000)).arrivals.len(), 0);
}

#[test]
fn delay_and_loss_follow_their_schedules() {
    let record = run(
        "delay='100ms, 20ms@1s'; loss='0%, 100%@2s, 0%@3s'",
        load("1mbit", 4_000),
    );
    assert_near(median(&record.delays_ms(ms(0), ms(1_000))), 100.0, 1e-6);
    assert_near(median(&record.delays_ms(ms(1_100), ALWAYS)), 20.0, 1e-6);
    assert_eq!(record.reordered(), 0);
    assert_eq!(lost_numbers(&record), (200..300).collect::<Vec<_>>());
}

#[test]
fn independent_loss_has_its_rate_and_no_memory() {
    let lost = lost_numbers(&run("loss='10%'", load("100mbit", 10_000)));
    assert_near(lost.len() as f64, 10_000.0, 3.3 * 95.0);
    let after_a_loss = lost.windows(2).filter(|pair| pair[1] == pair[0] + 1);
    assert_near(after_a_loss.count() as f64, 1_000.0, 110.0);
}

#[test]
fn gilbert_elliott_has_the_chains_loss_rate_and_burst_length() {
    let lost = lost_numbers(&run("gilbert_elliott='1%, 25%'", load("200mbit", 10_000)));
    assert_near(lost.len() as f64 / 2e5, 0.01 / 0.26, 0.003);
    let bursts = lost
        .windows(2)
        .filter(|pair| pair[1] != pair[0] + 1)
        .count();
    assert_near(lost.len() as f64 / bursts as f64, 4.0, 0.25);
    let record = run(
        "gilbert_elliott=['10%', '30%', '50%', '2%']",
        load("200mbit", 10_000),
    );
    assert_near(record.lost() as f64 / 2e5, 0.25 * 0.5 + 0.75 * 0.02, 0.004);
}

#[test]
fn traces_of_loss_and_capacity_repeat() {
    let dir = tempfile::tempdir().unwrap();
    let file = |name: &str, text: &str| {
        std::fs::write(dir.path().join(name), text).unwrap();
        dir.path().join(name).display().to_string()
    };
    let keys = format!(
        "loss_trace='{}'",
        file("loss", "\u{feff}0\r\n1 # gone\r\n\r\n0\r\n")
    );
    assert_eq!(lost_numbers(&run(&keys, load("1mbit", 100))), [1, 4, 7]);

    let keys = format!("trace='{}'; queue='100p'", file("cell", "10\n10\n40\n"));
    let times = |stream| -> Vec<_> {
        run(&keys, stream)
            .arrivals
            .iter()
            .map(|p| p.arrived.as_millis())
            .collect()
    };
    // Bytes carry over between packets that are waiting: three opportunities serve four and a half of these.
    let burst = Stream::every(Duration::from_micros(100), bytes(1_000), ms(1));
    assert_eq!(times(burst), [10, 10, 10, 40, 50, 50, 50, 80, 80, 90]);
    // What is left of a delivery opportunity is lost when nothing waits.
    assert_eq!(
        times(Stream::every(ms(27), bytes(100), ms(120))),
        [10, 40, 80, 90, 120]
    );
}

#[test]
fn a_cellular_trace_delivers_its_mean_rate() {
    let Some(traces) = rtpbed_test_support::data("mahimahi") else {
        return;
    };
    let traces = traces.display();
    for (way, mbps) in [("down", 4.56), ("up", 1.91)] {
        let scenario = format!("[forward]; trace='{traces}/ATT-LTE-driving-2016.{way}'");
        let (records, rows) = run_all(&scenario, &[load("40mbit", 120_000)]);
        let rate = records[0]
            .rate(bytes(1_250), ms(0), ms(120_000))
            .unwrap()
            .bps()
            / 1e6;
        eprintln!("{way}: {rate:.4} Mbit/s");
        assert_near(rate, mbps, mbps / 100.0);
        let capacity: Vec<_> = rows
            .iter()
            .filter_map(|row| Some(row.capacity_bps?.bps()))
            .collect();
        assert_near(mean(&capacity[1..=1_200]) / 1e6, mbps, 0.01);
    }
}

#[test]
fn jitter_is_a_folded_gaussian_cut_at_three_deviations() {
    for model in ["nr-bpdv", "rbpdv"] {
        let delays = delays(&run(
            &format!("delay='50ms'; jitter='{model}'"),
            load("500kbit", 1_000_000),
        ));
        // The shares of |N(0, 1)| below one, two and three, from a table of the normal distribution.
        for (below, share) in [
            (50.0 - 1e-6, 0.0),
            (55.0, 0.6827),
            (60.0, 0.9545),
            (65.0 - 1e-6, 0.9973),
        ] {
            let count = delays.partition_point(|delay| *delay < below);
            let deviation = f64::sqrt(share * (1.0 - share) / 5e4);
            assert_near(count as f64 / 5e4, share, 3.5 * deviation + 1e-4);
        }
        assert_near(*delays.last().unwrap(), 65.0, 1e-6);
    }
}

#[test]
fn nr_bpdv_is_rbpdv_with_the_rule_of_section_4_5_2() {
    let [ordered, mut free] = ["nr-bpdv", "rbpdv"].map(|model| {
        run(
            &format!("rate='20mbit'; delay='50ms'; jitter='{model}'"),
            load("10mbit", 5_000),
        )
    });
    assert_eq!(ordered.reordered(), 0);
    assert!(free.reordered() > 1_000);
    free.arrivals.sort_by_key(|probe| probe.number);
    let mut floor = Duration::ZERO;
    for (ordered, free) in ordered.arrivals.iter().zip(&free.arrivals) {
        assert_eq!(ordered.arrived, free.arrived.max(floor));
        floor = ordered.arrived + Duration::from_micros(500);
    }
}

#[test]
fn noise_in_the_stamps_of_a_burst_does_not_reorder_it() {
    let start = Timestamp::from_secs(5);
    let mut network = Network::new(&topology("[[flow]]; [[flow]]"), start, Seed(1));
    for (number, (flow, nanos)) in (0..).zip([(0, 40), (0, 20), (1, 30), (0, 10), (0, 50)]) {
        let packet = Packet {
            flow,
            to: End::Sink,
            size: bytes(100),
            ecn: Ecn::NotEct,
            data: vec![number].into(),
        };
        network.send(start + Duration::from_nanos(nanos), packet);
    }
    let order = std::iter::from_fn(|| Some(network.poll(start + ms(1))?.1.data[0]));
    assert_eq!(order.collect::<Vec<_>>(), [2, 0, 1, 3, 4]);
}

const THREE_HOPS: &str = "
    [[hop]]; forward={rate='2mbit', delay='10ms'}; backward={delay='1ms'}
    [[hop]]; forward={rate='10mbit', delay='20ms'}; backward={delay='2ms'}
    [[hop]]; forward={rate='1mbit', delay='40ms'}; backward={delay='4ms'}
    [[flow]]
    [[flow]]; hops=[2, 3]; direction='backward'
    [[flow]]; hops=[1]; extra_delay='100ms'; access_rate='500kbit'";

#[test]
fn each_flow_crosses_its_own_links_both_ways() {
    let cases = [
        (0, End::Sink, 15 + 21 + 50),
        (0, End::Source, 7),
        (1, End::Sink, 6),
        (1, End::Source, 21 + 50),
        (2, End::Sink, 120 + 15),
        (2, End::Source, 1 + 120),
    ];
    for (flow, to, millis) in cases {
        let start = Timestamp::from_secs(5);
        let mut network = Network::new(&topology(THREE_HOPS), start, Seed(1));
        let (size, ecn, data) = (bytes(1_250), Ecn::Ect0, "data".into());
        let packet = Packet {
            flow,
            to,
            size,
            ecn,
            data,
        };
        network.send(start, packet.clone());
        assert_eq!(network.is_drained(), to == End::Source);
        assert_eq!(
            network.poll(start + ms(1_000)),
            Some((start + ms(millis), packet))
        );
        assert!(network.is_drained());
    }
}

#[test]
fn the_narrowest_link_of_a_path_sets_its_rate() {
    let (records, rows) = run_all(THREE_HOPS, &[load("1.4mbit", 10_000); 3]);
    let rate = |flow: usize| {
        records[flow]
            .rate(bytes(1_250), ms(2_000), ms(10_000))
            .unwrap()
            .bps()
    };
    for (flow, bps) in [1e6, 1.4e6, 5e5].into_iter().enumerate() {
        assert_near(rate(flow), bps, bps / 500.0);
    }
    let dropping = rows.iter().filter(|row| row.queue_drops > 0);
    assert!(
        dropping
            .clone()
            .all(|row| (row.hop, row.direction) == (3, Direction::Forward))
    );
    assert_eq!(
        dropping.map(|row| row.queue_drops).max(),
        Some(records[0].lost() as u64)
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
    #[test]
    fn every_packet_is_delivered_or_counted_and_none_beats_the_link(
        aqm in prop::sample::select(&["droptail", "codel", "fq_codel", "pie", "red", "dualpi2"][..]),
        queue in prop::sample::select(&["4p", "50p", "20ms", "500ms", "3KB"][..]),
        jitter in prop::sample::select(&["none", "nr-bpdv", "rbpdv"][..]),
        kbit in 100..5_000u64,
        loss in 0..20,
        flows in prop::collection::vec((40..1_500u64, 1..20u64, 0..4u8), 3),
    ) {
        let scenario = format!(
            "[forward]; rate='{kbit}kbit, 0@1s, {kbit}kbit@1.3s'; aqm='{aqm}'; queue='{queue}'; delay='5ms'
            jitter='{jitter}'; loss='{loss}%'; [[flow]]; [[flow]]; [[flow]]"
        );
        let stream = |&(size, gap, ecn): &(u64, u64, u8)| {
            Stream { ecn: Ecn::from_bits(ecn), ..Stream::every(ms(gap), bytes(size), ms(3_000)) }
        };
        let streams: Vec<_> = flows.iter().map(stream).collect();
        let (records, rows) = run_all(&scenario, &streams);
        let mut rows = rows.iter().filter(|row| row.direction == Direction::Forward);
        for (step, row) in rows.clone().enumerate() {
            prop_assert!(row.sent_bytes.bytes() <= step as u64 * kbit * 100 / 8 + 1_501);
        }
        let last = rows.next_back().unwrap();
        let lost: usize = records.iter().map(Record::lost).sum();
        prop_assert_eq!((last.queue_drops + last.random_losses, last.queue_bytes.bytes()), (lost as u64, 0));
        for (record, stream) in records.iter().zip(streams) {
            prop_assert!(jitter == "rbpdv" || record.reordered() == 0);
            let min_delay = 5.0 + stream.size.as_f64() * 8.0 / kbit as f64;
            prop_assert!(delays(record).iter().all(|delay| *delay > min_delay - 0.05));
            let may_mark = stream.ecn != Ecn::NotEct && aqm != "droptail";
            prop_assert!(record.arrivals.iter().all(|p| p.ecn == stream.ecn || (may_mark && p.ecn == Ecn::Ce)));
        }
    }

    #[test]
    fn taking_packets_ahead_changes_no_delivery(
        jitter in prop::sample::select(&["none", "nr-bpdv", "rbpdv"][..]),
        aqm in prop::sample::select(&["droptail", "fq_codel"][..]),
        delay in 1..40,
        sends in prop::collection::vec((0..3_000u64, 0..3usize, any::<bool>(), 40..1_500u64), 300),
    ) {
        let way = format!("rate='2mbit'; aqm='{aqm}'; delay='{delay}ms'; jitter='{jitter}'; loss='3%'");
        let one_hop = format!("[forward]; {way}; [backward]; {way}; [[flow]]; [[flow]]; extra_delay='7ms'; [[flow]]");
        for scenario in [&one_hop, THREE_HOPS] {
            let mut time = Timestamp::from_secs(5);
            let sends = sends.iter().enumerate().map(|(number, &(gap, flow, is_data, size))| {
                time += Duration::from_micros(gap);
                let to = if is_data { End::Sink } else { End::Source };
                (time, Packet { flow, to, size: bytes(size), ecn: Ecn::NotEct, data: format!("{number:03}").into() })
            });
            let sends: Vec<_> = sends.collect();
            let polled = deliveries(scenario, &sends, false);
            prop_assert!(polled.len() > 100);
            prop_assert_eq!(polled, deliveries(scenario, &sends, true));
        }
    }
}

/// What comes of `sends` in steps of the lookahead, each of which is taken `ahead` or polled afterwards.
fn deliveries(
    scenario: &str,
    sends: &[(Timestamp, Packet)],
    ahead: bool,
) -> Vec<(Timestamp, Packet)> {
    let mut now = Timestamp::from_secs(5);
    let mut network = Network::new(&topology(scenario), now, Seed(1));
    let step = network.lookahead() - Duration::from_nanos(1);
    let (mut sends, mut delivered) = (sends.iter().peekable(), Vec::new());
    while now < Timestamp::from_secs(8) {
        if ahead {
            network.take_ahead(now, now + step, |time, packet| {
                delivered.push((time, packet))
            });
        }
        now += step;
        while let Some((time, packet)) = sends.next_if(|(time, _)| *time <= now) {
            network.send(*time, packet.clone());
        }
        let polled: Vec<_> = std::iter::from_fn(|| network.poll(now)).collect();
        assert!(!ahead || polled.is_empty(), "{polled:?} came too late");
        delivered.extend(polled);
    }
    assert!(network.is_drained());
    delivered.sort_by_key(|(_, packet)| packet.data.clone());
    delivered
}
