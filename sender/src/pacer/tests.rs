use rtpbed_common::wire::rtp::RtpPacket;

use super::*;
use crate::control::PacketKind;

fn us(micros: i64) -> Timestamp {
    Timestamp::from_micros(1_000_000 + micros)
}

fn packet(stream: usize, kind: PacketKind) -> Outgoing {
    let packet = RtpPacket {
        payload: vec![0; 1_000].into(),
        ..Default::default()
    };
    Outgoing {
        stream,
        kind,
        packet,
    }
}

fn mbps(rate: f64) -> Decision {
    Decision::new(Bitrate::from_mbps(rate), Bitrate::from_mbps(rate))
}

/// 1,000-byte packets at 20 Mbit/s, so 400 µs apart.
fn pacer(packets: usize) -> Pacer {
    let mut pacer = Pacer::new(Bitrate::from_mbps(20.0), &Setup::default());
    pacer.set_may_fill(us(0), true);
    (0..packets).for_each(|_| pacer.push(us(0), packet(0, PacketKind::Video)));
    pacer
}

/// All that leaves until `end`.
fn drain(pacer: &mut Pacer, end: Timestamp) -> Vec<Release> {
    std::iter::from_fn(|| pacer.poll(pacer.next_deadline().filter(|due| *due < end)?)).collect()
}

fn kind(release: &Release) -> (usize, PacketKind) {
    match &release.content {
        Content::Packet(outgoing) => (outgoing.stream, outgoing.kind),
        Content::Padding(_) => (0, PacketKind::Padding),
    }
}

fn wire_bytes(release: &Release) -> u64 {
    40 + match &release.content {
        Content::Packet(outgoing) => outgoing.packet.payload.len() as u64,
        Content::Padding(size) => size.bytes(),
    }
}

#[test]
fn late_wake_ups_do_not_slow_the_rate() {
    let mut pacer = pacer(100);
    for index in 0..100 {
        assert_eq!(pacer.next_deadline(), Some(us(index * 400)));
        assert!(pacer.poll(us(index * 400 - 1)).is_none());
        assert_eq!(
            pacer.poll(us(index * 400 + 30)).unwrap().due,
            us(index * 400)
        );
    }
    assert_eq!(
        (pacer.queued(), pacer.next_deadline()),
        (DataSize::ZERO, None)
    );
}

#[test]
fn a_stall_is_followed_by_a_bounded_burst() {
    let mut pacer = pacer(1_000);
    let burst = Vec::from_iter(std::iter::from_fn(|| pacer.poll(us(300_000))));
    assert_eq!((burst.len(), burst[0].due), (26, us(0)));
    pacer.configure(
        us(300_000),
        &Decision {
            target: Bitrate::from_mbps(10.0),
            ..mbps(20.0)
        },
    );
    assert_eq!(std::iter::from_fn(|| pacer.poll(us(600_000))).count(), 1);
}

#[test]
fn a_full_window_holds_all_but_audio_and_a_keepalive_and_repairs_go_first() {
    let mut pacer = pacer(3);
    pacer.poll(us(0));
    pacer.set_held(us(0), true);
    assert_eq!(pacer.next_deadline(), Some(us(200_000)));
    pacer.push(us(500), packet(0, PacketKind::Retransmission));
    pacer.push(us(500), packet(1, PacketKind::Audio));
    assert_eq!(kind(&pacer.poll(us(500)).unwrap()).1, PacketKind::Audio);
    pacer.set_held(us(900), false);
    assert_eq!(
        (pacer.next_deadline(), pacer.age(us(900))),
        (Some(us(900)), Duration::from_micros(900))
    );
    assert_eq!(
        kind(&pacer.poll(us(900)).unwrap()).1,
        PacketKind::Retransmission
    );
}

#[test]
fn a_new_rate_applies_to_the_present_gap() {
    let mut pacer = pacer(3);
    pacer.poll(us(0));
    pacer.configure(us(100), &mbps(10.0));
    assert_eq!(pacer.next_deadline(), Some(us(800)));
    pacer.configure(us(300), &mbps(40.0));
    assert_eq!(pacer.next_deadline(), Some(us(300)));
}

#[test]
fn streams_take_turns() {
    let mut pacer = pacer(4);
    (0..2).for_each(|_| pacer.push(us(0), packet(1, PacketKind::Video)));
    let order = Vec::from_iter(
        drain(&mut pacer, us(10_000))
            .iter()
            .map(|release| kind(release).0),
    );
    assert_eq!(order, [1, 0, 1, 0, 0, 0]);
}

#[test]
fn a_burst_runs_ahead_of_the_rate_by_its_length() {
    let mut pacer = pacer(8);
    pacer.configure(
        us(0),
        &Decision {
            burst: Duration::from_millis(2),
            ..mbps(20.0)
        },
    );
    let times = Vec::from_iter(
        drain(&mut pacer, us(10_000))
            .iter()
            .map(|release| release.due),
    );
    assert_eq!(times, [0, 0, 0, 0, 0, 0, 400, 800].map(us));
}

#[test]
fn a_cluster_has_its_rate_on_the_wire_and_takes_media_before_padding() {
    let mut pacer = pacer(2);
    pacer.configure(us(0), &mbps(0.1));
    // 1,040 bytes a millisecond.
    pacer.add_probe(us(0), ProbeCluster::new(7, Bitrate::from_kbps(8_320.0)));
    let sent = drain(&mut pacer, us(1_000_000));
    let mut bytes = 0;
    for (place, release) in sent.iter().enumerate() {
        assert!((release.due.seconds_since(us(0)) * 1_040e3 - bytes as f64).abs() < 0.1);
        assert_eq!(
            (release.cluster, kind(release).1 == PacketKind::Video),
            (Some(7), place < 2)
        );
        bytes += wire_bytes(release);
    }
    assert!((15_600..15_600 + 1_228).contains(&bytes), "{bytes}");
}

#[test]
fn padding_fills_what_media_leaves_of_its_rate_on_the_wire() {
    let mut pacer = pacer(50);
    pacer.configure(
        us(0),
        &Decision {
            padding: Bitrate::from_mbps(1.0),
            ..mbps(2.0)
        },
    );
    let sent = drain(&mut pacer, us(1_000_000));
    assert!(sent.iter().map(wire_bytes).sum::<u64>().abs_diff(125_000) <= 375);
    pacer.set_may_fill(us(1_000_000), false);
    assert_eq!(pacer.next_deadline(), None);
}
