use rtpbed_common::endpoint::Ecn;
use rtpbed_common::wire::ccfb::{ArrivalOffset, Block, Metric, Report};

use super::*;

const US: Ssrc = Ssrc(7);

fn ms(millis: i64) -> Timestamp {
    Timestamp::from_micros(1_000_000_000 + millis * 1_000)
}

/// Ten packets, 10 ms apart, with sequence numbers from 65530.
fn history() -> History {
    let mut history = History::new(US, Sequence(65_530));
    (0..10).for_each(|n| history.on_sent(ms(n * 10), DataSize::from_bytes(100)));
    history
}

/// A report made at `made_ms` in which each packet was held for so many seconds, or has not arrived.
fn report(made_ms: i64, begin: u16, held: &[Option<f64>]) -> Report {
    let metric = |seconds| Metric {
        ecn: Ecn::NotEct,
        offset: ArrivalOffset::from_seconds(seconds),
    };
    let metrics = held.iter().map(|held| held.map(metric)).collect();
    Report {
        sender: Ssrc(9),
        timestamp: CompactNtp::at(ms(made_ms - 5_000)),
        blocks: vec![Block {
            ssrc: US,
            begin: Sequence(begin),
            metrics,
        }],
    }
}

fn fates(feedback: Option<Feedback>) -> String {
    let fate = |packet: &PacketResult| match packet.fate {
        Fate::Arrived(Arrival { time: None, .. }) => format!("{}?", packet.number),
        Fate::Arrived(_) => format!("{}+", packet.number),
        Fate::Lost => format!("{}-", packet.number),
        Fate::Late(_) => format!("{}late", packet.number),
    };
    feedback
        .iter()
        .flat_map(|feedback| &feedback.packets)
        .map(fate)
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn each_packet_is_told_of_once_across_the_wrap() {
    let mut history = history();
    let mut feed = |report: &Report| fates(history.on_ccfb(ms(300), report));
    let first = report(200, 65_534, &[Some(0.0), None, Some(0.0), None]);
    assert_eq!(feed(&first), "4+ 5- 6+");
    assert_eq!(feed(&first), "");
    assert_eq!(feed(&report(100, 65_530, &[Some(0.0); 4])), "");
    let overlapping = report(250, 65_535, &[Some(0.0); 3]);
    assert_eq!(feed(&overlapping), "5late 7+");
    assert_eq!(feed(&overlapping) + &feed(&first), "");
}

#[test]
fn feedback_on_other_packets_changes_nothing() {
    let mut history = history();
    let mut foreign = report(200, 65_530, &[Some(0.0)]);
    foreign.blocks[0].ssrc = Ssrc(8);
    for report in [
        foreign,
        report(200, 3, &[Some(0.0); 2]),
        report(200, 500, &[Some(0.0)]),
    ] {
        assert_eq!(history.on_ccfb(ms(300), &report), None);
    }
    assert_eq!(
        fates(history.on_ccfb(ms(300), &report(200, 65_530, &[Some(0.0)]))),
        "0+"
    );
}

#[test]
fn reserved_offsets_give_no_time_and_the_round_trip_leaves_out_the_hold() {
    let report = report(200, 65_530, &[Some(0.125), Some(9.0), Some(-1.0)]);
    let feedback = history().on_ccfb(ms(225), &report);
    assert_eq!(
        feedback.as_ref().unwrap().rtt,
        Some(Duration::from_millis(100))
    );
    assert_eq!(fates(feedback), "0+ 1? 2?");
}

#[test]
fn arrival_times_keep_the_receivers_spacing_and_not_the_return_paths() {
    let mut history = history();
    let first = history
        .on_ccfb(ms(150), &report(100, 65_530, &[Some(0.0)]))
        .unwrap();
    let second = history
        .on_ccfb(ms(900), &report(225, 65_531, &[Some(0.0)]))
        .unwrap();
    assert!((second.reported.seconds_since(first.reported) - 0.125).abs() < 2e-5);
}
