//! The packet input of a sender and a receiver: a call whose datagrams are held up, lost, repeated, damaged or made up.
//!
//! Damaging real datagrams gets past the checks of address, SSRC and sequence that stop random ones.
#![no_main]

use std::collections::VecDeque;
use std::time::Duration;

use arbitrary::{Arbitrary, Unstructured};
use rtpbed_common::endpoint::{Datagram, Ecn, Endpoint};
use rtpbed_common::record::Status;
use rtpbed_common::wire::receiver_params::ReceiverParams;
use rtpbed_common::{Seed, Timestamp, earliest};
use rtpbed_fuzz::{PEER, START, read_keys, sender, sender_config, steps, transmits};
use rtpbed_receiver::Receiver;

const CONTROLLERS: [&str; 8] = [
    "nada", "gcc", "googcc", "scream", "tfrc", "vtfrc", "paqm", "fixed",
];
const FEEDBACK: [&str; 4] = ["", "feedback = 'twcc'", "ecn = 'classic'", "ecn = 'l4s'"];
const FEC: [&str; 4] = [
    "",
    "fec = 'adaptive'",
    "fec = '50%'\nfec_layout = 'both'",
    "fec = '20%'\nfec_layout = 'columns'",
];
/// The virtual time after which a call is ended. It takes in the receiver's timeout.
const LENGTH: Duration = Duration::from_secs(40);
/// More turns than this within one step mean that an end's deadline does not move on.
const MAX_TURNS: usize = 1_000_000;

#[derive(Debug, Arbitrary)]
struct Setup {
    controller: u8,
    feedback: u8,
    nack: bool,
    fec: u8,
    compare_clocks: bool,
    keep_apart: bool,
}

/// Each acts on what waits for one of the ends.
#[derive(Debug, Arbitrary)]
enum Step {
    /// Lets milliseconds pass, with all delivered at once.
    Flow(u8),
    /// The same with nothing delivered.
    Hold(u8),
    /// Lets up to half a minute pass, in which nothing is delivered or done.
    Sleep(u8),
    Lose,
    Repeat,
    Mark,
    Overtake,
    Damage(u8, [u8; 2]),
    Cut(u8),
    /// Makes them come from another port.
    Move(u8),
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
                self.waiting[1 - index].extend(transmits(&mut **end, self.now));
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
            Step::Sleep(eighths) => self.now += Duration::from_millis(125) * eighths.into(),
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
            Step::Cut(length) => waiting.back_mut()?.payload.truncate(length.into()),
            Step::Move(port) => waiting
                .iter_mut()
                .for_each(|each| each.peer.set_port(port.into())),
            Step::Insert(bytes) => waiting.push_back(Datagram::plain(PEER, bytes.into())),
        }
        Some(())
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut bytes = Unstructured::new(data);
    let setup: Setup = bytes.arbitrary().unwrap();
    let controller = CONTROLLERS[usize::from(setup.controller) % CONTROLLERS.len()];
    let feedback = FEEDBACK[usize::from(setup.feedback) % FEEDBACK.len()];
    let keys = format!(
        "controller = '{controller}'\n{feedback}\nnack = {}\n{}",
        setup.nack,
        FEC[usize::from(setup.fec) % FEC.len()]
    );
    let mut sender = sender(&read_keys(&keys, sender_config).unwrap());
    let mut receiver = Receiver::new(ReceiverParams::default(), Seed(1));
    if setup.compare_clocks {
        sender.compare_clocks(START);
    }
    if setup.keep_apart {
        receiver.keep_apart();
    }
    let mut call = Call {
        now: START,
        ends: [Box::new(receiver), Box::new(sender)],
        waiting: Default::default(),
    };
    for (to_sender, step) in steps(bytes) {
        if call.now < START + LENGTH {
            call.take(to_sender, step);
        }
    }
    call.advance(u8::MAX, true);
    call.ends.iter_mut().for_each(|end| end.close(call.now));
    call.advance(u8::MAX, true);
    call.ends
        .iter()
        .for_each(|end| end.report(&mut Status::default()));
});
