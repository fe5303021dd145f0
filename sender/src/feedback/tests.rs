use rtpbed_common::DataSize;
use rtpbed_common::wire::ccfb::{ArrivalOffset, Block, Metric, Report};

use super::*;

const US: Ssrc = Ssrc(7);
const REPAIR: Ssrc = Ssrc(8);
const THEM: Ssrc = Ssrc(9);

fn ms(millis: i64) -> Timestamp {
    Timestamp::from_micros(1_000_000_000 + millis * 1_000)
}

/// Ten packets, 10 ms apart, with sequence numbers from 65530. Those in `repairs` are retransmissions.
fn sent(repairs: &[i64]) -> FeedbackAdapter {
    let first = Sequence(65_530);
    let mut adapter = FeedbackAdapter::new(first);
    let spaces = [
        (US, PacketKind::Video),
        (REPAIR, PacketKind::Retransmission),
    ]
    .map(|(ssrc, kind)| adapter.add_stream(ssrc, kind, first));
    for n in 0..10 {
        let space = spaces[usize::from(repairs.contains(&n))];
        adapter
            .history
            .on_sent(ms(n * 10), DataSize::from_bytes(100), space, None);
    }
    adapter
}

/// A report made at `made_ms` in which each packet was held for so many seconds, or has not arrived.
fn report(made_ms: i64, begin: u16, held: &[Option<f64>]) -> Report {
    let metric = |seconds| Metric {
        ecn: Ecn::NotEct,
        offset: ArrivalOffset::from_seconds(seconds),
    };
    let metrics = held.iter().map(|held| held.map(metric)).collect();
    let blocks = vec![Block {
        ssrc: US,
        begin: Sequence(begin),
        metrics,
    }];
    Report {
        sender: THEM,
        timestamp: CompactNtp::at(ms(made_ms - 5_000)),
        blocks,
        counting: None,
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
fn each_packet_is_told_of_once_across_the_wrap_in_either_format() {
    for transport_wide in [false, true] {
        let mut sender = sent(&[]);
        let mut feed = |begin: u16, arrived: &[bool]| {
            let times: Vec<_> = arrived
                .iter()
                .map(|arrived| arrived.then_some(ms(0)))
                .collect();
            let held: Vec<_> = arrived
                .iter()
                .map(|arrived| arrived.then_some(0.0))
                .collect();
            fates(match transport_wide {
                true => sender.on_twcc(
                    ms(300),
                    &twcc::Report::new(THEM, US, 0, Sequence(begin), &times, ms(0)),
                ),
                false => sender.on_ccfb(ms(300), &report(200, begin, &held)),
            })
        };
        assert_eq!(feed(65_534, &[true, false, true]), "4+ 5- 6+");
        assert_eq!(feed(65_534, &[true, false, true]), "");
        assert_eq!(feed(65_530, &[true; 4]), "");
        assert_eq!(feed(65_535, &[true; 3]), "5late 7+");
        assert_eq!(
            feed(65_535, &[true; 3]) + &feed(65_534, &[true, false, true]),
            ""
        );
        assert_eq!(feed(3, &[true; 2]) + &feed(500, &[true]), "");
        assert_eq!(sender.history.in_flight().bytes(), 200);
    }
}

#[test]
fn feedback_on_another_stream_changes_nothing() {
    let mut sender = sent(&[]);
    let mut foreign = report(200, 65_530, &[Some(0.0)]);
    foreign.blocks[0].ssrc = THEM;
    assert_eq!(sender.on_ccfb(ms(300), &foreign), None);
    let foreign = twcc::Report::new(THEM, THEM, 0, Sequence(65_530), &[Some(ms(0))], ms(0));
    assert_eq!(sender.on_twcc(ms(300), &foreign), None);
    assert_eq!(
        fates(sender.on_ccfb(ms(300), &report(200, 65_530, &[Some(0.0)]))),
        "0+"
    );
}

#[test]
fn retransmissions_take_their_place_among_the_media() {
    let mut both = report(200, 65_530, &[Some(0.0); 4]);
    both.blocks.push(Block {
        ssrc: REPAIR,
        ..report(200, 65_530, &[Some(0.0)]).blocks.remove(0)
    });
    assert_eq!(
        fates(sent(&[1, 3]).on_ccfb(ms(300), &both)),
        "0+ 1+ 2+ 3- 4+ 5+"
    );
}

#[test]
fn reserved_offsets_give_no_time_and_the_round_trip_leaves_out_the_hold() {
    let feedback = sent(&[]).on_ccfb(
        ms(225),
        &report(200, 65_530, &[Some(0.125), Some(9.0), Some(-1.0)]),
    );
    assert_eq!(
        feedback.as_ref().unwrap().rtt,
        Some(Duration::from_millis(100))
    );
    assert_eq!(fates(feedback), "0+ 1? 2?");
}

#[test]
fn arrival_times_keep_the_receivers_spacing_and_not_the_return_paths() {
    let mut sender = sent(&[]);
    let first = sender
        .on_ccfb(ms(150), &report(100, 65_530, &[Some(0.0)]))
        .unwrap();
    let second = sender
        .on_ccfb(ms(900), &report(225, 65_531, &[Some(0.0)]))
        .unwrap();
    assert!((second.reported.seconds_since(first.reported) - 0.125).abs() < 2e-5);
}

#[test]
fn transport_wide_times_cross_the_wraps_of_the_reference_time() {
    for wrap in [0x80_0000, 0x100_0000] {
        let mut sender = sent(&[]);
        let mut feed = |place: u16, theirs_ms: i64, ours_ms| {
            let time = Timestamp::from_micros((wrap * 64 + theirs_ms) * 1_000);
            let report =
                twcc::Report::new(THEM, US, 0, Sequence(65_530 + place), &[Some(time)], time);
            sender.on_twcc(ms(ours_ms), &report).unwrap()
        };
        // The second report is held for 30 ms, which is no part of the round trip.
        let (first, second) = (feed(0, -4, 100), feed(1, 6, 140));
        assert!((second.reported.seconds_since(first.reported) - 0.010).abs() < 1e-6);
        assert_eq!(
            [first, second]
                .map(|feedback| feedback.rtt.unwrap().as_secs_f64().mul_add(1e3, 0.5) as u32),
            [100, 100]
        );
    }
}

#[test]
fn a_stream_whose_last_packet_is_lost_does_not_hide_it_behind_another() {
    let mut adapter = FeedbackAdapter::new(Sequence(0));
    let spaces = [(US, PacketKind::Video), (REPAIR, PacketKind::Audio)]
        .map(|(ssrc, kind)| adapter.add_stream(ssrc, kind, Sequence(0)));
    for (n, stream) in (0..).zip([1, 0, 0, 1, 0]) {
        adapter
            .history
            .on_sent(ms(n * 10), DataSize::from_bytes(100), spaces[stream], None);
    }
    // Packet 0 may have been in a report that was lost, but packet 3 cannot.
    let report = report(100, 0, &[Some(0.0); 3]);
    assert_eq!(fates(adapter.on_ccfb(ms(150), &report)), "1+ 2+ 3- 4+");
}
