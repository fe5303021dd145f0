//! Transfers over QUIC, each on a connection of its own. They also stand in for TCP on links that carry only UDP.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quinn_proto::congestion::{BbrConfig, CubicConfig, NewRenoConfig};
use quinn_proto::{ClientConfig, Dir, Event, StreamEvent, StreamId, TransportConfig, VarInt};
use rtpbed_common::endpoint::{Datagram, Endpoint, udp_ip_overhead};
use rtpbed_common::record::tables::{Completion, Delivered};
use rtpbed_common::record::{FlowKind, Journal, Status};
use rtpbed_common::{DataSize, Millis, Seed, Timeline, Timestamp, earliest};

use crate::{Application, Host, Peer, crypto};
use rtpbed_common::transfer::{
    Congestion, Counts, SAMPLE_INTERVAL, Step, Totals, Transfers, Workload,
};

/// The UDP payload that fills an IPv4 packet of 1,500 bytes, as a TCP segment does.
const MTU: u16 = 1_472;
/// Flow control windows large enough that only congestion control holds a transfer back.
const WINDOW: u32 = 64 << 20;
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

fn transport(congestion: Congestion) -> crate::Result<Arc<TransportConfig>> {
    let mut config = TransportConfig::default();
    config
        .initial_mtu(MTU)
        .min_mtu(MTU)
        .mtu_discovery_config(None);
    config
        .stream_receive_window(VarInt::from_u32(WINDOW))
        .send_window(WINDOW.into());
    config.max_idle_timeout(Some(IDLE_TIMEOUT.try_into()?));
    match congestion {
        Congestion::Cubic => config.congestion_controller_factory(Arc::new(CubicConfig::default())),
        Congestion::Reno => {
            config.congestion_controller_factory(Arc::new(NewRenoConfig::default()))
        }
        Congestion::Bbr => config.congestion_controller_factory(Arc::new(BbrConfig::default())),
    };
    Ok(Arc::new(config))
}

/// The two ends of a flow whose source writes to `peer`, in a run that begins at `start`.
pub fn ends(
    config: &Transfers,
    peer: SocketAddr,
    start: Timestamp,
    timeline: Timeline,
    seed: Seed,
) -> crate::Result<(Source, Sink)> {
    let (mut server, mut client) = crypto::pair()?;
    server.transport_config(transport(config.congestion)?);
    client.transport_config(transport(config.congestion)?);
    let source = Source {
        host: Host::new(None, config.ecn, start, seed.derive("source")),
        client,
        peer,
        kind: config.kind,
        uploads: Uploads {
            workload: Workload::new(config, start, timeline, seed),
            open: BTreeMap::new(),
            ended: Totals::default(),
            completed: Vec::new(),
        },
        next_sample: start,
        failure: None,
        finished: false,
        journal: Journal::default(),
    };
    let sink = Sink {
        host: Host::new(Some(server), config.ecn, start, seed.derive("sink")),
        delivered: Downloads(DataSize::ZERO),
        next_sample: start,
        closed: false,
        journal: Journal::default(),
    };
    Ok((source, sink))
}

struct Upload {
    opened: Timestamp,
    size: DataSize,
    left: DataSize,
    stream: Option<StreamId>,
}

struct Uploads {
    workload: Workload,
    open: BTreeMap<usize, Upload>,
    ended: Totals,
    /// Those that are yet to be recorded.
    completed: Vec<Completion>,
}

impl Upload {
    /// Writes as much as the connection takes.
    fn write(&mut self, peer: &mut Peer) {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        self.stream = self
            .stream
            .or_else(|| peer.connection.streams().open(Dir::Uni));
        let Some(mut stream) = self.stream.map(|id| peer.connection.send_stream(id)) else {
            return;
        };
        while self.left > DataSize::ZERO {
            let chunk =
                Bytes::from_static(&ZEROS[..self.left.bytes().min(ZEROS.len() as u64) as usize]);
            match stream.write_chunks(&mut [chunk]) {
                Ok(written) => self.left -= DataSize::from_bytes(written.bytes as u64),
                Err(_) => return,
            }
        }
        // It fails only if it was done before.
        let _ = stream.finish();
    }
}

impl Application for Uploads {
    fn on_event(&mut self, now: Timestamp, peer: &mut Peer, event: Event) {
        let Some(upload) = self.open.get_mut(&peer.id) else {
            return;
        };
        match event {
            Event::Connected | Event::Stream(StreamEvent::Writable { .. }) => upload.write(peer),
            Event::Stream(StreamEvent::Finished { .. }) | Event::ConnectionLost { .. } => {
                if matches!(event, Event::Stream(_)) {
                    let duration_ms = (now - upload.opened).millis();
                    self.completed.push(Completion {
                        time: now,
                        bytes: upload.size,
                        duration_ms,
                    });
                }
                peer.close(now);
                self.open.remove(&peer.id);
                self.workload.on_finished(now);
            }
            _ => {}
        }
    }

    fn on_drained(&mut self, peer: &Peer) {
        self.ended.add(counts(peer));
    }
}

fn counts(peer: &Peer) -> Counts {
    let (connection, stats) = (&peer.connection, peer.connection.stats());
    let established = !connection.is_handshaking() && !connection.is_closed();
    Counts {
        sent: DataSize::from_bytes(stats.udp_tx.bytes),
        // A handshake puts several QUIC packets in one datagram, which has its headers once.
        packets: stats.udp_tx.datagrams,
        retransmitted: stats.path.lost_packets,
        path: established.then_some((stats.path.rtt, DataSize::from_bytes(stats.path.cwnd))),
    }
}

/// The end that opens connections and uploads.
pub struct Source {
    host: Host,
    client: ClientConfig,
    peer: SocketAddr,
    kind: FlowKind,
    uploads: Uploads,
    next_sample: Timestamp,
    failure: Option<String>,
    finished: bool,
    journal: Journal,
}

impl Source {
    fn take_step(&mut self, now: Timestamp, step: Step) {
        match step {
            Step::Start(left) => match self.host.connect(now, self.client.clone(), self.peer) {
                Ok(id) => {
                    _ = self.uploads.open.insert(
                        id,
                        Upload {
                            opened: now,
                            size: left,
                            left,
                            stream: None,
                        },
                    )
                }
                Err(error) => {
                    self.failure = Some(format!("a QUIC flow failed: {error}"));
                    self.uploads.workload.close(now);
                }
            },
            Step::Abort => {
                for id in std::mem::take(&mut self.uploads.open).into_keys() {
                    if let Some(peer) = self.host.peer(id) {
                        peer.close(now);
                    }
                }
            }
        }
    }
}

impl Endpoint for Source {
    fn handle_datagram(&mut self, now: Timestamp, _arrival: Timestamp, datagram: Datagram) {
        self.host.handle_datagram(now, datagram);
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        while let Some(step) = self.uploads.workload.poll(now) {
            self.take_step(now, step);
        }
        let datagram = self.host.poll_transmit(now, &mut self.uploads);
        self.uploads
            .completed
            .drain(..)
            .for_each(|row| self.journal.row(&row));
        let ending = datagram.is_none() && self.uploads.workload.is_finished();
        if (self.next_sample <= now || ending) && !self.finished {
            self.journal
                .row(&self.uploads.ended.row(now, self.host.peers().map(counts)));
            self.next_sample = (self.next_sample + SAMPLE_INTERVAL).max(now);
            self.finished = ending;
        }
        datagram
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        earliest([
            self.host.next_deadline(),
            self.uploads.workload.next_deadline(),
            Some(self.next_sample),
        ])
    }

    fn close(&mut self, now: Timestamp) {
        self.uploads.workload.close(now);
    }

    fn is_finished(&self) -> bool {
        self.finished
    }

    fn journal(&mut self) -> &mut Journal {
        &mut self.journal
    }

    fn report(&self, status: &mut Status) {
        status.kind = Some(self.kind);
        status.overhead_bytes = Some(udp_ip_overhead(self.peer));
        status.failure = status.failure.take().or(self.failure.clone());
        self.uploads.workload.report(status);
    }
}

/// The bytes that have been read, in order as from TCP.
struct Downloads(DataSize);

impl Application for Downloads {
    fn on_event(&mut self, _now: Timestamp, peer: &mut Peer, event: Event) {
        let id = match event {
            Event::Stream(StreamEvent::Opened { dir }) => peer.connection.streams().accept(dir),
            Event::Stream(StreamEvent::Readable { id }) => Some(id),
            _ => None,
        };
        if let Some(id) = id
            && let Ok(mut chunks) = peer.connection.recv_stream(id).read(true)
        {
            while let Ok(Some(chunk)) = chunks.next(usize::MAX) {
                self.0 += DataSize::of(&chunk.bytes);
            }
            // The host looks for packets to send after every event.
            let _ = chunks.finalize();
        }
    }
}

/// The end that reads, and counts what it has read.
pub struct Sink {
    host: Host,
    delivered: Downloads,
    next_sample: Timestamp,
    closed: bool,
    journal: Journal,
}

impl Sink {
    fn sample(&mut self, time: Timestamp) {
        self.journal.row(&Delivered {
            time,
            bytes: self.delivered.0,
        });
        self.next_sample = (self.next_sample + SAMPLE_INTERVAL).max(time);
    }
}

impl Endpoint for Sink {
    fn handle_datagram(&mut self, now: Timestamp, _arrival: Timestamp, datagram: Datagram) {
        self.host.handle_datagram(now, datagram);
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        if self.next_sample <= now {
            self.sample(now);
        }
        self.host.poll_transmit(now, &mut self.delivered)
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        earliest([self.host.next_deadline(), Some(self.next_sample)])
    }

    fn close(&mut self, now: Timestamp) {
        self.sample(now);
        self.closed = true;
    }

    fn is_finished(&self) -> bool {
        self.closed
    }

    fn journal(&mut self) -> &mut Journal {
        &mut self.journal
    }

    fn report(&self, _status: &mut Status) {}
}
