//! A sender behind a QUIC connection that it opens.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use quinn_proto::{ClientConfig, Connection, ConnectionError, Dir, Event, StreamEvent, StreamId};
use rtpbed_common::endpoint::{Datagram, Ecn, Endpoint};
use rtpbed_common::record::tables::Transport;
use rtpbed_common::record::{Journal, Status};
use rtpbed_common::wire::rtp::RtpPacket;
use rtpbed_common::wire::{Packet, RtpTime, Ssrc};
use rtpbed_common::{DataSize, Millis, Seed, Timestamp, earliest};
use rtpbed_sender::Sender;

use super::congestion::Watch;
use super::framing::{self, Inbox};
use super::{ALPN, Config, Mode, code, endpoint_config, transport_config};
use crate::crypto::Trust;
use crate::{Application, Host, Peer};

/// The time between rows of `transport.csv`.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);
/// The minimum time from the last packet to the close, so that the close does not overtake it.
const LINGER: Duration = Duration::from_millis(100);
const CANCELLED_CSV: &str = "cancelled_frames.csv";

/// The receiver to connect to.
pub struct Target {
    /// Where it listens.
    pub address: SocketAddr,
    /// The name that its certificate is checked for, if an authority vouches for that.
    pub name: String,
    /// Which certificate it must have.
    pub trust: Trust,
    /// When to begin the handshake, and when to give it up.
    pub handshake: Range<Timestamp>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Waiting,
    Connecting,
    Open,
    /// The sender has finished, and the connection closes at this time or once no frame is under way.
    Lingering(Timestamp),
    Closed,
}

/// What the connection's events change.
struct State {
    phase: Phase,
    inbox: Inbox,
    /// The frames that the receiver has not acknowledged whole, each with the time of its reset.
    frames: BTreeMap<StreamId, (RtpTime, Timestamp)>,
    /// The stream of each frame that is being sent, by its RTP stream.
    current: BTreeMap<Ssrc, StreamId>,
    failure: Option<String>,
}

impl State {
    fn fail(&mut self, cause: String) {
        if !matches!(self.phase, Phase::Lingering(_) | Phase::Closed) {
            self.failure = Some(cause);
        }
        self.phase = Phase::Closed;
    }

    fn cancel(&mut self, connection: &mut Connection, id: StreamId) {
        // It fails only if the stream has ended.
        let _ = connection
            .send_stream(id)
            .reset(code::FRAME_CANCELLED.into());
        self.frames.remove(&id);
        self.current.retain(|_, current| *current != id);
    }

    /// Puts a packet on its frame's stream, and tells whether QUIC took it.
    fn write(
        &mut self,
        connection: &mut Connection,
        config: &Config,
        now: Timestamp,
        header: &RtpPacket,
        bytes: &[u8],
    ) -> bool {
        let begun = self.current.remove(&header.ssrc);
        let Some(id) = begun.or_else(|| connection.streams().open(Dir::Uni)) else {
            return false;
        };
        let flow_id = begun.is_none().then_some(config.flow_id);
        if !framing::write(connection, id, framing::stream_part(flow_id, bytes)) {
            self.cancel(connection, id);
            return false;
        }
        self.frames
            .insert(id, (header.timestamp, now + config.deadline));
        match header.marker {
            true => _ = connection.send_stream(id).finish(),
            false => _ = self.current.insert(header.ssrc, id),
        }
        true
    }
}

impl Application for State {
    fn on_event(&mut self, now: Timestamp, peer: &mut Peer, event: Event) {
        match event {
            Event::Connected if self.phase == Phase::Connecting => self.phase = Phase::Open,
            Event::ConnectionLost { reason } => self.fail(match reason {
                ConnectionError::ApplicationClosed(close) if close.error_code.into_inner() == 0 => {
                    "the receiver closed the QUIC connection".into()
                }
                reason => {
                    let reason = reason.to_string().replace("unexpected error: ", "");
                    format!(
                        "the QUIC connection failed: {}",
                        reason.replace(char::is_control, " ")
                    )
                }
            }),
            Event::Stream(StreamEvent::Finished { id }) => _ = self.frames.remove(&id),
            Event::Stream(StreamEvent::Stopped { id, .. }) => self.cancel(&mut peer.connection, id),
            event => {
                self.inbox.on_event(now, peer, event);
                if peer.connection.is_closed() && self.phase == Phase::Open {
                    self.fail("the QUIC connection ended".into());
                }
            }
        }
    }
}

/// Carries a sender's RTP and RTCP over QUIC.
pub struct Client {
    sender: Sender,
    config: Config,
    host: Host,
    tls: ClientConfig,
    address: SocketAddr,
    name: String,
    handshake: Range<Timestamp>,
    connection: usize,
    watch: Arc<Watch>,
    state: State,
    next_sample: Timestamp,
    /// Packets that are in the log, but that QUIC had no room for.
    refused: u64,
    finished: bool,
}

impl Client {
    /// Puts `sender` behind a connection to `target`.
    pub fn new(
        mut sender: Sender,
        config: Config,
        target: Target,
        seed: Seed,
    ) -> crate::Result<Self> {
        let (watch, start) = (Watch::new(config.congestion), target.handshake.start);
        let mut transport = transport_config(config.mtu);
        transport.congestion_controller_factory(watch.clone());
        let mut tls = target.trust.client(ALPN)?;
        tls.transport_config(Arc::new(transport));
        if config.mode == Mode::Stream {
            sender.expect_late_packets(config.deadline);
        }
        sender.set_blocked(start, true);
        Ok(Self {
            host: Host::with_config(
                endpoint_config()?,
                None,
                Ecn::NotEct,
                start,
                seed.derive("client"),
            ),
            tls,
            address: target.address,
            name: target.name,
            handshake: target.handshake,
            connection: 0,
            watch,
            state: State {
                phase: if sender.is_finished() {
                    Phase::Closed
                } else {
                    Phase::Waiting
                },
                inbox: Inbox::default(),
                frames: BTreeMap::new(),
                current: BTreeMap::new(),
                failure: None,
            },
            next_sample: start,
            refused: 0,
            finished: false,
            sender,
            config,
        })
    }

    /// Opens and closes the connection, and resets late frames, as each falls due.
    fn keep_time(&mut self, now: Timestamp) {
        let state = &mut self.state;
        if state.phase == Phase::Waiting && self.handshake.start <= now {
            state.phase = Phase::Connecting;
            match self
                .host
                .connect_by_name(now, self.tls.clone(), self.address, &self.name)
            {
                Ok(id) => self.connection = id,
                Err(error) => state.fail(format!("cannot open a QUIC connection: {error}")),
            }
        }
        let Some(peer) = self.host.peer(self.connection) else {
            return;
        };
        while let Some((&id, &(timestamp, deadline))) = state.frames.first_key_value()
            && deadline <= now
        {
            state.cancel(&mut peer.connection, id);
            let row = [("rtp_timestamp", f64::from(timestamp.0))];
            self.sender
                .journal()
                .columns(CANCELLED_CSV, now, row.into_iter());
        }
        match state.phase {
            Phase::Connecting if self.handshake.end <= now => state.fail(format!(
                "no QUIC receiver answered: is `rtpbed recv` listening on {}, with UDP let through?",
                self.address
            )),
            Phase::Open if self.config.mode == Mode::Datagram && peer.connection.datagrams().max_size().is_none() => {
                peer.close_with(now, code::EXPECTATION_UNMET);
                state.fail("the receiver takes no QUIC datagrams; try quic.mode=stream".into());
            }
            Phase::Lingering(until) if until <= now && state.frames.is_empty() => state.phase = Phase::Closed,
            _ => {}
        }
        if state.phase == Phase::Closed && !peer.connection.is_closed() {
            peer.close(now);
        }
        if self.next_sample <= now && state.phase == Phase::Open {
            self.next_sample = now + SAMPLE_INTERVAL;
            let stats = peer.connection.stats();
            self.sender.journal().row(&Transport {
                time: now,
                connections: 1,
                sent_bytes: DataSize::from_bytes(stats.udp_tx.bytes),
                sent_packets: stats.udp_tx.datagrams,
                retransmitted_packets: stats.path.lost_packets,
                rtt_ms: Some(stats.path.rtt.millis()),
                cwnd_bytes: DataSize::from_bytes(stats.path.cwnd),
            });
        }
    }

    /// Hands one of the sender's datagrams to QUIC.
    fn carry(&mut self, now: Timestamp, Datagram { payload, .. }: Datagram) {
        let Some(Peer { connection, .. }) = self.host.peer(self.connection) else {
            return;
        };
        let parsed = (self.config.mode == Mode::Stream).then(|| Packet::parse(payload.clone()));
        let taken = match parsed {
            Some(Ok(Packet::Rtp(header))) if self.sender.is_video(header.ssrc) => {
                self.state
                    .write(connection, &self.config, now, &header, &payload)
            }
            _ => framing::send_alone(connection, self.config.flow_id, &payload),
        };
        self.refused += u64::from(!taken);
    }
}

impl Endpoint for Client {
    fn handle_datagram(&mut self, now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        self.host.handle_datagram(now, datagram);
        self.host.dispatch(now, &mut self.state);
        // RTCP names its streams, so it is read under any flow identifier (section 5.4).
        for (_, _, packet) in self.state.inbox.packets.drain(..) {
            if self.state.phase == Phase::Open {
                let datagram = Datagram::plain(self.address, packet);
                self.sender.handle_datagram(now, arrival, datagram);
            }
        }
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        self.keep_time(now);
        loop {
            self.watch.take();
            if let Some(datagram) = self.host.poll_transmit(now, &mut self.state) {
                // The marks go to the media's controller, so they stay on even where quinn would give them up.
                let ecn = self.config.ecn;
                return Some(Datagram { ecn, ..datagram });
            }
            if self.state.phase != Phase::Open {
                self.finished = self.state.phase == Phase::Closed;
                return None;
            }
            self.sender.set_blocked(now, self.watch.take());
            let datagram = self.sender.poll_transmit(now);
            if self.sender.is_finished() {
                self.state.phase = Phase::Lingering(now + LINGER);
            }
            self.carry(now, datagram?);
        }
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        let frame = self
            .state
            .frames
            .first_key_value()
            .map(|(_, frame)| frame.1);
        let own = match self.state.phase {
            Phase::Waiting => Some(self.handshake.start),
            Phase::Connecting => Some(self.handshake.end),
            Phase::Open => earliest([self.sender.next_deadline(), Some(self.next_sample), frame]),
            Phase::Lingering(until) => frame.or(Some(until)),
            Phase::Closed => None,
        };
        earliest([own, self.host.next_deadline()])
    }

    fn close(&mut self, now: Timestamp) {
        self.sender.close(now);
        if matches!(self.state.phase, Phase::Waiting | Phase::Connecting) {
            self.state.phase = Phase::Closed;
        }
    }

    fn is_finished(&self) -> bool {
        self.finished
    }

    fn journal(&mut self) -> &mut Journal {
        self.sender.journal()
    }

    fn report(&self, status: &mut Status) {
        self.sender.report(status);
        status.overhead_bytes = status
            .overhead_bytes
            .map(|size| size + self.config.overhead());
        status.transport_drops = self.refused;
        status.failure = status.failure.take().or(self.state.failure.clone());
    }
}
