//! Senders that are not ours.

use bytes::Bytes;
use rtpbed_common::record::tables::ReceivedFrame;
use rtpbed_common::settings::{Settings, Tree};
use rtpbed_common::wire::ccfb::Counting;
use rtpbed_common::wire::rtcp::{ReportBlock, SenderReport};
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::sdp::Session;
use rtpbed_common::wire::{RtpTime, Sequence, h264};

use super::*;

const START: Timestamp = Timestamp::from_secs(1_000_000);
const STREAM: Ssrc = Ssrc(7);
const PORT: u16 = 5_000;

/// A receiver in virtual time, which gets a datagram every 20 ms.
struct Bench {
    receiver: Receiver,
    now: Timestamp,
    /// Each message that it sent, with the port that it went to.
    sent: Vec<(u16, Message)>,
}

impl Bench {
    fn new() -> Self {
        Self {
            receiver: Receiver::new(ReceiverParams::default(), Seed(1)),
            now: START,
            sent: Vec::new(),
        }
    }

    fn signalled(keys: &str, sdp: Option<&str>) -> Self {
        let tree = Tree::parse(keys, "test.toml".as_ref()).unwrap();
        let sdp = sdp.map(|text| Session::parse(text, "test.sdp".as_ref()).unwrap());
        let read = Settings::read(&tree, |settings| Signalling::read(settings, sdp.as_ref()));
        let mut bench = Self::new();
        bench.receiver.set_signalling(read.unwrap().0);
        bench
    }

    fn deliver(&mut self, port: u16, payload: Bytes) {
        let datagram = Datagram::plain(SocketAddr::from(([127, 0, 0, 1], port)), payload);
        self.receiver.handle_datagram(self.now, self.now, datagram);
        self.wait(20);
    }

    fn send(&mut self, packet: &RtpPacket) {
        self.deliver(PORT, packet.to_bytes());
    }

    fn wait(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        while let Some(due) = self.receiver.next_deadline().filter(|due| *due < end) {
            self.now = self.now.max(due);
            while let Some(Datagram { peer, payload, .. }) = self.receiver.poll_transmit(self.now) {
                let Ok(Packet::Rtcp(messages)) = Packet::parse(payload) else {
                    panic!("the receiver sent something other than RTCP");
                };
                self.sent
                    .extend(messages.into_iter().map(|message| (peer.port(), message)));
            }
        }
        self.now = end;
    }

    fn count(&self, name: &str) -> usize {
        self.sent
            .iter()
            .filter(|(_, message)| message.name() == name)
            .count()
    }

    fn last_block(&self) -> ReportBlock {
        let block = |(_, message): &(u16, Message)| match message {
            Message::ReceiverReport(_, blocks) => blocks.first().copied(),
            _ => None,
        };
        self.sent.iter().rev().find_map(block).unwrap()
    }

    /// Each number that feedback covered, and whether it had arrived.
    fn reported(&self) -> Vec<(u16, bool)> {
        let mut reported = Vec::new();
        for (_, message) in &self.sent {
            match message {
                Message::Twcc(report) => reported
                    .extend((report.begin.0..).zip(report.metrics.iter().map(Option::is_some))),
                Message::Ccfb(report) => {
                    for block in &report.blocks {
                        reported.extend(
                            (block.begin.0..).zip(block.metrics.iter().map(Option::is_some)),
                        );
                    }
                }
                _ => {}
            }
        }
        reported
    }

    fn frames(&mut self) -> Vec<ReceivedFrame> {
        self.receiver.close(self.now);
        self.receiver.journal().rows()
    }

    fn problems(&self) -> String {
        let mut status = Status::default();
        self.receiver.report(&mut status);
        status.problems.concat()
    }
}

/// The packet `number` of a stream whose timestamps are `ticks` apart.
fn packet(payload_type: u8, number: u16, ticks: u32, payload: &[u8]) -> RtpPacket {
    RtpPacket {
        payload_type,
        marker: true,
        sequence: Sequence(number),
        timestamp: RtpTime(u32::from(number) * ticks),
        ssrc: STREAM,
        payload: Bytes::copy_from_slice(payload),
        ..RtpPacket::default()
    }
}

/// A frame of H.264 in one packet. A key frame has its parameter set with it.
fn h264_frame(payload_type: u8, number: u16, key: bool) -> RtpPacket {
    let parameters: &[u8] = if key {
        &[24, 0, 4, 0x67, 66, 0xe0, 31, 0, 100]
    } else {
        &[]
    };
    let payload = [parameters, &h264::filler_payloads(100, key, 100)[0]].concat();
    packet(payload_type, number, 1_800, &payload)
}

fn sender_report(packets: u64) -> Bytes {
    let report = SenderReport::new(STREAM, START, RtpTime(0), packets, 0);
    rtcp::to_bytes(&[
        Message::SenderReport(report),
        Message::Cname(STREAM, "me@x".into()),
    ])
}

#[test]
fn nothing_is_claimed_of_an_unknown_codec() {
    // VP8's descriptors, and Opus's first bytes that read as a slice, a STAP-A and an FU-A.
    for (payload_type, first) in [
        (96, 0x90),
        (96, 0x10),
        (96, 0x41),
        (96, 0x78),
        (96, 0x7c),
        (98, 0x7c),
    ] {
        let (mut bench, mut rng) = (Bench::new(), Seed(2).rng("payload"));
        for number in 0..500 {
            let mut payload: [u8; 80] = rng.random();
            payload[0] = first;
            bench.send(&packet(payload_type, number, 960, &payload));
        }
        assert_eq!(bench.count("fir") + bench.count("pli"), 0, "{first:x}");
        assert_eq!(
            (bench.reported().len() > 490, bench.frames().len()),
            (true, 0)
        );
    }
}

#[test]
fn h264_and_mpeg4_are_known_under_any_type_and_get_their_pli() {
    let mpeg4 = |number, key| {
        let start = [0, 0, 1, 0xb6, if key { 0x10 } else { 0x50 }];
        packet(96, number, 1_800, &[&start[..], &[9; 90]].concat())
    };
    let codecs: [&dyn Fn(u16, bool) -> RtpPacket; 2] =
        [&|number, key| h264_frame(102, number, key), &mpeg4];
    for frame in codecs {
        let mut bench = Bench::new();
        for number in (0..30).filter(|number| *number != 20) {
            bench.send(&frame(number, number == 0));
        }
        assert_eq!((bench.count("pli"), bench.count("fir")), (1, 0));
        assert_eq!(
            bench
                .frames()
                .iter()
                .filter(|frame| frame.decodable)
                .count(),
            20
        );
    }
}

#[test]
fn jitter_is_in_the_streams_own_clock_rate() {
    let sdp = "m=audio 5004 RTP/AVP 111\na=rtpmap:111 x/50000";
    for (mut bench, payload_type, ticks) in [
        (Bench::new(), 0, 160),
        (Bench::new(), 111, 960),
        (Bench::signalled("rtpmap = '111:x/50000'", None), 111, 1_000),
        (Bench::signalled("", Some(sdp)), 111, 1_000),
    ] {
        for number in 0..400 {
            // Every other packet is a tenth of the spacing off.
            let mut packet = packet(payload_type, number, ticks, &[0xff; 80]);
            packet.timestamp.0 += u32::from(number % 2) * ticks / 10;
            bench.send(&packet);
        }
        let jitter = bench.last_block().jitter;
        assert!(jitter.abs_diff(ticks / 10) <= 1, "{ticks}: {jitter}");
    }
}

#[test]
fn transport_wide_numbers_are_found_under_any_id_and_behind_a_mid() {
    for (mid_id, twcc_id, is_two_byte) in
        [(1, 3, false), (5, 3, false), (1, 5, false), (4, 200, true)]
    {
        let mut bench = Bench::new();
        for number in 0..60u16 {
            // A second stream of the bundle joins with one packet, and goes on much later.
            let stream = u8::from(number == 20 || number > 50);
            let mut packet = packet(111, 1_000 + number, 960, &[0xff; 80]);
            packet.ssrc.0 -= u32::from(stream);
            let ([high, low], mid) = (number.to_be_bytes(), b'0' + stream);
            let extension = match is_two_byte {
                true => [0x10, 0, 0, 2, mid_id, 2, b'1', mid, twcc_id, 2, high, low],
                false => [
                    0xbe,
                    0xde,
                    0,
                    2,
                    mid_id << 4 | 1,
                    b'1',
                    mid,
                    twcc_id << 4 | 1,
                    high,
                    low,
                    0,
                    0,
                ],
            };
            let plain = packet.to_bytes();
            bench.deliver(
                PORT,
                [&[0x90], &plain[1..12], &extension, &plain[12..]]
                    .concat()
                    .into(),
            );
        }
        bench.wait(200);
        assert_eq!(bench.count("ccfb"), 0);
        assert_eq!(
            bench.reported(),
            Vec::from_iter((0..60).map(|number| (number, true)))
        );
    }
}

#[test]
fn a_restart_of_the_sequence_numbers_is_no_loss() {
    for restart in [30_000, 10_000, 19_000, 60_000] {
        let mut bench = Bench::new();
        for first in [20_000, restart] {
            (first..first + 150)
                .for_each(|number| bench.send(&h264_frame(96, number, number == first)));
        }
        bench.wait(2_000);
        let (reported, block) = (bench.reported(), bench.last_block());
        assert!(reported.iter().all(|(_, arrived)| *arrived), "{restart}");
        assert_eq!(reported.last(), Some(&(restart + 149, true)));
        assert_eq!(
            (block.total_lost, block.highest_sequence),
            (0, u32::from(restart) + 149)
        );
        assert_eq!(
            bench
                .frames()
                .iter()
                .filter(|frame| frame.decodable)
                .count(),
            300
        );
    }
}

#[test]
fn a_stray_number_is_no_restart_and_a_long_outage_is_loss() {
    let mut bench = Bench::new();
    bench.receiver.set_timeout(Duration::from_secs(100));
    for number in (0..50).chain([40_000]).chain(50..100) {
        bench.send(&packet(0, number, 160, &[0; 160]));
    }
    bench.wait(80_000);
    (4_100..4_200).for_each(|number| bench.send(&packet(0, number, 160, &[0; 160])));
    assert_eq!(bench.last_block().total_lost, 4_000);
}

#[test]
fn padding_is_reported_on_but_is_no_frame() {
    let mut bench = Bench::new();
    for number in 0..30 {
        let frame = h264_frame(96, number, number == 0);
        if number % 3 == 2 {
            let padded = [&[0xa0], &frame.to_bytes()[1..12], &[0, 0, 0, 4]].concat();
            bench.deliver(PORT, padded.into());
        } else {
            bench.send(&frame);
        }
    }
    bench.wait(200);
    assert_eq!((bench.reported().len(), bench.count("pli")), (30, 0));
    assert_eq!(
        Vec::from_iter(bench.frames().iter().map(|frame| frame.decodable)),
        [true; 20]
    );
}

#[test]
fn rtcp_from_a_second_port_is_the_same_senders() {
    for (route, rtcp_first, answered_at) in [
        (RtcpRoute::Multiplexed, true, 6_000),
        (RtcpRoute::NextPort, false, 6_000),
        (RtcpRoute::Port(7_000), false, 7_000),
    ] {
        let mut bench = Bench::new();
        bench.receiver.set_rtcp_route(route);
        if rtcp_first {
            bench.deliver(6_000, sender_report(0));
        }
        for number in 0..200 {
            bench.send(&h264_frame(96, number, number == 0));
            if number == 50 {
                bench.deliver(6_000, sender_report(50));
            }
        }
        assert_eq!(
            (bench.receiver.comers, bench.sent.last().unwrap().0),
            (1, answered_at)
        );
        assert!(bench.last_block().last_report.is_some());
        assert_eq!(bench.sent[0].0 == PORT + 1, route == RtcpRoute::NextPort);
    }
}

#[test]
fn retransmissions_that_sdp_describes_repair_their_stream() {
    let sdp = "m=video 9 RTP/AVPF 102 121\na=rtpmap:102 H264/90000\na=rtpmap:121 rtx/90000\n\
        a=fmtp:121 apt=102\na=ssrc-group:FID 7 8";
    let mut bench = Bench::signalled("", Some(sdp));
    // A browser probes on the retransmission stream before it has any media.
    for number in 0..3 {
        bench.send(&RtpPacket {
            ssrc: Ssrc(8),
            ..packet(121, number, 0, &[])
        });
    }
    for number in (0..20).filter(|number| *number != 15) {
        bench.send(&h264_frame(102, number, number == 0));
    }
    bench.send(&RtpPacket {
        payload_type: 121,
        ..h264_frame(102, 15, false).to_repair(Ssrc(8))
    });
    assert_eq!(bench.count("nack"), 1);
    assert_eq!(
        bench
            .frames()
            .iter()
            .filter(|frame| frame.decodable)
            .count(),
        20
    );
}

#[test]
fn ericssons_sender_is_a_problem_unless_num_reports_is_its_own() {
    for (ssrc, num_reports, is_problem) in [
        (100, None, true),
        (100, Some(Counting::LessOne), false),
        (101, None, false),
    ] {
        let mut bench = Bench::new();
        bench.receiver.defaults.num_reports = num_reports;
        for number in 0..100 {
            bench.send(&RtpPacket {
                ssrc: Ssrc(ssrc),
                ..packet(98, number, 1_800, &[0; 200])
            });
        }
        bench.wait(200);
        assert_eq!(bench.problems().contains("num_reports=n-1"), is_problem);
        let report = SenderReport::new(Ssrc(ssrc), START, RtpTime(0), 100, 0);
        bench.deliver(PORT, rtcp::to_bytes(&[Message::SenderReport(report)]));
        assert_eq!(bench.problems(), "");
    }
}

/// The packet `number` of the stream `ssrc`, with a transport-wide number under the id 3.
fn numbered(ssrc: u32, number: u16, transport_wide: u16) -> Bytes {
    let plain = RtpPacket {
        ssrc: Ssrc(ssrc),
        ..packet(111, number, 960, &[0xff; 80])
    }
    .to_bytes();
    let [high, low] = transport_wide.to_be_bytes();
    [
        &[0x90],
        &plain[1..12],
        &[0xbe, 0xde, 0, 1, 0x31, high, low, 0],
        &plain[12..],
    ]
    .concat()
    .into()
}

#[test]
fn a_stream_that_begins_with_the_bundle_is_not_reported_lost() {
    let mut bench = Bench::new();
    for number in 0..20 {
        bench.deliver(
            PORT,
            numbered(if number == 1 { 8 } else { 7 }, 1_000 + number, number),
        );
    }
    bench.wait(200);
    assert_eq!(
        bench.reported(),
        Vec::from_iter((0..20).map(|number| (number, true)))
    );
}

#[test]
fn transport_wide_feedback_follows_a_sender_that_restarts_under_a_new_ssrc() {
    let mut bench = Bench::new();
    for ssrc in [7, 8] {
        bench.sent.clear();
        (0..20).for_each(|number| bench.deliver(PORT, numbered(ssrc, 1_000 + number, number)));
        bench.wait(2_000);
        assert_eq!(bench.reported().len(), 20);
        let is_of_another = |(_, message): &(u16, Message)| matches!(message, Message::Twcc(report) if report.media != Ssrc(ssrc));
        assert!(!bench.sent.iter().any(is_of_another));
    }
}
