//! pcap and pcapng files.

use std::collections::BTreeMap;
use std::process::Command;

use proptest::prelude::*;
use rtpbed_analysis::{Analysis, Input, Options};
use serde_json::json;

use crate::support::{
    Files, Packet, START, analyse, data, deliver, expect, have, log, mentions, refusal, steady,
};

/// An IP packet to `port` with a CSRC, a header extension and `padding` around the payload.
fn ip(packet: &Packet, v6: bool, port: u16, padding: u8) -> Vec<u8> {
    let first = if padding > 0 {
        0xb160_0000
    } else {
        0x9160_0000
    };
    let words = [
        first | packet.index as u32 & 0xffff,
        packet.timestamp,
        packet.ssrc,
        7,
        0xbede_0001,
        0,
    ];
    let mut rtp = words.map(u32::to_be_bytes).concat();
    rtp.resize(24 + packet.bytes + usize::from(padding), padding);
    let udp = rtp.len() as u16 + 8;
    let header = match v6 {
        true => [&[0x6000, 0, udp, 0x1140][..], &[1; 16]].concat(),
        false => vec![0x4500, udp + 20, 0, 0, 0x4011, 0, 0x7f00, 1, 0x7f00, 1],
    };
    let headers = header.into_iter().chain([9, port, udp, 0]);
    headers.flat_map(u16::to_be_bytes).chain(rtp).collect()
}

pub(crate) fn pcap(
    link_type: u32,
    snap: usize,
    frames: impl Iterator<Item = (i64, Vec<u8>)>,
) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, link_type]
        .map(u32::to_le_bytes)
        .concat();
    for (ms, frame) in frames {
        let kept = frame.len().min(snap);
        let header = [
            START + ms / 1_000,
            ms % 1_000 * 1_000,
            kept as i64,
            frame.len() as i64,
        ];
        file.extend(
            header
                .into_iter()
                .flat_map(|word| (word as u32).to_le_bytes()),
        );
        file.extend(&frame[..kept]);
    }
    file
}

fn raw(packets: &[Packet]) -> Vec<u8> {
    pcap(
        101,
        999,
        packets.iter().map(|p| (p.ms, ip(p, false, 5_004, 0))),
    )
}

#[test]
fn every_link_type_gives_the_same_log() {
    let packets = steady(5, 300, 1);
    for (v6, snap, padding) in [
        (false, 999, 4),
        (true, 999, 0),
        (false, 96, 0),
        (true, 96, 0),
    ] {
        let kind: &[u8] = if v6 { &[0x86, 0xdd] } else { &[8, 0] };
        let vlans = [&[0; 12][..], &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2], kind].concat();
        for (link_type, header) in [
            (0, vec![2, 0, 0, 0]),
            (1, [&[0; 12], kind].concat()),
            (1, vlans),
            (101, vec![]),
            (113, [&[0; 14], kind].concat()),
            (276, [kind, &[0; 18]].concat()),
        ] {
            let frames = packets
                .iter()
                .map(|p| (p.ms, [&header[..], &ip(p, v6, 777, padding)].concat()));
            let files = Files::new();
            files
                .received(pcap(link_type, snap, frames))
                .write_logs(&files.path(""))
                .unwrap();
            assert_eq!(
                files.read("received.log"),
                log(&packets),
                "{link_type} {v6} {snap}"
            );
        }
    }
}

#[test]
fn one_capture_of_both_sides_of_a_relay_agrees_with_the_logs() {
    let sent = steady(5, 300, 2);
    let received = deliver(&sent, |index| (index % 10 != 5).then_some(20 + index % 3));
    let legs = sent.iter().map(|p| (p.ms, ip(p, false, 1, 0)));
    let mut frames =
        Vec::from_iter(legs.chain(received.iter().map(|p| (p.ms, ip(p, false, 2, 0)))));
    frames.sort_by_key(|frame| frame.0);
    let files = Files::new();
    let logged = analyse(&files.logs(&sent, &received));
    let input = files.received(pcap(101, 999, frames.into_iter()));
    let captured = analyse(&Input {
        sent: input.received.clone(),
        ..input
    });
    assert_eq!(captured["flows"], logged["flows"]);
    expect(&captured, json!({"flows.0.packets_lost": 20}));
}

#[test]
fn a_cut_packet_and_strays_are_named() {
    let mut packets = steady(5, 300, 1);
    let (files, whole) = (Files::new(), raw(&packets));
    let found = analyse(&files.received(&whole[..whole.len() - 9]));
    expect(&found, json!({"flows.0.packets_received": 99}));
    mentions(&found["warnings"], "the last packet is cut short");
    packets.iter_mut().for_each(|p| p.ssrc = p.index as u32);
    let found = analyse(&files.received(raw(&packets)));
    expect(&found, json!({"flows": []}));
    mentions(&found["warnings"], "100 datagrams begin like RTP");
}

#[test]
fn a_damaged_length_does_not_pass_for_a_cut_last_packet() {
    let mut bytes = raw(&steady(5, 300, 1));
    // After the file's 24 bytes come records of 16 + 352. The eleventh now runs past the end.
    bytes[24 + 10 * 368 + 10] = 1;
    mentions(
        refusal(&Files::new().received(bytes)),
        "packet 11: its length is impossible",
    );
}

#[test]
fn counts_of_public_captures_equal_tsharks() {
    let Some(folder) = data("pcap").filter(|_| have("tshark")) else {
        return;
    };
    for (name, packets) in [
        ("vp8.pcap", 104),
        ("h264.pcap", 298),
        ("sample1_ipv4_amr-nb.pcap", 2_463),
        ("rtp.pcapng", 86),
        ("rtcp_multiple_pkts_in_the_same_datagram.pcap", 0),
        ("null_loopback.pcap", 0),
        ("sll2.pcap", 0),
        ("raw_ip.pcap", 0),
    ] {
        let mut tshark = Command::new("tshark");
        tshark.args("-n -o rtp.heuristic_rtp:TRUE -Y rtp.ssrc -T fields -e rtp.ssrc -r".split(' '));
        // It finds RTP in TCP only on a port that it is given.
        let output = tshark
            .arg(folder.join(name))
            .args(["-d", "tcp.port==5000,rtp"])
            .output()
            .unwrap()
            .stdout;
        let mut theirs = BTreeMap::new();
        for ssrc in String::from_utf8(output).unwrap().lines() {
            *theirs.entry(ssrc[2..].to_owned()).or_insert(0) += 1;
        }
        let found = analyse(&Input {
            paths: vec![folder.join(name)],
            ..Input::default()
        });
        let ours = found["flows"].as_array().unwrap().iter().map(|flow| {
            let counts =
                ["packets_received", "packets_duplicated"].map(|key| flow[key].as_u64().unwrap());
            (
                flow["ssrc"].as_str().unwrap().to_owned(),
                counts[0] + counts[1],
            )
        });
        assert_eq!(ours.collect::<BTreeMap<_, _>>(), theirs, "{name}");
        assert_eq!(theirs.values().sum::<u64>(), packets, "{name}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
    #[test]
    fn damage_is_refused_by_name_or_invents_no_packets(
        damage in proptest::collection::vec((0..2_000usize, any::<u8>()), 1..6),
    ) {
        let mut bytes = raw(&steady(5, 4, 1)[..30]);
        damage.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        let files = Files::new();
        // A short window keeps a damaged time from making days of empty intervals.
        let options = Options { to: Some(std::time::Duration::from_secs(5)), ..Options::default() };
        match Analysis::new(&files.received(bytes), options) {
            Ok(found) => prop_assert!(found.json()["flows"][0]["packets_received"].as_u64() <= Some(30)),
            Err(error) => mentions(error, "/in:"),
        }
    }
}
