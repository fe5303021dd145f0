//! Captures that are built here, byte by byte from each specification: tunnels, TURN over TCP, RTCP and two-way calls.

use std::process::Command;

use proptest::prelude::*;
use rtpbed_analysis::{Analysis, Input, Options};
use serde_json::json;

use crate::captures::pcap;
use crate::support::{Files, analyse, expect, have, mentions};

const RAW_IP: u32 = 101;
/// A host's last octet, and a port.
type Socket = (u8, u16);
const NEAR: Socket = (1, 5_004);
const FAR: Socket = (2, 6_004);

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// Packet number `index` of a stream of 160 bytes every 20 ms.
fn rtp(ssrc: u32, index: u32) -> Vec<u8> {
    [
        words(&[0x8000_0000 | index, 160 * index, ssrc]),
        vec![0xd5; 160],
    ]
    .concat()
}

fn ip(from: u8, to: u8, protocol: u32, payload: &[u8]) -> Vec<u8> {
    let host = |octet: u8| 0xc000_0200 | u32::from(octet);
    [
        &words(&[
            0x4500_0014 + payload.len() as u32,
            0,
            64 << 24 | protocol << 16,
            host(from),
            host(to),
        ]),
        payload,
    ]
    .concat()
}

fn ports(from: Socket, to: Socket) -> u32 {
    u32::from(from.1) << 16 | u32::from(to.1)
}

fn udp(from: Socket, to: Socket, payload: &[u8]) -> Vec<u8> {
    ip(
        from.0,
        to.0,
        17,
        &[
            &words(&[ports(from, to), (8 + payload.len() as u32) << 16]),
            payload,
        ]
        .concat(),
    )
}

fn tcp(sequence: usize, payload: &[u8]) -> Vec<u8> {
    // The sequence number wraps within the test.
    let header = words(&[
        ports((3, 3_478), FAR),
        (sequence as u32).wrapping_sub(1_000),
        0,
        0x5018_ffff,
        0,
    ]);
    ip(3, FAR.0, 6, &[&header, payload].concat())
}

fn channel(data: &[u8]) -> Vec<u8> {
    [&words(&[0x4001_0000 | data.len() as u32]), data].concat()
}

/// A Data indication, with XOR-PEER-ADDRESS before DATA.
fn indication(data: &[u8]) -> Vec<u8> {
    let length = data.len() as u32;
    [
        &words(&[
            0x0017_0010 + length,
            0x2112_a442,
            1,
            2,
            3,
            0x0012_0008,
            0x0001_329e,
            0xe112_a643,
            0x0013_0000 | length,
        ]),
        data,
    ]
    .concat()
}

fn tunnels(index: u32) -> [Vec<u8>; 6] {
    let (media, inner) = (rtp(7, index), udp(NEAR, FAR, &rtp(7, index)));
    let ethernet = [&[2; 12][..], &[8, 0], &inner].concat();
    // GTP-U as 5G has it, with a PDU session container.
    let gtp = [
        words(&[0x34ff_0008 + inner.len() as u32, 1, 0x85, 0x0100_0100]),
        inner.clone(),
    ]
    .concat();
    [
        udp(
            (8, 50_000),
            (9, 4_789),
            &[words(&[0x0800_0000, 0x100]), ethernet.clone()].concat(),
        ),
        ip(
            8,
            9,
            47,
            &[words(&[0x3000_0800, 42, index]), inner.clone()].concat(),
        ),
        ip(8, 9, 47, &[words(&[0x6558]), ethernet].concat()),
        ip(8, 9, 4, &inner),
        udp((8, 2_152), (9, 2_152), &gtp),
        udp((3, 3_478), FAR, &indication(&media)),
    ]
}

fn capture(frames: impl Iterator<Item = (u32, Vec<u8>)>) -> Vec<u8> {
    let mut frames = Vec::from_iter(frames.map(|(ms, frame)| (i64::from(ms), frame)));
    frames.sort_by_key(|(ms, _)| *ms);
    pcap(RAW_IP, 9_999, frames.into_iter())
}

#[test]
fn rtp_is_read_through_each_tunnel_as_tshark_reads_it() {
    for kind in 0..6 {
        let files = Files::new();
        let input = files.received(capture(
            (0..50).map(|index| (20 * index, tunnels(index)[kind].clone())),
        ));
        expect(
            &analyse(&input),
            json!({"flows.0.packets_received": 50, "flows.0.bytes_received": 8_000, "warnings": []}),
        );
        if have("tshark") {
            let mut tshark = Command::new("tshark");
            tshark.args(
                "-n --enable-heuristic rtp_udp --enable-heuristic rtp_stun -Y rtp.ssrc==7 -r"
                    .split(' '),
            );
            let output = tshark.arg(input.received.unwrap()).output().unwrap();
            assert_eq!(
                String::from_utf8(output.stdout).unwrap().lines().count(),
                50,
                "{kind}"
            );
        }
    }
}

#[test]
fn messages_in_tcp_survive_splitting_reordering_and_retransmission() {
    let rfc_4571 = |data: &[u8]| [&(data.len() as u16).to_be_bytes(), data].concat();
    for frame in [channel, indication, rfc_4571] {
        let bytes = Vec::from_iter((0..50).flat_map(|index| frame(&rtp(7, index))));
        let mut segments = Vec::from_iter(
            bytes
                .chunks(250)
                .enumerate()
                .map(|(at, part)| tcp(250 * at, part)),
        );
        segments.swap(3, 5);
        segments.insert(9, segments[7].clone());
        let found = analyse(&Files::new().received(capture((0..).step_by(30).zip(segments))));
        expect(
            &found,
            json!({"flows.0.bytes_received": 8_000, "flows.0.packets_lost": 0, "flows.0.packets_duplicated": 0}),
        );
    }
    let found = analyse(&Files::new().received(capture(
        [(0, tcp(0, b"\x17\x03\x03\x00\x05hello"))].into_iter(),
    )));
    mentions(
        &found["warnings"],
        "1 of 1 packets were not understood: 1 TLS",
    );
}

#[test]
fn tcp_is_read_on_after_a_segment_that_the_capture_missed() {
    let bytes = Vec::from_iter((0..1_000).flat_map(|index| channel(&rtp(7, index))));
    for missed in [10, 110] {
        let segments = bytes
            .chunks(1_448)
            .enumerate()
            .filter(|(at, _)| *at != missed);
        let found = analyse(&Files::new().received(capture(
            segments.map(|(at, part)| (160 * at as u32, tcp(1_448 * at, part))),
        )));
        let touched = (1_448 * (missed + 1)).div_ceil(176) - 1_448 * missed / 176;
        expect(
            &found,
            json!({"flows.0.packets_lost": touched, "flows.0.packets_received": 1_000 - touched}),
        );
        mentions(
            &found["warnings"],
            "misses or cuts bytes of a TCP connection",
        );
    }
}

#[test]
fn a_relays_legs_keep_their_order_when_the_capture_begins_between_them() {
    let relay = (3, 3_478);
    let inward = (1..100).map(|index| (20 * index, udp(NEAR, relay, &rtp(7, index))));
    let outward = (0..100)
        .filter(|index| index % 10 != 5)
        .map(|index| (20 * index + 2, udp(relay, FAR, &rtp(7, index))));
    let files = Files::new();
    let input = files.received(capture(inward.chain(outward)));
    let found = analyse(&Input {
        sent: input.received.clone(),
        ..input
    });
    expect(
        &found,
        json!({"flows.0.packets_lost": 10, "flows.0.delay_ms.mean": 2.0}),
    );
}

#[test]
fn rtcp_gives_the_round_trip_and_the_requests_whatever_else_is_in_its_compound() {
    let sender_report = words(&[0x80c8_0006, 7, 0xaaaa_1234, 0x5678_0000, 0, 0, 0]);
    // Held for 0.25 s, with 3 lost and a jitter of 16 ticks.
    let receiver_report = words(&[0x81c9_0007, 9, 7, 3, 49, 16, 0x1234_5678, 0x4000]);
    let (sli, nack, pli) = (
        words(&[0x82ce_0003, 9, 7, 0]),
        words(&[0x81cd_0003, 9, 7, 0x000a_0005]),
        words(&[0x81ce_0002, 9, 7]),
    );
    // 100,000 times 2 to the 3rd.
    let remb = words(&[
        0x8fce_0005,
        9,
        0,
        u32::from_be_bytes(*b"REMB"),
        1 << 24 | 3 << 18 | 0x1_86a0,
        7,
    ]);
    let control = [
        (100, udp(NEAR, FAR, &sender_report)),
        (
            430,
            udp(FAR, NEAR, &[receiver_report, sli, nack, pli, remb].concat()),
        ),
    ];
    let media = (0..50).map(|index| (20 * index, udp(NEAR, FAR, &rtp(7, index))));
    let found = analyse(&Files::new().received(capture(media.chain(control))));
    expect(
        &found["streams"][0]["rtcp"],
        json!({"round_trip_ms.mean": 80.0, "packets_lost": 3, "jitter_ms.mean": 2.0, "packets_nacked": 3, "pli": 1, "remb_bps.mean": 800_000.0}),
    );
}

#[test]
fn each_direction_of_two_calls_has_its_own_delay_and_fairness() {
    // The far host sends more, so the busiest stream does not go from --sent to --received.
    let streams = [
        (1, NEAR, FAR, 30),
        (2, FAR, NEAR, 50),
        (3, FAR, NEAR, 50),
        (4, (2, 7_000), (1, 7_000), 50),
    ];
    let at = |host: u8| {
        capture(
            streams
                .into_iter()
                .flat_map(move |(ssrc, from, to, delay)| {
                    let late = if from.0 == host { 0 } else { delay };
                    (0..if ssrc == 1 { 100 } else { 300 })
                        .map(move |index| (20 * index + late, udp(from, to, &rtp(ssrc, index))))
                }),
        )
    };
    let files = Files::new();
    let found = analyse(&Input {
        sent: Some(files.write("near", at(1))),
        received: Some(files.write("far", at(2))),
        ..Input::default()
    });
    expect(
        &found,
        json!({"flows.0.delay_ms.mean": 30.0, "flows.1.delay_ms.mean": 50.0, "streams.1.direction": "backward", "health.ok": true,
            "links.0.fairness": [], "links.1.fairness.0.ratio.p50": 2.0}),
    );
}

#[test]
fn calls_that_share_an_ssrc_are_paired_by_their_packets_and_not_by_their_starts() {
    let at = |delay: u32, first: u32| {
        let early =
            (first..200).map(move |index| (20 * index + delay, udp(NEAR, FAR, &rtp(7, index))));
        let late = (0..200).map(move |index| {
            (
                500 + 20 * index + delay,
                udp((1, 7_000), (2, 7_000), &rtp(7, 30_000 + index)),
            )
        });
        capture(early.chain(late))
    };
    let files = Files::new();
    let found = analyse(&Input {
        sent: Some(files.write("near", at(0, 0))),
        received: Some(files.write("far", at(30, 50))),
        ..Input::default()
    });
    expect(
        &found,
        json!({"flows.0.packets_received": 150, "flows.1.packets_received": 200, "flows.1.delay_ms.mean": 30.0}),
    );
}

#[test]
fn a_lone_datagram_that_offload_joined_is_split() {
    let datagram = |index| {
        if index == 1_500 {
            [rtp(7, index), rtp(7, index + 1)].concat()
        } else {
            rtp(7, index)
        }
    };
    let frames = (0..2_000)
        .filter(|index| *index != 1_501)
        .map(|index| (20 * index, udp(NEAR, FAR, &datagram(index))));
    expect(
        &analyse(&Files::new().received(capture(frames))),
        json!({"flows.0.packets_received": 2_000, "flows.0.bytes_received": 320_000}),
    );
}

#[test]
fn a_logs_header_picks_the_payloads_size_among_other_lengths() {
    for (header, sizes) in [
        ("time,payload,ssrc,seq,timestamp,marker,size", "160"),
        (
            "timestamp,pt,ssrc,seq,rtp,marker,size,payload_bytes_total",
            "160,9000",
        ),
        (
            "frame.time_epoch,rtp.p_type,rtp.ssrc,rtp.seq,rtp.timestamp,rtp.marker,rtp.ext.len,udp.length",
            "1,180",
        ),
    ] {
        let rows = (0..10).map(|index| {
            format!(
                "1700000000.{index},0,0x11,{index},{},0,{sizes}\n",
                800 * index
            )
        });
        let found =
            analyse(&Files::new().received(format!("{header}\n{}", String::from_iter(rows))));
        expect(&found, json!({"flows.0.bytes_received": 1_600}));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
    #[test]
    fn a_damaged_tunnel_invents_no_packets(damage in proptest::collection::vec((0..42usize, 0..90usize, any::<u8>()), 1..20), snap in 20..300usize) {
        let in_tcp = (0..6).map(|index| tcp(176 * index as usize, &channel(&rtp(8, index))));
        let mut frames = Vec::from_iter((0..6).flat_map(tunnels).chain(in_tcp));
        damage.into_iter().for_each(|(frame, at, byte)| frames[frame][at] = byte);
        let files = Files::new();
        let found = Analysis::new(&files.received(pcap(RAW_IP, snap, (0..).zip(frames))), Options::default()).unwrap();
        let flows = &found.summary().whole.flows;
        prop_assert!(flows.iter().filter_map(|flow| flow.metrics.packets_received).sum::<u64>() <= 42);
    }
}
