//! Receivers that are not ours.

use rtpbed_common::Seed;
use rtpbed_common::record::tables::ReceiverReport;
use rtpbed_common::wire::rtcp::{self, ReportBlock};
use rtpbed_common::wire::sdp::Session;
use rtpbed_common::wire::{CompactNtp, Sequence, twcc};

use super::tests::{Bench, START, THEM};
use super::*;

const PEER: &str = "127.0.0.1:5004";

impl Bench {
    fn hear(&mut self, from: &str, payload: impl Into<bytes::Bytes>) {
        let datagram = Datagram::plain(from.parse().unwrap(), payload.into());
        self.sender.handle_datagram(self.now, self.now, datagram);
    }

    fn problems(&self) -> String {
        let mut status = Status::default();
        self.sender.report(&mut status);
        status.problems.concat()
    }

    /// Runs for ten seconds against the feedback of `scream_bw_test_rx`. That always names SSRC 100, covers 64
    /// packets with `num_reports` one less, and takes the numbers to count up from 0.
    fn run_against_ericsson(&mut self) {
        let mut highest = 0u16;
        for _ in 0..500 {
            self.run(20);
            let Some((_, last)) = self.media.last() else {
                continue;
            };
            if last.sequence.0.wrapping_sub(highest) < 0x8000 {
                highest = last.sequence.0;
            }
            let begin = highest.wrapping_sub(63);
            let mut report = vec![0x8b, 205, 0, 36, 0, 0, 0, 10, 0, 0, 0, 100];
            report.extend([begin, 63].map(u16::to_be_bytes).concat());
            for number in (0..64).map(|place| Sequence(begin.wrapping_add(place))) {
                let sent = self
                    .media
                    .iter()
                    .rev()
                    .find(|(_, packet)| packet.sequence == number);
                let metric = sent.map_or(0, |(time, _)| {
                    0x8000 | (self.now.seconds_since(*time) * 1024.0) as u16
                });
                report.extend(metric.to_be_bytes());
            }
            report.extend(CompactNtp::at(self.now).0.to_be_bytes());
            self.hear(PEER, report);
        }
    }
}

#[test]
fn ericssons_feedback_works_with_its_keys_and_is_named_without_them() {
    for (keys, remedy) in [
        ("", Some("set ssrc=100")),
        (
            "ssrc = 100\nfirst_sequence = 40000",
            Some("set first_sequence=0"),
        ),
        ("ssrc = 100\nfirst_sequence = 0", None),
    ] {
        let mut bench = Bench::new(20, keys);
        bench.run_against_ericsson();
        let (problems, target) = (bench.problems(), bench.sender.control.decision().target);
        assert!(
            remedy.map_or(problems.is_empty(), |remedy| problems.contains(remedy)),
            "{problems}"
        );
        assert_eq!(
            target > Bitrate::from_mbps(0.5),
            remedy.is_none(),
            "{target:?}"
        );
    }
}

#[test]
fn a_block_that_begins_before_the_first_packet_is_clipped() {
    let mut bench = Bench::new(
        20,
        "ssrc = 100\nfirst_sequence = 0\ncontroller = 'fixed'\nrate = '10kbit'\nfps = 2",
    );
    let totals = bench.sender.watch();
    bench.run_against_ericsson();
    let totals = *totals.lock().unwrap();
    assert!((1..64).contains(&totals.sent_packets), "{totals:?}");
    assert_eq!(
        (totals.arrived_packets, totals.lost_packets),
        (totals.sent_packets, 0)
    );
}

#[test]
fn unknown_rtcp_is_skipped_and_what_surrounds_it_is_read() {
    let unknown: [&[u8]; 6] = [
        // SDES with a MID, and with a RID before its CNAME.
        b"\x81\xca\0\x05\0\0\0\x07\x01\x04me@x\x0f\x05video\0\0\0",
        b"\x81\xca\0\x03\0\0\0\x07\x0c\x01h\x01\x02me\0",
        // SLI, LNTF, TMMBR and a packet type that is not assigned.
        b"\x82\xce\0\x03\0\0\0\x07\0\0\0\x64\0\x08\0\x41",
        b"\x8f\xce\0\x04\0\0\0\x07\0\0\0\x64LNTF\0\x01\0\x01",
        b"\x83\xcd\0\x04\0\0\0\x07\0\0\0\0\0\0\0\x64\x10\0\0\0",
        b"\x80\xdc\0\0",
    ];
    for part in unknown {
        let mut bench = Bench::new(10, "ssrc = 100\ncontroller = 'fixed'");
        bench.run(500);
        let block = ReportBlock {
            ssrc: Ssrc(100),
            ..ReportBlock::default()
        };
        let [report, pli] = [
            Message::ReceiverReport(THEM, vec![block]),
            Message::Pli(THEM, Ssrc(100)),
        ]
        .map(|message| rtcp::to_bytes(&[message]));
        bench.hear(PEER, [&report, part, &pli].concat());
        bench.run(100);
        assert_eq!(
            bench.sender.journal().rows::<ReceiverReport>().len(),
            1,
            "{part:?}"
        );
        assert_eq!(bench.frames().iter().filter(|frame| frame.key).count(), 2);
    }
}

#[test]
fn each_cause_of_unusable_feedback_is_named() {
    let block = ReportBlock {
        ssrc: Ssrc(100),
        ..ReportBlock::default()
    };
    let report = rtcp::to_bytes(&[Message::ReceiverReport(THEM, vec![block])]);
    let twcc = twcc::Report::new(THEM, Ssrc(100), 0, Sequence(0), &[Some(START)], START);
    let twcc = rtcp::to_bytes(&[Message::Twcc(twcc)]);
    for (from, payload, cause) in [
        (PEER, report.slice(..20), "malformed"),
        (PEER, twcc, "set feedback=twcc"),
        ("127.0.0.1:5005", report, "--rtcp-port"),
    ] {
        let mut bench = Bench::new(10, "ssrc = 100");
        bench.run(500);
        bench.hear(from, payload.clone());
        assert_eq!(bench.problems(), "");
        (0..2).for_each(|_| bench.hear(from, payload.clone()));
        assert!(bench.problems().contains(cause), "{cause}");
    }
}

#[test]
fn reports_without_feedback_are_a_problem_only_while_packets_arrive() {
    for step in [0, 10] {
        let mut bench = Bench::new(10, "ssrc = 100");
        for number in 0..5 {
            bench.run(500);
            let block = ReportBlock {
                ssrc: Ssrc(100),
                highest_sequence: number * step,
                ..ReportBlock::default()
            };
            bench.hear(
                PEER,
                rtcp::to_bytes(&[Message::ReceiverReport(THEM, vec![block])]),
            );
        }
        assert_eq!(
            bench.problems().contains("no per-packet feedback"),
            step > 0
        );
    }
}

#[test]
fn rtcp_on_its_own_port_begins_with_a_compound_packet_and_is_taken_from_that_host_alone() {
    let mut bench = Bench::new(10, "ssrc = 100\ncontroller = 'fixed'");
    bench.sender.set_rtcp_port(5_005);
    bench
        .sender
        .compare_clocks(START - Duration::from_millis(200));
    let first = bench.sender.poll_transmit(START).unwrap();
    assert_eq!((first.peer.port(), first.payload[1]), (5_005, 200));
    bench.run(500);
    assert!(bench.answers("127.0.0.1:40000", Message::Pli(THEM, Ssrc(100))));
    assert!(!bench.answers("127.0.0.2:5005", Message::Pli(THEM, Ssrc(100))));
}

#[test]
fn the_sdp_and_rtcp_describe_both_streams_as_they_are_sent() {
    let keys =
        "controller = 'fixed'\nnack = true\nfeedback = 'twcc'\npayload_type = 102\ntwcc_id = 20";
    let mut bench = Bench::new(2, keys);
    bench.run(200);
    let (us, lost) = (
        bench.sender.streams[0].session.ssrc,
        bench.media[2].1.clone(),
    );
    bench.answers(PEER, Message::Nack(THEM, us, vec![lost.sequence]));
    bench.run(3_000);
    let (_, repair) = bench
        .media
        .iter()
        .find(|(_, packet)| packet.ssrc != us)
        .unwrap();
    assert_eq!((lost.payload_type, repair.payload_type), (102, 103));
    assert_eq!(repair.transport.unwrap().id, 20);

    let [
        _,
        Message::SenderReport(report),
        Message::Cname(_, name),
        Message::Cname(named, same),
        _,
        Message::Bye(left),
    ] = &bench.control.last().unwrap()[..]
    else {
        panic!("{:?}", bench.control.last());
    };
    assert_eq!([report.ssrc, *named, *left], [repair.ssrc; 3]);
    assert_eq!((report.packets, same), (1, name));

    let text = bench
        .sender
        .config
        .sdp(PEER.parse().unwrap(), None, Seed(1));
    let media = &Session::parse(&text, "x.sdp".as_ref()).unwrap().media[0];
    assert_eq!(media.repairs, [(us, repair.ssrc)]);
    assert_eq!(media.extensions, [(20, twcc::EXTENSION_URI.into())]);
    assert_eq!(media.formats[0].repairs, Some(102));
    for words in [
        "RTP/AVPF 102 103",
        "a=rtcp-rsize",
        "a=rtcp-fb:102 nack\r",
        "transport-cc",
        name,
    ] {
        assert!(text.contains(words), "{words}: {text}");
    }
}
