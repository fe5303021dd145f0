use rtpbed_common::record::tables::ReceivedFrame;
use rtpbed_common::wire::receiver_params::KeyFrameRequest;
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::{RtpTime, Sequence, h264};

use super::*;

const START: Timestamp = Timestamp::from_secs(1_000_000);
const STREAM: Ssrc = Ssrc(7);

/// A receiver in virtual time, fed frames of three packets at 10 ms a packet.
struct Bench {
    receiver: Receiver,
    now: Timestamp,
    frames: u32,
    /// The port that frames come from.
    port: u16,
    /// The UDP payload that has come from each port, and that has gone to it.
    traffic: BTreeMap<u16, (usize, usize)>,
    sent: Vec<(u128, Vec<Message>)>,
}

impl Bench {
    fn new(params: ReceiverParams) -> Self {
        Self {
            receiver: Receiver::new(params, Seed(1)),
            now: START,
            frames: 0,
            port: 5_000,
            traffic: BTreeMap::new(),
            sent: Vec::new(),
        }
    }

    fn deliver(&mut self, port: u16, payload: bytes::Bytes) {
        self.traffic.entry(port).or_default().0 += payload.len();
        let datagram = Datagram::plain(SocketAddr::from(([127, 0, 0, 1], port)), payload);
        self.receiver.handle_datagram(self.now, self.now, datagram);
    }

    fn wait(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        while let Some(due) = self.receiver.next_deadline().filter(|due| *due < end) {
            self.now = self.now.max(due);
            while let Some(datagram) = self.receiver.poll_transmit(self.now) {
                let (came, gone) = self.traffic.entry(datagram.peer.port()).or_default();
                *gone += datagram.payload.len();
                assert!(gone <= came, "{gone} bytes answer {came}");
                let Ok(Packet::Rtcp(messages)) = Packet::parse(datagram.payload) else {
                    panic!("the receiver sent something other than RTCP");
                };
                self.sent.push(((self.now - START).as_millis(), messages));
            }
        }
        self.now = end;
    }

    /// Sends one frame. `order` lists the packets that arrive, and `gap` is the milliseconds after each.
    fn frame_slowly(&mut self, key: bool, order: &[usize], gap: u64) {
        let payloads = h264::filler_payloads(300, key, 100);
        for &place in order {
            let packet = RtpPacket {
                payload_type: 96,
                marker: place == 2,
                sequence: Sequence::wrap(65_500 + i64::from(self.frames) * 3 + place as i64),
                timestamp: RtpTime(self.frames * 2_700),
                ssrc: STREAM,
                payload: payloads[place].clone(),
                ..RtpPacket::default()
            };
            self.deliver(self.port, packet.to_bytes());
            self.wait(gap);
        }
        self.wait(gap * (3 - order.len().min(3) as u64));
        self.frames += 1;
    }

    fn frame(&mut self, key: bool, order: &[usize]) {
        self.frame_slowly(key, order, 10);
    }

    fn delta_frames(&mut self, count: usize) {
        (0..count).for_each(|_| self.frame(false, WHOLE));
    }

    fn requests(&self) -> Vec<String> {
        let request = |time, message: &Message| match message {
            Message::Fir(_, STREAM, number) => Some(format!("fir{number}@{time}")),
            Message::Pli(_, STREAM) => Some(format!("pli@{time}")),
            _ => None,
        };
        self.sent
            .iter()
            .flat_map(|(time, all)| all.iter().filter_map(move |m| request(time, m)))
            .collect()
    }

    /// One letter a frame: decodable, complete but not decodable, or incomplete.
    fn outcomes(&mut self) -> String {
        self.receiver.close(self.now);
        let frames: Vec<ReceivedFrame> = self.receiver.journal().rows();
        let letter = |frame: &ReceivedFrame| match (frame.decodable, frame.complete) {
            (true, _) => 'D',
            (_, true) => 'c',
            _ => 'x',
        };
        frames.iter().map(letter).collect()
    }
}

const WHOLE: &[usize] = &[0, 1, 2];

fn asking(request: KeyFrameRequest) -> ReceiverParams {
    ReceiverParams {
        keyframe_request: Some(request),
        ..ReceiverParams::default()
    }
}

#[test]
fn reordering_and_copies_cost_nothing() {
    let mut bench = Bench::new(ReceiverParams::default());
    bench.frame(true, &[1, 0, 2]);
    bench.frame(false, &[2, 0, 0, 1]);
    bench.delta_frames(2);
    assert_eq!(bench.requests(), [""; 0]);
    assert_eq!(bench.outcomes(), "DDDD");
}

#[test]
fn any_loss_breaks_the_chain_until_a_whole_key_frame() {
    for (damaged, expected) in [
        (&[1, 2][..], "DxcxcDD"),
        (&[0, 2], "DxcxcDD"),
        (&[0, 1], "DxcxcDD"),
        (&[], "DccDD"),
    ] {
        let mut bench = Bench::new(ReceiverParams::default());
        for (key, order) in [
            (true, WHOLE),
            (false, damaged),
            (false, WHOLE),
            (true, damaged),
            (false, WHOLE),
            (true, WHOLE),
            (false, WHOLE),
        ] {
            bench.frame(key, order);
        }
        assert_eq!(bench.outcomes(), expected, "{damaged:?}");
    }
}

#[test]
fn fir_is_sent_once_a_second_until_the_first_key_frame() {
    let mut bench = Bench::new(ReceiverParams::default());
    bench.delta_frames(80);
    bench.frame(true, WHOLE);
    bench.delta_frames(80);
    assert_eq!(bench.requests(), ["fir1@20", "fir1@1020", "fir2@2020"]);
}

#[test]
fn a_loss_asks_in_the_form_that_was_set() {
    let cases: [(_, &[&str]); 3] = [
        (KeyFrameRequest::Pli, &["pli@70", "pli@1070"]),
        (KeyFrameRequest::Fir, &["fir1@70", "fir1@1070"]),
        (KeyFrameRequest::None, &[]),
    ];
    for (request, expected) in cases {
        let mut bench = Bench::new(asking(request));
        bench.frame(true, WHOLE);
        (0..50).for_each(|_| bench.frame(false, &[0, 2]));
        assert_eq!(bench.requests(), expected);
    }
}

#[test]
fn nothing_is_asked_while_a_key_frame_is_on_its_way() {
    let mut bench = Bench::new(ReceiverParams::default());
    bench.frame(true, WHOLE);
    bench.frame(false, &[0, 2]);
    let slow = ReceiverParams {
        answer_time: Some(Duration::from_secs(2)),
        ..ReceiverParams::default()
    };
    bench.deliver(
        5_000,
        rtcp::to_bytes(&[Message::ReceiverParams(STREAM, slow)]),
    );
    bench.delta_frames(70);
    bench.frame_slowly(true, WHOLE, 900);
    bench.delta_frames(5);
    assert_eq!(bench.requests(), ["pli@70"]);
}

#[test]
fn a_key_frame_that_waits_behind_a_gap_is_on_its_way_until_it_is_taken() {
    let mut bench = Bench::new(ReceiverParams::default());
    bench.delta_frames(32);
    let patient = ReceiverParams {
        repair_window: Some(Duration::from_millis(300)),
        ..ReceiverParams::default()
    };
    bench.deliver(
        5_000,
        rtcp::to_bytes(&[Message::ReceiverParams(STREAM, patient)]),
    );
    // The key frame waits from 990 ms to 1,270 ms, which covers the time of the second FIR. Its copy counts once.
    bench.frame(false, &[0, 2]);
    bench.frame(true, &[0, 0, 1, 2]);
    bench.delta_frames(20);
    bench.frame(false, &[0, 2]);
    bench.delta_frames(20);
    assert_eq!(bench.requests(), ["fir1@20", "pli@1940"]);
}

#[test]
fn the_first_rtcp_is_compound_and_most_later_ones_are_reduced() {
    let mut bench = Bench::new(ReceiverParams::default());
    bench.frame(true, WHOLE);
    bench.delta_frames(99);
    let names = |messages: &[Message]| messages.iter().map(Message::name).collect::<Vec<_>>();
    assert_eq!(names(&bench.sent[0].1), ["rr", "sdes", "ccfb"]);
    let feedback = bench
        .sent
        .iter()
        .filter(|(_, messages)| names(messages).contains(&"ccfb"));
    assert!(feedback.map(|(time, _)| *time).eq((10..3_000).step_by(100)));
    assert!(
        bench
            .sent
            .iter()
            .filter(|(_, messages)| names(messages) == ["ccfb"])
            .count()
            >= 24
    );
}

#[test]
fn junk_is_counted_and_never_logged() {
    let mut bench = Bench::new(ReceiverParams::default());
    let mut rng = Seed(2).rng("junk");
    bench.frame(true, WHOLE);
    for _ in 0..100_000 {
        let junk: Vec<u8> = (0..rng.random_range(0..80)).map(|_| rng.random()).collect();
        bench.deliver(6_000, junk.into());
    }
    bench.delta_frames(9);
    let mut status = Status::default();
    bench.receiver.report(&mut status);
    assert_eq!(status.ignored_datagrams, 100_000);
    assert_eq!(
        bench.receiver.journal().text(RECEIVED_LOG).lines().count(),
        30
    );
}

fn bare(ssrc: u32, sequence: u16) -> bytes::Bytes {
    let packet = RtpPacket {
        payload_type: 96,
        ssrc: Ssrc(ssrc),
        sequence: Sequence(sequence),
        ..RtpPacket::default()
    };
    packet.to_bytes()
}

fn problems(receiver: &Receiver) -> String {
    let mut status = Status::default();
    receiver.report(&mut status);
    status.problems.concat()
}

#[test]
fn no_wish_or_gap_draws_more_bytes_than_were_sent() {
    let mut bench = Bench::new(ReceiverParams::default());
    let greedy = ReceiverParams {
        feedback_packets: Some(1),
        keyframe_request_interval: Some(Duration::from_millis(10)),
        repair_ssrc: Some(Ssrc(8)),
        ..ReceiverParams::default()
    };
    bench.receiver.keep_apart();
    for step in 0..100 {
        bench.deliver(5_000, bare(7, step * 300));
        if step == 1 {
            bench.deliver(
                5_000,
                rtcp::to_bytes(&[Message::ReceiverParams(STREAM, greedy)]),
            );
        }
        bench.wait(10);
    }
    bench.wait(30_000);
    assert!(bench.traffic[&5_000].1 > 0);
    assert!(problems(&bench.receiver).contains("were not sent"));
    let mut own = None;
    bench.receiver.each_sender(|tally, _| own = tally.problem());
    assert_eq!(own, Some(problems(&bench.receiver)));
}

#[test]
fn feedback_that_is_held_back_after_two_small_first_packets_is_no_problem() {
    let mut bench = Bench::new(ReceiverParams {
        feedback_packets: Some(1),
        ..ReceiverParams::default()
    });
    for sequence in 0..2 {
        bench.deliver(5_000, bare(7, sequence));
        bench.wait(200);
    }
    let (came, went) = bench.traffic[&5_000];
    assert!(went <= came);
    assert_eq!(problems(&bench.receiver), "");
}

#[test]
fn an_rrtr_request_is_answered_and_an_answer_is_not() {
    let mut bench = Bench::new(ReceiverParams::default());
    let request = rtcp::to_bytes(&[Message::Clock(Reading::new(STREAM, START, None))]);
    bench.deliver(5_000, request.clone());
    let answer = bench.receiver.poll_transmit(START).unwrap().payload;
    assert_eq!(answer.len(), request.len());
    bench.deliver(5_000, answer);
    assert_eq!(bench.receiver.poll_transmit(START), None);
}

#[test]
fn a_sender_is_followed_to_a_new_port_and_its_twin_is_not_taken_for_it() {
    let mut bench = Bench::new(ReceiverParams::default());
    bench.receiver.keep_apart();
    bench.frame(true, WHOLE);
    bench.delta_frames(9);
    let answered_before = bench.traffic[&5_000].1;
    bench.port = 5_001;
    bench.delta_frames(20);
    assert!(bench.traffic[&5_001].1 > answered_before);
    assert_eq!(bench.requests(), [""; 0]);
    // The same seed gives the same stream from its start.
    (bench.port, bench.frames) = (5_002, 0);
    bench.frame(true, WHOLE);
    let mut senders = Vec::new();
    bench.receiver.each_sender(|tally, journal| {
        let lines = journal.text(RECEIVED_LOG).lines().count();
        senders.push((tally.number, tally.address.port(), lines));
    });
    assert_eq!(senders, [(1, 5_001, 90), (2, 5_002, 3)]);
}

#[test]
fn senders_are_bounded_and_idle_ones_make_room() {
    let mut bench = Bench::new(ReceiverParams::default());
    bench.receiver.keep_apart();
    bench.receiver.set_timeout(Duration::from_millis(400));
    for round in 0..3 {
        for port in (round * 2_000..).take(1_100) {
            (0..3).for_each(|sequence| bench.deliver(port, bare(port.into(), sequence)));
        }
        assert_eq!(bench.receiver.remotes.len(), MAX_STREAMS);
        bench.wait(401);
        let mut gone = 0;
        bench
            .receiver
            .each_sender(|tally, _| gone += usize::from(tally.until.is_some()));
        assert_eq!((gone, bench.receiver.remotes.len()), (MAX_STREAMS, 0));
    }
    assert!(problems(&bench.receiver).contains("1024 streams were open"));
}
