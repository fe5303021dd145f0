//! The receiver against a bare QUIC client that writes the draft's figures byte by byte.

use std::net::SocketAddr;
use std::sync::Arc;

use quinn_proto::{Connection, ConnectionError, Dir, Event};
use rtpbed_common::endpoint::{Datagram, Endpoint};
use rtpbed_common::record::RECEIVED_LOG;
use rtpbed_common::wire::receiver_params::ReceiverParams;
use rtpbed_common::{Seed, Timestamp};
use rtpbed_receiver::Receiver;

use super::*;
use crate::crypto::{Identity, Trust};
use crate::{Application, Host, Peer};

#[derive(Default)]
struct Heard {
    datagrams: Vec<Vec<u8>>,
    end: Option<ConnectionError>,
}

impl Application for Heard {
    fn on_event(&mut self, _: Timestamp, peer: &mut Peer, event: Event) {
        let datagrams = std::iter::from_fn(|| peer.connection.datagrams().recv());
        self.datagrams.extend(datagrams.map(Vec::from));
        if let Event::ConnectionLost { reason } = event {
            self.end = Some(reason);
        }
    }
}

struct Pair {
    client: Host,
    heard: Heard,
    server: Server<'static>,
    now: Timestamp,
    /// The bytes that have gone to the server, and that have come back.
    bytes: (usize, usize),
}

impl Pair {
    fn connect(alpn: &[u8]) -> Self {
        let (now, identity) = (Timestamp::from_secs(1_000), Identity::generate().unwrap());
        let receiver = Box::new(Receiver::new(ReceiverParams::default(), Seed(1)));
        let server = Server::new(receiver, &identity, now, Seed(1)).unwrap();
        let mut tls = Trust::Pinned(identity.fingerprint()).client(alpn).unwrap();
        tls.transport_config(Arc::default());
        let mut client = Host::new(None, Ecn::NotEct, now, Seed(2));
        let address = SocketAddr::from(([127, 0, 0, 1], 5004));
        client.connect(now, tls, address).unwrap();
        let mut pair = Self {
            client,
            heard: Heard::default(),
            server: server.public(true),
            now,
            bytes: (0, 0),
        };
        pair.settle();
        pair
    }

    fn settle(&mut self) {
        for _ in 0..30 {
            self.now += Duration::from_millis(5);
            let now = self.now;
            while let Some(datagram) = self.client.poll_transmit(now, &mut self.heard) {
                self.bytes.0 += datagram.payload.len();
                self.server.handle_datagram(now, now, datagram);
            }
            while let Some(Datagram { peer, payload, .. }) = self.server.poll_transmit(now) {
                self.bytes.1 += payload.len();
                assert!(self.bytes.1 <= self.bytes.0, "{:?}", self.bytes);
                self.client
                    .handle_datagram(now, Datagram::plain(peer, payload));
            }
        }
    }

    fn connection(&mut self) -> &mut Connection {
        &mut self.client.peer(0).unwrap().connection
    }

    fn datagram(&mut self, parts: &[&[u8]]) {
        let mut datagrams = self.connection().datagrams();
        datagrams.send(parts.concat().into(), false).unwrap();
    }

    /// Sends a whole stream, `step` bytes at a time.
    fn stream(&mut self, dir: Dir, parts: &[&[u8]], step: usize) {
        let id = self.connection().streams().open(dir).unwrap();
        for piece in parts.concat().chunks(step) {
            self.connection().send_stream(id).write(piece).unwrap();
            self.settle();
        }
        if self.heard.end.is_none() {
            self.connection().send_stream(id).finish().unwrap();
            self.settle();
        }
    }

    fn error_code(&self) -> u64 {
        match &self.heard.end {
            Some(ConnectionError::ApplicationClosed(close)) => close.error_code.into_inner(),
            end => panic!("{end:?}"),
        }
    }
}

/// An RTP packet of 100 bytes.
fn rtp(sequence: u8) -> Vec<u8> {
    [
        &[0x80, 100, 0, sequence, 0, 0, 0, 0, 0, 0, 0, 7][..],
        &[0; 88],
    ]
    .concat()
}

#[test]
fn reads_datagrams_and_streams_and_answers_under_their_flow_identifier() {
    // 300 and 100 as variable-length integers (RFC 9000, section 16).
    let (flow_id, length): (&[u8], &[u8]) = (&[0x41, 0x2c], &[0x40, 100]);
    let mut pair = Pair::connect(b"roq-14");
    pair.datagram(&[flow_id, &rtp(1)]);
    pair.stream(
        Dir::Uni,
        &[flow_id, length, &rtp(2), length, &rtp(3)],
        1_000,
    );
    pair.stream(Dir::Uni, &[flow_id, length, &rtp(4)], 1);
    let log = pair.server.journal().text(RECEIVED_LOG);
    let fields = log.lines().map(|line| line.split_once('\t').unwrap().1);
    assert!(
        fields.eq((1..=4).map(|n| format!("100\t00000007\t{n}\t0\t0\t88"))),
        "{log}"
    );
    assert_eq!(pair.heard.datagrams[0][..4], [0x41, 0x2c, 0x81, 201]);
    let id = VarInt::from_u32(300);
    assert_eq!(framing::datagram(id, &rtp(1)), [flow_id, &rtp(1)].concat());
    assert_eq!(
        framing::stream_part(Some(id), &rtp(1)),
        [flow_id, length, &rtp(1)].concat()
    );
}

#[test]
fn refuses_other_protocols_and_bad_framing_with_the_drafts_codes() {
    assert!(Pair::connect(b"roq").heard.end.is_some());
    let cases: [(Dir, &[u8], u64); 3] = [
        (Dir::Bi, &[0], 4),
        (Dir::Uni, &[0, 20, 0x80], 3),
        (Dir::Uni, &[0, 0x80, 1, 0, 0], 3),
    ];
    for (dir, bytes, code) in cases {
        let mut pair = Pair::connect(ALPN);
        pair.stream(dir, &[bytes], 100);
        assert_eq!(pair.error_code(), code, "{bytes:?}");
    }
    let mut pair = Pair::connect(ALPN);
    (0..17).for_each(|flow_id| pair.datagram(&[&[flow_id], &rtp(1)]));
    pair.settle();
    assert_eq!(pair.error_code(), 6);
}
