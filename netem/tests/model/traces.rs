//! Links that follow traces of bandwidth and of delay.

use std::path::Path;
use std::time::Duration;

use rtpbed_common::{Seed, Timestamp};
use rtpbed_netem::Network;
use rtpbed_netem::probe::{self, Stream};

use crate::run;
use crate::support::*;

fn saved(text: &str) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), text).unwrap();
    file
}

/// The kbit/s that a link delivers over `seconds` when it is always busy.
fn delivered(trace: &Path, keys: &str, seconds: f64) -> f64 {
    let stream = load("6mbit", (seconds * 1e3) as u64);
    let record = run(&format!("trace={trace:?}; queue='20p'; {keys}"), stream);
    record
        .arrivals
        .iter()
        .filter(|probe| probe.arrived <= stream.length)
        .count() as f64
        * 10.0
        / seconds
}

#[test]
fn each_format_delivers_its_own_mean() {
    let Some(folder) = rtpbed_test_support::data("bandwidth") else {
        return;
    };
    // Worked out from the files apart from the reader. OpenNetLab's loses 2 % of 1,600 kbit/s for half of its time.
    for (file, keys, period, kbps) in [
        ("oboe_trace_0.txt", "trace_unit='mbit'", 176.979, 2_972.2),
        ("opennetlab.json", "", 5.0, 1_132.05 - 16.0),
        ("iperf3.json", "", 3.0, 2_000.0),
        (
            "drive_test.csv",
            "trace_unit='kbit'; trace_column='DL_bitrate'",
            6.0,
            1_366.7,
        ),
    ] {
        let seconds = period * (200.0_f64 / period).ceil();
        let measured = delivered(&folder.join(file), keys, seconds);
        println!("{file}: {measured:.1} kbit/s of {kbps}");
        assert_near(measured, kbps, kbps * 0.01);
    }
}

#[test]
fn a_trace_of_rates_waits_through_an_outage_and_repeats() {
    let trace = saved("0 1mbit\n1 0\n2 0\n3 500kbit\n");
    let record = run(
        &format!("trace={:?}", trace.path()),
        Stream::every(ms(995), bytes(1_250), ms(5_000)),
    );
    let arrivals = Vec::from_iter(
        record
            .arrivals
            .iter()
            .map(|probe| (probe.arrived.as_secs_f64() * 1e3).round()),
    );
    // The second is half sent when the outage begins, and the fifth ends as the trace does.
    assert_eq!(
        arrivals,
        [10.0, 3_010.0, 3_030.0, 3_050.0, 4_000.0, 4_985.0]
    );
}

#[test]
fn opennetlabs_trace_gives_the_delay_of_both_directions_and_the_loss() {
    let trace = saved(
        r#"{"uplink":{"trace_pattern":[{"duration":1000,"capacity":1e6,"rtt":60},{"duration":1000,"capacity":1e6,"loss":1},{"duration":1000,"capacity":1e6,"rtt":100}]}}"#,
    );
    let scenario = format!(
        "[forward]; delay='1ms'; trace={:?}; [[flow]]; [[flow]]; direction='backward'",
        trace.path()
    );
    let (records, _) = crate::run_all(
        &scenario,
        &[Stream::every(ms(1_000), bytes(64), ms(4_000)); 2],
    );
    let delays = |flow: usize| {
        Vec::from_iter(
            records[flow]
                .arrivals
                .iter()
                .map(|probe| probe.delay_ms().round()),
        )
    };
    assert_eq!(
        (delays(0), delays(1)),
        (vec![30.0, 50.0, 30.0], vec![30.0, 30.0, 50.0, 30.0])
    );
}

#[test]
fn traces_start_at_their_offset_which_run_json_knows() {
    let trace = saved(&String::from_iter(
        (0..100).map(|millis| format!("{millis}\n")),
    ));
    let first_delay = |offset: &str, seed| {
        let topology = topology(&format!(
            "[forward]; delay_trace={:?}; trace_offset='{offset}'",
            trace.path()
        ));
        let start = Timestamp::from_secs(1);
        let mut network = Network::new(&topology, start, Seed(seed));
        let records = probe::simulate(
            &mut network,
            start,
            &[Stream::every(ms(10), bytes(64), ms(1))],
        );
        let delay = records[0].arrivals[0].arrived.as_millis() as f64;
        for link in topology.links(Seed(seed), Duration::from_secs(2)) {
            assert_eq!(
                (link.traced_delay[0], link.traced_delay.len()),
                ((0.0, delay), 201)
            );
        }
        delay
    };
    assert_eq!((first_delay("0s", 1), first_delay("1.25s", 1)), (0.0, 25.0));
    assert_eq!(first_delay("random", 7), first_delay("random", 7));
    assert_near(
        mean(&Vec::from_iter(
            (0..200).map(|seed| first_delay("random", seed)),
        )),
        49.5,
        6.0,
    );

    for text in [
        "0 0\n1 1.2mbit\n",
        &String::from_iter((1..=100).map(|step| format!("{}\n", 1_000 + 10 * step))),
    ] {
        assert_near(
            delivered(saved(text).path(), "trace_offset='1s'", 1.0),
            1_200.0,
            25.0,
        );
    }
}
