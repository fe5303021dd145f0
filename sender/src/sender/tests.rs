use rtpbed_common::record::tables::SentFrame;
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::{Packet, Sequence, Ssrc, h264, rtcp};
use rtpbed_common::{Seed, Timeline};

use super::*;
use crate::control::{Controllers, Decision, Feedback};

pub(super) const START: Timestamp = Timestamp::from_secs(1_000_000);
pub(super) const THEM: Ssrc = Ssrc(9);

/// A sender in virtual time, with all that it has sent.
pub(super) struct Bench {
    pub(super) sender: Sender,
    pub(super) now: Timestamp,
    pub(super) media: Vec<(Timestamp, RtpPacket)>,
    pub(super) control: Vec<Vec<Message>>,
}

impl Bench {
    pub(super) fn new(seconds: u64, keys: &str) -> Self {
        let config = crate::read_toml(keys, |s| {
            SenderConfig::read(s, &Controllers::default(), BreakerAction::Stop)
        })
        .unwrap();
        let (peer, timeline) = (
            "127.0.0.1:5004".parse().unwrap(),
            Timeline::whole(Duration::from_secs(seconds)),
        );
        let sender = config
            .prepare(true)
            .unwrap()
            .start(peer, START, timeline, Seed(1));
        Self {
            sender,
            now: START,
            media: Vec::new(),
            control: Vec::new(),
        }
    }

    pub(super) fn run(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        while let Some(due) = self.sender.next_deadline().filter(|due| *due < end) {
            self.now = self.now.max(due);
            while let Some(datagram) = self.sender.poll_transmit(self.now) {
                match Packet::parse(datagram.payload).unwrap() {
                    Packet::Rtp(packet) => self.media.push((self.now, packet)),
                    Packet::Rtcp(messages) => self.control.push(messages),
                }
            }
        }
        self.now = end;
    }

    pub(super) fn frames(&mut self) -> Vec<SentFrame> {
        self.sender.journal().rows()
    }

    /// Whether the frame after `message` from `from` is a key frame.
    pub(super) fn answers(&mut self, from: &str, message: Message) -> bool {
        let before = self.frames().len();
        let datagram = Datagram::plain(from.parse().unwrap(), rtcp::to_bytes(&[message]));
        self.sender.handle_datagram(self.now, self.now, datagram);
        self.run(150);
        self.frames()[before].key
    }
}

#[test]
fn packets_fit_the_mtu_and_frames_end_with_a_marker() {
    let mut bench = Bench::new(
        10,
        "controller = 'fixed'\nsource = 'cbr'\nrate = '2.4mbit'\nmtu = 500",
    );
    bench.run(11_000);
    let frames = bench.frames().len();
    let packets: Vec<_> = bench.media.iter().map(|(_, packet)| packet).collect();
    assert!(packets.iter().all(|packet| packet.to_bytes().len() <= 500));
    for pair in packets.windows(2) {
        assert_eq!(pair[1].sequence.0, pair[0].sequence.0.wrapping_add(1));
        let ticks = pair[1].timestamp.ticks_since(pair[0].timestamp);
        assert_eq!(ticks, if pair[0].marker { 3_000 } else { 0 });
        assert_eq!(h264::inspect(&pair[1].payload).starts_frame, pair[0].marker);
    }
    let octets: usize = packets.iter().map(|packet| packet.payload.len()).sum();
    assert_eq!(octets, 10_000 * frames);
    let [
        Message::SenderReport(report),
        Message::Cname(..),
        Message::Bye(_),
    ] = bench.control.last().unwrap()[..]
    else {
        panic!("the last packet is not a BYE");
    };
    assert_eq!(
        (report.packets as usize, report.octets as usize),
        (packets.len(), octets)
    );
    assert!(bench.sender.is_finished());
}

#[test]
fn each_new_request_makes_the_very_next_frame_a_key_frame() {
    let mut bench = Bench::new(10, "controller = 'fixed'\ntau_v = '5s'");
    bench.run(500);
    let (us, peer) = (bench.sender.streams[0].session.ssrc, "127.0.0.1:5004");
    assert!(bench.answers(peer, Message::Fir(THEM, us, 255)));
    assert!(!bench.answers(peer, Message::Fir(THEM, us, 255)));
    assert!(bench.answers(peer, Message::Fir(THEM, us, 0)));
    assert!(!bench.answers(peer, Message::Fir(THEM, us, 255)));
    assert!(bench.answers(peer, Message::Pli(THEM, us)));
    assert!(!bench.answers(peer, Message::Pli(THEM, THEM)));
    assert!(!bench.answers("127.0.0.1:5006", Message::Pli(THEM, us)));
    assert_eq!(bench.frames().iter().filter(|frame| frame.key).count(), 4);
}

#[test]
fn a_full_queue_skips_frames_and_leaves_no_gap_in_the_numbers() {
    // NADA with no feedback stays at 150 kbit/s, at which the first frame takes 8 s.
    let mut bench = Bench::new(10, "k_b = '150KB'\nsend_queue = '1s'");
    bench.run(11_000);
    let skipped: Vec<_> = bench
        .frames()
        .into_iter()
        .filter(|frame| frame.packets == 0)
        .collect();
    let last_skip = skipped.last().unwrap().time.seconds_since(START);
    assert!((6.8..7.1).contains(&last_skip), "{last_skip}");
    let numbers =
        |pair: &[(Timestamp, RtpPacket)]| pair[1].1.sequence.0.wrapping_sub(pair[0].1.sequence.0);
    assert!(bench.media.windows(2).map(numbers).all(|step| step == 1));
    let events: Vec<Event> = bench.sender.journal().rows();
    assert_eq!(
        events.iter().map(|event| &event.event).collect::<Vec<_>>(),
        ["no_feedback"]
    );
}

#[test]
fn a_stream_that_nobody_answers_stops_after_15_s() {
    let mut bench = Bench::new(60, "controller = 'fixed'");
    bench.run(60_000);
    let last = bench.media.last().unwrap().0.seconds_since(START);
    assert!((15.0..15.2).contains(&last), "{last}");
    assert!(bench.sender.failure.unwrap().contains("RTCP timeout"));
    assert!(matches!(bench.control.last().unwrap()[2], Message::Bye(_)));
}

#[test]
fn a_nack_is_answered_once_within_the_mtu() {
    let mut bench = Bench::new(
        10,
        "controller = 'fixed'\nnack = true\nfeedback = 'twcc'\nk_b = '11780B'",
    );
    bench.run(200);
    let (us, lost) = (
        bench.sender.streams[0].session.ssrc,
        bench.media[2].1.clone(),
    );
    let never_sent = Sequence(lost.sequence.0.wrapping_add(5_000));
    bench.answers(
        "127.0.0.1:5004",
        Message::Nack(THEM, us, vec![lost.sequence, lost.sequence, never_sent]),
    );
    let repairs: Vec<_> = bench
        .media
        .iter()
        .map(|(_, packet)| packet)
        .filter(|packet| packet.ssrc != us)
        .collect();
    assert_eq!((repairs.len(), repairs[0].to_bytes().len()), (1, 1_200));
    assert_eq!(repairs[0].to_original(us).unwrap().payload, lost.payload);
    let numbers: Vec<u16> = bench
        .media
        .iter()
        .map(|(_, packet)| packet.transport.unwrap().sequence.0)
        .collect();
    assert!(
        numbers
            .windows(2)
            .all(|pair| pair[1] == pair[0].wrapping_add(1))
    );
}

#[test]
fn a_controller_that_leaves_its_timeout_due_ends_the_stream() {
    struct Stuck(Decision);
    impl Controller for Stuck {
        fn on_feedback(&mut self, _: &Feedback, _: &Context) {}

        fn decision(&self) -> Decision {
            self.0
        }

        fn next_timeout(&self) -> Option<Timestamp> {
            Some(START + Duration::from_secs(1))
        }
    }
    let mut bench = Bench::new(10, "");
    let decision = bench.sender.control.decision();
    bench.sender.control = ControllerHandle::new(crate::control::Instance::new(Stuck(decision)));
    bench.run(2_000);
    assert!(bench.sender.is_finished());
    assert!(bench.sender.failure.unwrap().contains("its timeout"));
}

#[test]
fn frames_that_no_memory_holds_are_refused() {
    let read = |fps: f64| {
        let keys = format!("controller = 'fixed'\nrate = '20000mbit'\nfps = {fps}");
        crate::read_toml(&keys, |s| {
            SenderConfig::read(s, &Controllers::default(), BreakerAction::Stop)
        })
    };
    assert!(read(30.0).is_ok());
    assert!(read(0.1).unwrap_err().to_string().contains("over 100 MB"));
}
