//! The packet input of each end of RTP over QUIC. Its peer shakes hands, and then sends whatever it likes.
#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use arbitrary::{Arbitrary, Unstructured};
use quinn_proto::{Dir, Event, Side, StreamId};
use rtpbed_common::endpoint::{Datagram, Ecn, Endpoint};
use rtpbed_common::wire::receiver_params::ReceiverParams;
use rtpbed_common::{Seed, Timestamp};
use rtpbed_fuzz::{PEER, START, read_keys, sender, sender_config, steps, transmits};
use rtpbed_receiver::Receiver;

use rtpbed_quic::crypto::{Identity, SERVER_NAME, Trust};
use rtpbed_quic::{Application, Host, Peer, rtp};

const ALPN: &[u8] = b"roq-14";
static IDENTITY: LazyLock<Identity> = LazyLock::new(|| Identity::generate().unwrap());

/// A stream is named by its index.
#[derive(Debug, Arbitrary)]
enum Step<'a> {
    Wait(u8),
    Datagram(&'a [u8]),
    /// An RTP packet with this flow identifier and sequence number.
    Media(u8, u8),
    Open {
        both_ways: bool,
    },
    Write(u8, &'a [u8]),
    Finish(u8),
    Reset(u8),
    Stop(u8),
    Close,
    /// A UDP datagram outside the connection.
    Bare(&'a [u8]),
}

struct Deaf;

impl Application for Deaf {
    fn on_event(&mut self, _: Timestamp, _: &mut Peer, _: Event) {}
}

struct Pair {
    ours: Box<dyn Endpoint>,
    theirs: Host,
    now: Timestamp,
}

impl Pair {
    fn with_server() -> Self {
        let receiver = Box::new(Receiver::new(ReceiverParams::default(), Seed(1)));
        let server = rtp::Server::new(receiver, &IDENTITY, START, Seed(1)).unwrap();
        let mut theirs = Host::new(None, Ecn::NotEct, START, Seed(2));
        theirs
            .connect(START, Trust::Any.client(ALPN).unwrap(), PEER)
            .unwrap();
        Self {
            ours: Box::new(server.public(true)),
            theirs,
            now: START,
        }
    }

    fn with_client(mode: &str) -> Self {
        let keys = read_keys(
            &format!("transport = 'quic'\nquic.mode = '{mode}'"),
            |settings| {
                let mut sender = sender_config(settings)?;
                Ok((rtp::Config::read(settings, &mut sender)?.unwrap(), sender))
            },
        );
        let (quic, config) = keys.unwrap();
        let target = rtp::Target {
            address: PEER,
            name: SERVER_NAME.into(),
            trust: Trust::Pinned(IDENTITY.fingerprint()),
            handshake: START..Timestamp::NEVER,
        };
        Self {
            ours: Box::new(rtp::Client::new(sender(&config), quic, target, Seed(1)).unwrap()),
            theirs: Host::new(IDENTITY.server(ALPN).ok(), Ecn::NotEct, START, Seed(2)),
            now: START,
        }
    }

    fn wait(&mut self, millis: u8) {
        self.now += Duration::from_millis(millis.into());
        let now = self.now;
        while let Some(datagram) = self.theirs.poll_transmit(now, &mut Deaf) {
            self.ours.handle_datagram(now, now, datagram);
        }
        for datagram in transmits(&mut *self.ours, now) {
            self.theirs.handle_datagram(now, datagram);
        }
        self.ours.next_deadline();
    }

    fn take(&mut self, step: Step<'_>) -> Option<()> {
        let (now, peer) = (self.now, self.theirs.peer(0)?);
        let connection = &mut peer.connection;
        let side = connection.side();
        let stream = |side: Side, index: u8| StreamId::new(side, Dir::Uni, (index % 4).into());
        match step {
            Step::Wait(millis) => self.wait(millis),
            Step::Datagram(bytes) => connection
                .datagrams()
                .send(bytes.to_vec().into(), true)
                .ok()?,
            Step::Media(flow, sequence) => {
                let packet = vec![
                    flow, 0x80, 96, 0, sequence, 0, 0, 0, 0, 0, 0, 0, 7, 0x65, 0x88,
                ];
                connection.datagrams().send(packet.into(), true).ok()?;
            }
            Step::Open { both_ways: false } => _ = connection.streams().open(Dir::Uni),
            Step::Open { both_ways: true } => {
                let id = connection.streams().open(Dir::Bi)?;
                connection.send_stream(id).finish().ok()?;
            }
            Step::Write(index, bytes) => {
                _ = connection.send_stream(stream(side, index)).write(bytes)
            }
            Step::Finish(index) => _ = connection.send_stream(stream(side, index)).finish(),
            Step::Reset(index) => {
                _ = connection
                    .send_stream(stream(side, index))
                    .reset(0u8.into())
            }
            Step::Stop(index) => {
                _ = connection
                    .recv_stream(stream(!side, index))
                    .stop(0u8.into())
            }
            Step::Close => peer.close(now),
            Step::Bare(bytes) => {
                self.ours
                    .handle_datagram(now, now, Datagram::plain(PEER, bytes.to_vec().into()))
            }
        }
        Some(())
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut bytes = Unstructured::new(data);
    let mut pair = match bytes.int_in_range(0..=3).unwrap() {
        0 => Pair::with_client("datagram"),
        1 => Pair::with_client("stream"),
        _ => Pair::with_server(),
    };
    (0..5).for_each(|_| pair.wait(1));
    assert!(!pair.theirs.peer(0).unwrap().connection.is_handshaking());
    steps(bytes).for_each(|step| _ = pair.take(step));
    pair.wait(1);
    pair.ours.close(pair.now);
    (0..4).for_each(|_| pair.wait(u8::MAX));
});
