//! Transfers over the kernel's TCP, between two hosts of the test network.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rtpbed_common::endpoint::Ecn;
use rtpbed_common::record::tables::{Completion, Delivered};
use rtpbed_common::record::{Journal, RecordSink, Status, Table};
use rtpbed_common::settings::Value;
use rtpbed_common::{Clock, DataSize, Millis, Seed, Timeline, Timestamp};
use rtpbed_io::{Stop, Timer};
use rtpbed_netem::Site;
use socket2::{SockRef, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{Id, JoinSet};

use rtpbed_common::transfer::{SAMPLE_INTERVAL, Step, Totals, Transfers, Workload};

use super::tcp_info;
use crate::error::while_doing;

const CHUNK: usize = 32_768;
const BACKLOG: i32 = 4_096;

/// The files of one end, with a row for each sample.
struct Recorder {
    clock: Clock,
    records: Box<dyn RecordSink>,
    status: Status,
    journal: Journal,
    next_sample: Timestamp,
}

impl Recorder {
    fn new(clock: Clock, records: Box<dyn RecordSink>, start: Timestamp) -> Self {
        let status = Status::new(clock.now(), clock.identity());
        Self {
            clock,
            records,
            status,
            journal: Journal::default(),
            next_sample: start,
        }
    }

    fn sample(&mut self, now: Timestamp, row: &impl Table) {
        self.journal.row(row);
        self.records.append(&mut self.journal);
        if now - self.status.until >= Duration::from_secs(1) {
            self.status.until = now;
            self.records.set_status(&self.status);
        }
        while self.next_sample <= now {
            self.next_sample += SAMPLE_INTERVAL;
        }
    }

    fn finish(mut self, result: io::Result<()>) -> Status {
        self.status.failure = result
            .err()
            .map(|error| format!("a TCP flow failed: {error}"));
        (self.status.until, self.status.finished) = (self.clock.now(), true);
        self.records.set_status(&self.status);
        self.status
    }
}

/// The two ends of a TCP flow, before the run begins.
pub(crate) struct Wired {
    config: Transfers,
    site: Site,
    listener: TcpListener,
}

impl Wired {
    /// Listens at `sink`, and sees that the kernel has the congestion control. It needs a tokio runtime.
    pub(crate) fn new(config: &Transfers, source: Site, sink: &Site) -> io::Result<Self> {
        let name = config.congestion.show();
        let trial = source
            .bind(Type::STREAM)?
            .set_tcp_congestion(name.as_bytes());
        trial.map_err(while_doing(format!(
            "this kernel does not offer TCP {name}; try `modprobe tcp_{name}`"
        )))?;
        if config.ecn != Ecn::NotEct {
            source
                .request_tcp_ecn(sink)
                .map_err(while_doing("cannot turn on ECN for a TCP flow"))?;
        }
        let listener = sink.bind(Type::STREAM)?;
        listener.listen(BACKLOG)?;
        listener.set_nonblocking(true)?;
        Ok(Self {
            config: config.clone(),
            site: source,
            listener: TcpListener::from_std(listener.into())?,
        })
    }

    /// The source and the sink, for a run that begins at `start`.
    pub(crate) fn ends(
        self,
        clock: Clock,
        start: Timestamp,
        timeline: Timeline,
        seed: Seed,
        [sent, received]: [Box<dyn RecordSink>; 2],
    ) -> io::Result<(Source, Sink)> {
        let mut recorder = Recorder::new(clock, sent, start);
        recorder.status.kind = Some(self.config.kind);
        let source = Source {
            peer: self.listener.local_addr()?,
            workload: Workload::new(&self.config, start, timeline, seed),
            congestion: self.config.congestion.show(),
            site: self.site,
            tasks: JoinSet::new(),
            streams: HashMap::new(),
            ended: Totals::default(),
            recorder,
        };
        Ok((
            source,
            Sink {
                listener: self.listener,
                recorder: Recorder::new(clock, received, start),
            },
        ))
    }
}

pub(crate) struct Source {
    site: Site,
    peer: SocketAddr,
    congestion: String,
    workload: Workload,
    tasks: JoinSet<io::Result<()>>,
    /// Each with when it was opened, and its size.
    streams: HashMap<Id, (Arc<TcpStream>, Timestamp, DataSize)>,
    ended: Totals,
    recorder: Recorder,
}

impl Source {
    pub(crate) async fn run(mut self, stop: Stop) -> Status {
        let result = self.serve(stop).await;
        self.workload.report(&mut self.recorder.status);
        self.recorder.finish(result)
    }

    async fn serve(&mut self, mut stop: Stop) -> io::Result<()> {
        let clock = self.recorder.clock;
        let mut timer = Timer::new(clock)?;
        loop {
            let now = clock.now();
            while let Some(step) = self.workload.poll(now) {
                match step {
                    Step::Start(size) => self.open(size)?,
                    Step::Abort => self.abort()?,
                }
            }
            if self.recorder.next_sample <= now || self.workload.is_finished() {
                let open = self
                    .streams
                    .values()
                    .map(|(stream, ..)| tcp_info::counts(&**stream));
                let open = open.collect::<io::Result<Vec<_>>>()?;
                self.recorder
                    .sample(now, &self.ended.row(now, open.into_iter()));
            }
            if self.workload.is_finished() {
                return Ok(());
            }
            let deadline = self.workload.next_deadline().unwrap_or(Timestamp::NEVER);
            tokio::select! {
                () = stop.wait() => self.workload.close(clock.now()),
                Some(Ok((id, result))) = self.tasks.join_next_with_id() => self.on_ended(id, result)?,
                woken = timer.sleep_until(deadline.min(self.recorder.next_sample)) => woken?,
            }
        }
    }

    fn open(&mut self, size: DataSize) -> io::Result<()> {
        let (opened, socket) = (self.recorder.clock.now(), self.site.bind(Type::STREAM)?);
        socket.set_tcp_congestion(self.congestion.as_bytes())?;
        socket.set_nonblocking(true)?;
        match socket.connect(&self.peer.into()) {
            Err(error) if error.raw_os_error() != Some(nix::libc::EINPROGRESS) => {
                return Err(error);
            }
            _ => {}
        }
        let stream = Arc::new(TcpStream::from_std(socket.into())?);
        let task = self.tasks.spawn(send(Arc::clone(&stream), size));
        self.streams.insert(task.id(), (stream, opened, size));
        Ok(())
    }

    fn on_ended(&mut self, id: Id, result: io::Result<()>) -> io::Result<()> {
        if let Some((stream, opened, bytes)) = self.streams.remove(&id) {
            let time = self.recorder.clock.now();
            if result.is_ok() {
                let duration_ms = (time - opened).millis();
                self.recorder.journal.row(&Completion {
                    time,
                    bytes,
                    duration_ms,
                });
            }
            self.ended.add(tcp_info::counts(&*stream)?);
            self.workload.on_finished(time);
        }
        // A network that is bad enough ends connections, and that is a result.
        let by_network = [
            ErrorKind::TimedOut,
            ErrorKind::ConnectionReset,
            ErrorKind::BrokenPipe,
        ];
        result.or_else(|error| {
            if by_network.contains(&error.kind()) {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    /// Resets every connection, so that what the kernel has buffered is not sent after the flow's stop.
    fn abort(&mut self) -> io::Result<()> {
        self.tasks = JoinSet::new();
        for (_, (stream, ..)) in self.streams.drain() {
            self.ended.add(tcp_info::counts(&*stream)?);
            SockRef::from(&*stream).set_linger(Some(Duration::ZERO))?;
        }
        Ok(())
    }
}

/// Sends `size` bytes, and waits until the other end has read them all and closed.
async fn send(stream: Arc<TcpStream>, size: DataSize) -> io::Result<()> {
    static ZEROS: [u8; CHUNK] = [0; CHUNK];
    let mut left = size.bytes();
    stream.writable().await?;
    while left > 0 {
        stream.writable().await?;
        match stream.try_write(&ZEROS[..left.min(CHUNK as u64) as usize]) {
            Ok(written) => left -= written as u64,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
    }
    // This fails only on a connection that has ended, which the read then tells of.
    let _ = SockRef::from(&*stream).shutdown(Shutdown::Write);
    read_to_end(&stream, &AtomicU64::new(0)).await
}

async fn read_to_end(stream: &TcpStream, count: &AtomicU64) -> io::Result<()> {
    loop {
        stream.readable().await?;
        match stream.try_read(&mut [0; CHUNK]) {
            Ok(0) => return Ok(()),
            Ok(read) => _ = count.fetch_add(read as u64, Relaxed),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
    }
}

pub(crate) struct Sink {
    listener: TcpListener,
    recorder: Recorder,
}

impl Sink {
    pub(crate) async fn run(mut self, stop: Stop) -> Status {
        let result = self.serve(stop).await;
        self.recorder.finish(result)
    }

    async fn serve(&mut self, mut stop: Stop) -> io::Result<()> {
        let mut timer = Timer::new(self.recorder.clock)?;
        let (delivered, mut readers) = (Arc::new(AtomicU64::new(0)), JoinSet::new());
        loop {
            let stopping = tokio::select! {
                accepted = self.listener.accept() => {
                    let ((stream, _), delivered) = (accepted?, Arc::clone(&delivered));
                    readers.spawn(async move { read_to_end(&stream, &delivered).await });
                    continue;
                }
                // A source that stops resets its connections, so a reader's error tells nothing.
                Some(_) = readers.join_next() => continue,
                woken = timer.sleep_until(self.recorder.next_sample) => woken.map(|()| false)?,
                () = stop.wait() => true,
            };
            let (time, bytes) = (
                self.recorder.clock.now(),
                DataSize::from_bytes(delivered.load(Relaxed)),
            );
            self.recorder.sample(time, &Delivered { time, bytes });
            if stopping {
                return Ok(());
            }
        }
    }
}
