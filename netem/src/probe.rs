//! Measures a network from outside, with evenly spaced UDP packets.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use rtpbed_common::endpoint::{Datagram, Ecn, udp_ip_overhead};
use rtpbed_common::record::RecordSink;
use rtpbed_common::{Bitrate, Clock, DataSize, Timestamp};
use rtpbed_io::{Socket, Timer};
use socket2::Type;

use crate::{Backend, End, Network, Packet};

/// The time for the kernel to begin stamping packets, and for the link's thread to start.
const LEAD: Duration = Duration::from_millis(100);
/// How long after the last probe a network that still holds some is given up on.
const PATIENCE: Duration = Duration::from_secs(130);
/// How often the receiving sockets are emptied once nothing is being sent.
const READ_INTERVAL: Duration = Duration::from_millis(2);

/// The probes of one flow. They start with the run.
#[derive(Debug, Clone, Copy)]
pub struct Stream {
    /// Each one's size as an IP packet, at least 36 bytes.
    pub size: DataSize,
    /// The time between two.
    pub interval: Duration,
    /// How long they go on.
    pub length: Duration,
    /// Their ECN bits.
    pub ecn: Ecn,
}

impl Stream {
    /// Probes of `size` that add up to `rate`, without ECN.
    pub fn new(size: DataSize, rate: Bitrate, length: Duration) -> Self {
        Self::every(size / rate, size, length)
    }

    /// Probes of `size`, one each `interval`, without ECN.
    pub fn every(interval: Duration, size: DataSize, length: Duration) -> Self {
        let ecn = Ecn::NotEct;
        Self {
            size,
            interval,
            length,
            ecn,
        }
    }
}

/// A probe that got through. Times count from the start of the run.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Arrival {
    /// Its number in its stream, from 0.
    pub number: usize,
    /// When it was sent.
    pub sent: Duration,
    /// When it arrived.
    pub arrived: Duration,
    /// Its ECN bits then.
    pub ecn: Ecn,
}

impl Arrival {
    /// Its one-way delay in milliseconds.
    pub fn delay_ms(&self) -> f64 {
        (self.arrived.as_secs_f64() - self.sent.as_secs_f64()) * 1e3
    }
}

/// What became of one stream.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Record {
    /// When each probe was sent.
    pub sent: Vec<Duration>,
    /// Those that got through, in the order in which they did.
    pub arrivals: Vec<Arrival>,
}

impl Record {
    /// The number of probes that did not get through.
    pub fn lost(&self) -> usize {
        self.sent.len().saturating_sub(self.arrivals.len())
    }

    /// The number of probes that arrived right after a later one.
    pub fn reordered(&self) -> usize {
        let pairs = self.arrivals.windows(2);
        pairs.filter(|pair| pair[1].number < pair[0].number).count()
    }

    /// The delays in milliseconds, in rising order, of the probes sent from `from` until `to`.
    pub fn delays_ms(&self, from: Duration, to: Duration) -> Vec<f64> {
        let chosen = self
            .arrivals
            .iter()
            .filter(|probe| (from..to).contains(&probe.sent));
        let mut delays: Vec<f64> = chosen.map(Arrival::delay_ms).collect();
        delays.sort_by(f64::total_cmp);
        delays
    }

    /// The rate at which probes of `size` arrived from `from` until `to`, if two or more did.
    pub fn rate(&self, size: DataSize, from: Duration, to: Duration) -> Option<Bitrate> {
        let times = self.arrivals.iter().map(|probe| probe.arrived);
        let mut times = times.filter(|time| (from..to).contains(time));
        let first = times.next()?;
        let (count, last) = (1..).zip(times).last()?;
        Some(DataSize::from_bytes(count * size.bytes()) / last.checked_sub(first)?)
    }

    /// Notes that a probe is sent at `time`, and gives its payload of `length` bytes.
    fn send(&mut self, time: Duration, length: DataSize) -> Bytes {
        let mut payload = (self.sent.len() as u64).to_be_bytes().to_vec();
        payload.resize(payload.len().max(length.bytes() as usize), 0);
        self.sent.push(time);
        payload.into()
    }

    fn receive(&mut self, arrived: Duration, ecn: Ecn, payload: &[u8]) {
        let number = payload
            .first_chunk()
            .map(|bytes| u64::from_be_bytes(*bytes) as usize);
        if let Some((number, &sent)) = number.and_then(|n| Some((n, self.sent.get(n)?))) {
            self.arrivals.push(Arrival {
                number,
                sent,
                arrived,
                ecn,
            });
        }
    }
}

/// When the next probe is due, and of which stream.
fn next_probe(streams: &[Stream], records: &[Record]) -> Option<(Duration, usize)> {
    let due = streams
        .iter()
        .zip(records)
        .enumerate()
        .filter_map(|(flow, (stream, record))| {
            let time = stream.interval * record.sent.len() as u32;
            (time < stream.length).then_some((time, flow))
        });
    due.min()
}

/// Sends one stream along each flow of a model that starts at `start`.
pub fn simulate(network: &mut Network, start: Timestamp, streams: &[Stream]) -> Vec<Record> {
    let mut records = vec![Record::default(); streams.len()];
    let deliver = |network: &mut Network, records: &mut [Record], until| {
        while let Some((time, packet)) = network.poll(until) {
            records[packet.flow].receive(time - start, packet.ecn, &packet.data);
        }
    };
    let mut now = start;
    while let Some((time, flow)) = next_probe(streams, &records) {
        now = start + time;
        deliver(network, &mut records, now);
        let Stream { size, ecn, .. } = streams[flow];
        let (to, data) = (End::Sink, records[flow].send(time, DataSize::ZERO));
        network.send(
            now,
            Packet {
                flow,
                to,
                size,
                ecn,
                data,
            },
        );
    }
    let give_up = now + PATIENCE;
    while !network.is_drained() && now < give_up {
        now = network.next_deadline().unwrap_or(give_up);
        deliver(network, &mut records, now);
    }
    records
}

/// Starts `backend`, sends one stream along each of its flows, and finishes it.
///
/// It fails if this host, rather than the network, drops a probe.
pub fn measure(
    mut backend: Box<dyn Backend>,
    clock: Clock,
    records: Box<dyn RecordSink>,
    streams: &[Stream],
) -> io::Result<Vec<Record>> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()?;
    let records = runtime.block_on(exchange(&mut *backend, clock, records, streams));
    backend.finish().and(records)
}

struct Ends {
    source: Socket,
    sink: Socket,
    peer: SocketAddr,
}

async fn exchange(
    backend: &mut dyn Backend,
    clock: Clock,
    records: Box<dyn RecordSink>,
    streams: &[Stream],
) -> io::Result<Vec<Record>> {
    let mut flows = Vec::new();
    for flow in 0..streams.len() {
        let open = |end| Socket::new(backend.site(flow, end).bind(Type::DGRAM)?.into(), clock);
        let (source, sink) = (open(End::Source)?, open(End::Sink)?);
        let peer = backend.route(flow, source.local_addr()?, sink.local_addr()?)?;
        flows.push(Ends { source, sink, peer });
    }
    let start = clock.now() + LEAD;
    backend.start(start, records)?;
    let (mut timer, mut records) = (Timer::new(clock)?, vec![Record::default(); streams.len()]);
    let read = |flows: &mut [Ends], records: &mut [Record]| {
        for (ends, record) in flows.iter_mut().zip(records) {
            while let Some((time, datagram)) = ends.sink.try_recv()? {
                record.receive(time - start, datagram.ecn, &datagram.payload);
            }
        }
        io::Result::Ok(())
    };
    let mut next_read = start;
    while let Some((time, flow)) = next_probe(streams, &records) {
        timer.sleep_until(start + time).await?;
        let (Ends { source, peer, .. }, stream) = (&flows[flow], streams[flow]);
        let (peer, ecn) = (*peer, stream.ecn);
        let payload = records[flow].send(clock.now() - start, stream.size - udp_ip_overhead(peer));
        source.send(&Datagram { peer, ecn, payload })?;
        if clock.now() >= next_read {
            read(&mut flows, &mut records)?;
            next_read = clock.now() + READ_INTERVAL;
        }
    }
    let stopped = clock.now();
    let (mut now, mut end) = (stopped, stopped + PATIENCE);
    while now < end {
        timer.sleep_until(now + READ_INTERVAL).await?;
        now = clock.now();
        if backend.is_drained(stopped) {
            end = end.min(now + LEAD);
        }
        read(&mut flows, &mut records)?;
    }
    match flows
        .iter()
        .map(|ends| ends.sink.drops())
        .sum::<io::Result<u64>>()?
    {
        0 => Ok(records),
        drops => Err(io::Error::other(format!(
            "this host could not keep up, and dropped {drops} probes"
        ))),
    }
}
