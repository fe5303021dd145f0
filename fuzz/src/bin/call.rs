//! The packet input of a sender and a receiver: a call whose datagrams are held up, lost, repeated, damaged or made up.
//!
//! Damaging real datagrams gets past the checks of address, SSRC and sequence that stop random ones.
#![no_main]

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use arbitrary::Arbitrary;
use rtpbed_common::endpoint::{Datagram, Ecn, Endpoint};
use rtpbed_common::wire::wishes::Wishes;
use rtpbed_common::{Seed, Timeline, Timestamp, earliest};
use rtpbed_receiver::Receiver;
use rtpbed_sender::control::Controllers;
use rtpbed_sender::{BreakerAction, SenderConfig};

const PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5004);
const CONTROLLERS: [&str; 6] = ["nada", "gcc", "scream", "tfrc", "vtfrc", "paqm"];
const MAX_STEPS: usize = 200;
/// More turns than this within one step mean that an end's deadline does not move on.
const MAX_TURNS: usize = 1_000_000;

#[derive(Debug, Arbitrary)]
struct Script {
    controller: u8,
    twcc: bool,
    nack: bool,
    /// Each step acts on what waits for the sender, or else for the receiver.
    steps: Vec<(bool, Step)>,
}

#[derive(Debug, Arbitrary)]
enum Step {
    /// Lets milliseconds pass, with all delivered at once.
    Flow(u8),
    /// The same with nothing delivered.
    Hold(u8),
    Lose,
    Repeat,
    Mark,
    Overtake,
    Damage(u8, [u8; 2]),
    Insert(Vec<u8>),
}

struct Call {
    now: Timestamp,
    /// The receiver and the sender, each with the datagrams that wait for it.
    ends: [Box<dyn Endpoint>; 2],
    waiting: [VecDeque<Datagram>; 2],
}

impl Call {
    fn advance(&mut self, millis: u8, delivering: bool) {
        let until = self.now + Duration::from_millis(millis.into());
        for _ in 0..MAX_TURNS {
            for (index, end) in self.ends.iter_mut().enumerate() {
                while let Some(datagram) = self.waiting[index].pop_front_if(|_| delivering) {
                    end.handle_datagram(self.now, self.now, datagram);
                }
                self.waiting[1 - index].extend(std::iter::from_fn(|| end.poll_transmit(self.now)));
            }
            match earliest(self.ends.iter().map(|end| end.next_deadline())) {
                Some(due) if due <= until => self.now = self.now.max(due),
                _ => return self.now = until,
            }
        }
        panic!("time stands still");
    }

    fn take(&mut self, to_sender: bool, step: Step) -> Option<()> {
        let waiting = &mut self.waiting[usize::from(to_sender)];
        match step {
            Step::Flow(millis) => self.advance(millis, true),
            Step::Hold(millis) => self.advance(millis, false),
            Step::Lose => _ = waiting.pop_back(),
            Step::Repeat => waiting.push_back(waiting.front()?.clone()),
            Step::Mark => waiting.back_mut()?.ecn = Ecn::Ce,
            Step::Overtake => waiting.make_contiguous().reverse(),
            Step::Damage(place, flips) => {
                let payload = &mut waiting.back_mut()?.payload;
                let mut bytes = payload.to_vec();
                let damaged = bytes.iter_mut().skip(place.into()).zip(flips);
                damaged.for_each(|(byte, flip)| *byte ^= flip);
                *payload = bytes.into();
            }
            Step::Insert(bytes) => waiting.push_back(Datagram::plain(PEER, bytes.into())),
        }
        Some(())
    }
}

libfuzzer_sys::fuzz_target!(|script: Script| {
    let controller = CONTROLLERS[usize::from(script.controller) % CONTROLLERS.len()];
    let (feedback, nack) = (if script.twcc { "twcc" } else { "ccfb" }, script.nack);
    let keys = format!("controller = '{controller}'\nfeedback = '{feedback}'\nnack = {nack}");
    let config = rtpbed_fuzz::read_keys(&keys, |settings| {
        SenderConfig::read(settings, &Controllers::default(), BreakerAction::Report)
    });
    let (now, timeline) = (
        Timestamp::from_secs(1_700_000_000),
        Timeline::whole(Duration::from_secs(60)),
    );
    let sender = config
        .unwrap()
        .prepare(true)
        .unwrap()
        .start(PEER, now, timeline, Seed(1));
    let mut call = Call {
        now,
        ends: [
            Box::new(Receiver::new(Wishes::default(), Seed(1))),
            Box::new(sender),
        ],
        waiting: Default::default(),
    };
    for (to_sender, step) in script.steps.into_iter().take(MAX_STEPS) {
        call.take(to_sender, step);
    }
    call.advance(u8::MAX, true);
    call.ends.iter_mut().for_each(|end| end.close(call.now));
    call.advance(u8::MAX, true);
});
