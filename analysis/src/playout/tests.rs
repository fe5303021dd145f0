use super::*;

fn frame(captured_ms: f64, arrival_ms: f64, key: bool) -> Received {
    Received {
        captured_ms,
        arrival_ms,
        bytes: 1_000.0,
        key,
        is_decodable: true,
        retransmission_rtt_ms: None,
    }
}

/// The file has the first 20 s of a call in Chromium 156, as its receiver saw them: 50 ms each way, 2 % loss, and outages
/// of 500 and 200 ms. Its `getStats()` then gave a `freezeCount` of 5 and a `totalFreezesDuration` of 1.524 s.
#[test]
fn it_freezes_as_chromium_did() {
    let row = |line: &str| {
        let cells = Vec::from_iter(line.split(',').map(|cell| cell.parse::<f64>().unwrap()));
        Received {
            bytes: cells[2],
            is_decodable: cells[4] == 1.0,
            retransmission_rtt_ms: (cells[5] == 1.0).then_some(100.0),
            ..frame(cells[0], cells[1], cells[3] == 1.0)
        }
    };
    let frames = Vec::from_iter(include_str!("chromium.csv").lines().skip(1).map(row));
    let (shown, mut detector) = (
        buffer::schedule(&frames, Playout::Adaptive),
        FreezeDetector::default(),
    );
    let gaps = shown.windows(2).map(|pair| pair[1].1 - pair[0].1);
    let freezes = Vec::from_iter(gaps.filter(|gap_ms| detector.is_freeze(*gap_ms)));
    assert_eq!(freezes.len(), 5, "{freezes:?}");
    assert!(
        (freezes.iter().sum::<f64>() - 1_524.0).abs() < 100.0,
        "{freezes:?}"
    );
}

#[test]
fn a_frame_waits_for_the_one_before_but_a_key_frame_overtakes_it() {
    let frames = [
        (0.0, 10.0, true),
        (30.0, 200.0, false),
        (60.0, 70.0, false),
        (90.0, 900.0, false),
        (120.0, 300.0, true),
    ];
    let frames = frames.map(|(captured, arrival, key)| frame(captured, arrival, key));
    let shown = buffer::schedule(&frames, Playout::Fixed(Duration::from_millis(50)));
    assert_eq!(shown, [(0, 50.0), (1, 200.0), (2, 200.0), (4, 300.0)]);
}

#[test]
fn whatever_arrives_is_shown_in_order_and_never_before_it_came() {
    let mut state = 1_u64;
    let mut draw = |limit: f64| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        ((state >> 40) as f64 / f64::from(1 << 24) * limit).floor()
    };
    for (interval_ms, spread_ms) in [(1.0, 1.0), (60.0, 500.0), (2.0, 40_000.0), (30_000.0, 10.0)] {
        let mut captured_ms = 0.0;
        let frames = Vec::from_iter((0..2_000).map(|_| {
            captured_ms += draw(interval_ms);
            Received {
                bytes: draw(3.0) * draw(100_000.0),
                retransmission_rtt_ms: (draw(10.0) == 0.0).then_some(100.0),
                ..frame(
                    captured_ms,
                    captured_ms + draw(spread_ms),
                    draw(20.0) == 0.0,
                )
            }
        }));
        let shown = buffer::schedule(&frames, Playout::Adaptive);
        assert!(
            shown
                .iter()
                .all(|(at, ms)| ms.is_finite() && *ms >= frames[*at].arrival_ms)
        );
        assert!(!shown.is_empty() && shown.is_sorted_by_key(|(_, ms)| *ms));
    }
}
