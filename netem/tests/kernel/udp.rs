//! Faults that emulated links are known for, looked for with probes.
//!
//! A busy host holds up the probes and the link, and can overflow a socket. So all that sends probes runs on QEMU's
//! counted clock, where nothing is late and the bounds follow from the link's settings.

use std::net::UdpSocket;
use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::record::tables::LinkSample;
use rtpbed_common::{Clock, Seed, Timestamp};
use rtpbed_netem::probe::{self, Record, Stream};
use rtpbed_netem::{Backend, End, Network, Packet, Relay};
use socket2::Type;

use crate::support::*;
use crate::{Kind, Records};

crate::on_both! {
    timed: [
        the_delay_line_loses_nothing,
        a_full_queue_follows_rate_steps_without_flush_or_burst,
        only_rbpdv_reorders,
        each_flow_crosses_its_own_links,
        queues_mark_and_the_marks_are_counted,
        losses_come_in_bursts_and_outages_and_are_counted,
        a_last_burst_arrives_before_the_link_is_drained,
        a_policer_passes_what_the_model_does,
        duplicates_arrive_and_a_queue_follows_its_schedule,
    ],
    untimed: [a_link_is_not_drained_of_what_it_has_not_seen],
}

struct Trial {
    records: Vec<Record>,
    rows: Vec<LinkSample>,
}

impl Trial {
    /// Asserts that the quickest probe of `flow` took `millis`, and the time that the guest needs to forward it.
    #[track_caller]
    fn assert_minimum_delay(&self, flow: usize, millis: f64) {
        let minimum = self.records[flow].delays_ms(Duration::ZERO, ALWAYS)[0];
        let allowed = millis - 0.05..millis + 0.5;
        assert!(
            allowed.contains(&minimum),
            "{minimum} is not in {allowed:?}"
        );
    }
}

fn run(kind: Kind, scenario: &str, streams: &[Stream]) -> Option<Trial> {
    let (backend, stored) = kind.build(scenario)?;
    let records = probe::measure(backend, stored.clock, stored.folder(), streams).unwrap();
    let (rows, status) = stored.finish();
    assert!(status.problems.is_empty(), "{:?}", status.problems);
    Some(Trial { records, rows })
}

fn the_delay_line_loses_nothing(kind: Kind) {
    let stream = Stream::every(Duration::from_micros(500), bytes(64), ms(1_200));
    let Some(trial) = run(kind, "[forward]; rate='10mbit'; delay='1s'", &[stream]) else {
        return;
    };
    let record = &trial.records[0];
    assert_eq!((record.sent.len(), record.lost()), (2_400, 0));
    trial.assert_minimum_delay(0, 1_000.05);
}

fn a_full_queue_follows_rate_steps_without_flush_or_burst(kind: Kind) {
    let scenario = "[forward]; rate='1mbit, 500kbit@1500ms, 1.5mbit@3500ms'; queue='300ms'";
    let Some(trial) = run(kind, scenario, &[load("3mbit", 5_000)]) else {
        return;
    };
    let (record, last) = (&trial.records[0], trial.rows.last().unwrap());
    assert_eq!(last.queue_drops, record.lost() as u64);
    assert_eq!(
        last.sent_bytes.bytes(),
        1_250 * record.arrivals.len() as u64
    );
    assert_eq!(last.capacity_bps.unwrap().bps(), 1.5e6);

    // A probe waits for the queue and then takes its own time on the link. It finds room up to 3.3 ms after a
    // packet has left. A limit that did not follow the rate would give 600 ms, and then 200 ms.
    for (from, to, own) in [
        (500, 1_150, 10.0),
        (2_200, 3_150, 20.0),
        (4_000, 5_000, 6.7),
    ] {
        let delay = median(&record.delays_ms(ms(from), ms(to)));
        assert_near(delay, 300.0 + own - 1.7, 2.5);
    }
    // What waited at the step down stays, and so takes up to twice as long.
    let slowest = *record.delays_ms(ms(1_200), ms(1_500)).last().unwrap();
    assert!(slowest > 450.0, "{slowest}");
    // A burst would send more than the link can.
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
        3.0,
    );
    let longest = trial.rows.iter().map(|row| row.queue_bytes).max().unwrap();
    assert_near(longest.as_f64(), 56_250.0, 1_250.0);
}

fn only_rbpdv_reorders(kind: Kind) {
    let scenario = "
        [forward]; delay='20ms'; jitter='nr-bpdv'; [backward]; rate='10mbit'; jitter='rbpdv'
        [[flow]]; [[flow]]; direction='backward'";
    let Some(Trial { records, .. }) = run(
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
        [[flow]]; hops=[1]; extra_delay='40ms'; access_rate='500kbit'; access_queue='1s'";
    let Some(trial) = run(kind, scenario, &[load("250kbit", 800); 3]) else {
        return;
    };
    for (flow, expected) in [35.0, 160.0, 70.0].into_iter().enumerate() {
        assert_eq!(trial.records[flow].lost(), 0);
        trial.assert_minimum_delay(flow, expected);
    }
}

fn queues_mark_and_the_marks_are_counted(kind: Kind) {
    let scenario = "[forward]; rate='1mbit'; queue='5s'; aqm='codel'";
    let streams = [Stream {
        ecn: Ecn::Ect0,
        ..load("2mbit", 1_000)
    }];
    let Some(Trial { records, rows, .. }) = run(kind, scenario, &streams) else {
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
    let every = |gap| Stream::every(Duration::from_micros(gap), bytes(100), ms(1_500));
    let streams = [250, 10_000].map(every);
    let Some(trial) = run(kind, scenario, &streams) else {
        return;
    };
    let (records, rows) = (&trial.records, &trial.rows);
    let gaps = records[0]
        .arrivals
        .windows(2)
        .filter(|pair| pair[1].number > pair[0].number + 1);
    // The kernel's loss takes no seed. The mean of 240 bursts has a deviation of 0.29, and the bound is six of those.
    assert_near(records[0].lost() as f64 / gaps.count() as f64, 5.0, 1.75);
    let last = rows.last().unwrap();
    assert_eq!(
        (last.random_losses, last.sent_packets),
        (records[0].lost() as u64, 6_000)
    );
    // The probes at 500 ms and at 1 s may fall on either side of a step.
    assert!(records[1].delays_ms(ms(505), ms(995)).is_empty());
    assert_near(records[1].lost() as f64, 50.0, 1.0);
}

/// The burst leaves the queue between two readings of the kernel's counters.
fn a_last_burst_arrives_before_the_link_is_drained(kind: Kind) {
    let Some((mut backend, records)) = kind.build("[forward]; rate='1mbit'; delay='350ms'") else {
        return;
    };
    let [source, sink] = [End::Source, End::Sink]
        .map(|end| UdpSocket::from(backend.site(0, end).bind(Type::DGRAM).unwrap()));
    sink.set_nonblocking(true).unwrap();
    let (start, to) = (records.clock.now(), sink.local_addr().unwrap());
    backend.start(start, records.folder()).unwrap();
    std::thread::sleep(ms(10));
    for _ in 0..8 {
        source.send_to(&[0; 1_222], to).unwrap();
    }
    wait_until_drained(&*backend, records.clock);
    let count = std::iter::from_fn(|| sink.recv(&mut [0]).ok()).count();
    backend.finish().unwrap();
    assert_eq!(count, 8);
}

fn wait_until_drained(backend: &dyn Backend, clock: Clock) {
    let stopped = clock.now();
    while !backend.is_drained(stopped) {
        assert!(clock.now() < stopped + ms(60_000));
        std::thread::sleep(ms(5));
    }
}

fn a_link_is_not_drained_of_what_it_has_not_seen(kind: Kind) {
    let Some((backend, records)) = kind.build("") else {
        return;
    };
    assert_drains_only_up_to_what_it_saw(backend, &records);
}

#[test]
fn the_relay_is_not_drained_of_what_it_has_not_seen() {
    let records = Records::new();
    let relay = Relay::new(&topology(""), Seed(1), records.clock).unwrap();
    assert_drains_only_up_to_what_it_saw(Box::new(relay), &records);
}

/// To a link whose thread is held up, the time at which the sources stopped is still to come.
fn assert_drains_only_up_to_what_it_saw(mut backend: Box<dyn Backend>, records: &Records) {
    let start = records.clock.now();
    backend.start(start, records.folder()).unwrap();
    wait_until_drained(&*backend, records.clock);
    assert!(!backend.is_drained(start + ms(3_600_000)));
    backend.finish().unwrap();
}

/// On netem, this sets the model beside the kernel's `tc police`.
fn a_policer_passes_what_the_model_does(kind: Kind) {
    let policers = [("1mbit", "64KB"), ("300kbit", "3KB"), ("200kbit", "10KB")];
    let streams = [
        load("1.7mbit", 3_000),
        load("700kbit", 3_000),
        Stream::every(ms(3), bytes(130), ms(3_000)),
    ];
    let hop = |((rate, burst), hop)| {
        format!(
            "[[hop]]; forward.policer={{rate='{rate}', burst='{burst}'}}; [[flow]]; hops=[{hop}];"
        )
    };
    let scenario = String::from_iter(policers.into_iter().zip(1..).map(hop));
    let Some(trial) = run(kind, &scenario, &streams) else {
        return;
    };
    assert_eq!(
        trial.rows.last().unwrap().queue_drops,
        trial.records[0].lost() as u64
    );
    for (flow, real) in trial.records.iter().enumerate() {
        // The model gets the probes at the times at which they were really sent.
        let start = Timestamp::default();
        let mut model = Network::new(&topology(&scenario), start, Seed(1));
        for (number, time) in real.sent.iter().enumerate() {
            let (size, data) = (streams[flow].size, number.to_be_bytes().to_vec().into());
            model.send(
                start + *time,
                Packet {
                    flow,
                    to: End::Sink,
                    size,
                    ecn: Ecn::NotEct,
                    data,
                },
            );
        }
        let passed = Vec::from_iter(std::iter::from_fn(|| model.poll(start + ms(4_000))));
        let is_real = |data: &[u8]| {
            real.arrivals
                .iter()
                .any(|probe| probe.number.to_be_bytes() == data)
        };
        let same = passed
            .iter()
            .filter(|(_, packet)| is_real(&packet.data))
            .count();
        println!(
            "{:?}: of {}, {} pass here, {} in the model, and {same} in both",
            policers[flow],
            real.sent.len(),
            real.arrivals.len(),
            passed.len()
        );
        for count in [real.arrivals.len(), same] {
            assert_near(
                count as f64,
                passed.len() as f64,
                passed.len() as f64 * 0.02,
            );
        }
    }
}

fn duplicates_arrive_and_a_queue_follows_its_schedule(kind: Kind) {
    let scenario = "[[hop]]; forward={rate='1mbit', queue='100ms, 300ms@1s'}; [[hop]]; forward.duplicate='0%, 100%@1010ms'; \
        [[flow]]; hops=[1]; [[flow]]; hops=[2]";
    let Some(trial) = run(
        kind,
        scenario,
        &[
            load("2mbit", 2_000),
            Stream::every(ms(100), bytes(64), ms(2_000)),
        ],
    ) else {
        return;
    };
    for (from, expected) in [(500, 110.0), (1_500, 310.0)] {
        assert_near(
            median(&trial.records[0].delays_ms(ms(from), ms(from + 500))),
            expected,
            10.0,
        );
    }
    assert_eq!(trial.records[1].arrivals.len(), 11 + 2 * 9);
}
