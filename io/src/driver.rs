//! The loop that runs one core on one socket, and stores what it records.

use std::io;
use std::time::Duration;

use tokio::sync::watch;

use super::batch::{Batch, BatchTrigger, GATHER};
use super::rtcp_socket::RtcpSocket;
use super::{Socket, Timer};
use rtpbed_common::endpoint::{Datagram, Departure, Endpoint};
use rtpbed_common::record::{RecordSink, Role, Status};
use rtpbed_common::{Clock, Timestamp};

/// How often records go to the writer, which bounds what a crash can lose.
const FLUSH_INTERVAL: Duration = Duration::from_millis(500);
/// The same for a batched flow, whose records would else keep the writer on a processor for longer than a socket lasts.
const BATCHED_FLUSH_INTERVAL: Duration = Duration::from_millis(20);
/// The maximum number of datagrams to read, or to send, before turning to the other.
const TURN: usize = 128;
/// The maximum number of turns of reading while closing, so that a flood cannot hold a run open.
const FINAL_TURNS: usize = 1_024;

/// Tells drivers to close their endpoints. Dropping it does the same.
#[derive(Debug, Default)]
pub struct Stopper(watch::Sender<bool>);

impl Stopper {
    /// A signal for one driver.
    pub fn signal(&self) -> Stop {
        Stop(self.0.subscribe())
    }

    /// Stops every driver that has one of these signals.
    pub fn stop(&self) {
        self.0.send_replace(true);
    }
}

/// The receiving side of a [`Stopper`].
#[derive(Debug, Clone)]
pub struct Stop(watch::Receiver<bool>);

impl Stop {
    /// Waits for the order to stop.
    pub async fn wait(&mut self) {
        let _ = self.0.wait_for(|stopped| *stopped).await;
    }
}

/// Runs an [`Endpoint`] on a real socket in real time.
pub struct Driver {
    socket: Socket,
    rtcp: Option<RtcpSocket>,
    clock: Clock,
    records: Box<dyn RecordSink>,
    status: Status,
    /// The kernel's count of drops as of the last flush.
    drops: u64,
    arrivals: BatchTrigger,
    departures: BatchTrigger,
    batch: Batch,
    /// False once the kernel or the device has refused a batch, other than for being full.
    takes_batches: bool,
}

impl Driver {
    /// A driver that stores its endpoint's records in `records`. It counts as listening from now on.
    pub fn new(socket: Socket, clock: Clock, records: Box<dyn RecordSink>) -> Self {
        let status = Status::new(clock.now(), clock.identity());
        Self {
            socket,
            rtcp: None,
            clock,
            records,
            status,
            drops: 0,
            arrivals: BatchTrigger::default(),
            departures: BatchTrigger::default(),
            batch: Batch::default(),
            takes_batches: true,
        }
    }

    /// The same, which also reads `socket`, and sends RTCP from it to peers that do not multiplex.
    pub fn with_rtcp_socket(self, socket: Option<Socket>) -> Self {
        let rtcp = socket.map(RtcpSocket::new);
        Self { rtcp, ..self }
    }

    /// Waits until either socket may have something to read.
    async fn readable(socket: &Socket, rtcp: Option<&RtcpSocket>) -> io::Result<()> {
        let Some(rtcp) = rtcp else {
            return socket.readable().await;
        };
        tokio::select! {
            ready = socket.readable() => ready,
            ready = rtcp.socket.readable() => ready,
        }
    }

    /// Runs `endpoint` until it finishes, by itself or after `stop`, and gives its final status.
    pub async fn run(mut self, endpoint: &mut dyn Endpoint, stop: Stop) -> Status {
        if let Err(error) = self.serve(endpoint, stop).await {
            self.status.failure = Some(format!("the socket failed: {error}"));
        }
        self.status.finished = true;
        self.flush(endpoint)
    }

    async fn serve(&mut self, endpoint: &mut dyn Endpoint, mut stop: Stop) -> io::Result<()> {
        super::prefer_short_turns();
        let mut timer = Timer::new(self.clock)?;
        self.flush(endpoint);
        // If all the drivers of a thread flushed at once, packets would wait for milliseconds.
        let mut flushed = self.clock.now() - FLUSH_INTERVAL.mul_f64(rand::random());
        let mut stopped = std::pin::pin!(stop.wait());
        let (mut closing, mut may_read) = (false, true);
        loop {
            if may_read || self.socket.has_batched_reads() {
                may_read = self.read(endpoint)?;
            }
            let began = self.clock.now();
            let may_send = self.send(endpoint);
            if endpoint.is_finished() && !may_send {
                return Ok(());
            }
            let mut now = self.clock.now();
            let interval = match self.socket.has_batched_reads() || self.sends_batches(now) {
                true => BATCHED_FLUSH_INTERVAL,
                false => FLUSH_INTERVAL,
            };
            if now >= flushed + interval {
                self.flush(endpoint);
                now = self.clock.now();
                flushed = now;
            }
            let due = endpoint.next_deadline().unwrap_or(Timestamp::NEVER);
            let mut deadline = due.min(flushed + interval);
            if self.socket.has_batched_reads() {
                deadline = deadline.min(began + GATHER);
            }
            if self.sends_batches(now) {
                deadline = deadline.max(began + GATHER);
            }
            let busy = may_read || may_send || deadline <= now;
            let wait = async {
                match deadline == due {
                    true => timer.meet(deadline).await,
                    false => timer.sleep_until(deadline).await,
                }
            };
            tokio::select! {
                biased;
                () = &mut stopped, if !closing => {
                    closing = true;
                    self.close(endpoint)?;
                }
                ready = Self::readable(&self.socket, self.rtcp.as_ref()) => {
                    ready?;
                    may_read = true;
                    if busy {
                        tokio::task::yield_now().await;
                    }
                }
                // An endpoint that always has work must still let the other tasks run.
                () = tokio::task::yield_now(), if busy => {}
                woken = wait, if !busy => woken?,
            }
        }
    }

    /// Closes the endpoint, after it has seen what had already arrived.
    fn close(&mut self, endpoint: &mut dyn Endpoint) -> io::Result<()> {
        for _ in 0..FINAL_TURNS {
            if !self.read(endpoint)? {
                break;
            }
        }
        endpoint.close(self.clock.now());
        Ok(())
    }

    /// Reads for one turn, and tells whether more may be waiting.
    fn read(&mut self, endpoint: &mut dyn Endpoint) -> io::Result<bool> {
        let mut more = true;
        for _ in 0..TURN {
            let Some((arrival, datagram)) = self.socket.try_recv()? else {
                more = false;
                break;
            };
            self.arrivals.count(arrival);
            if let Some(rtcp) = &mut self.rtcp {
                rtcp.on_rtp_peer(datagram.peer);
            }
            endpoint.handle_datagram(self.clock.now(), arrival, datagram);
        }
        let batched = self.arrivals.should_batch(self.clock.now());
        if batched != self.socket.has_batched_reads() && (batched || !more) {
            self.socket.set_batched_reads(batched)?;
        }
        Ok(self.read_rtcp(endpoint)? || more)
    }

    /// The same for the RTCP socket.
    fn read_rtcp(&mut self, endpoint: &mut dyn Endpoint) -> io::Result<bool> {
        let Some(rtcp) = &mut self.rtcp else {
            return Ok(false);
        };
        for _ in 0..TURN {
            let Some((arrival, datagram)) = rtcp.socket.try_recv()? else {
                return Ok(false);
            };
            endpoint.handle_datagram(self.clock.now(), arrival, datagram);
        }
        Ok(true)
    }

    /// Sends for one turn, and tells whether more may be due.
    fn send(&mut self, endpoint: &mut dyn Endpoint) -> bool {
        for count in 1.. {
            let now = self.clock.now();
            let Some(datagram) = endpoint.poll_transmit(now) else {
                break;
            };
            if let Some(rtcp) = self.rtcp.as_ref().filter(|rtcp| rtcp.carries(&datagram)) {
                send_one(&rtcp.socket, &datagram, &mut self.status);
                continue;
            }
            self.departures.count(now);
            let batched = self.sends_batches(now);
            self.socket
                .set_stamps_departures(!batched && self.records.role() == Role::Sender);
            if batched {
                if !self.batch.accepts(&datagram, now) {
                    self.send_batch();
                }
                self.batch.push(datagram, now);
                if !self.batch.is_full() && count < 2 * TURN {
                    continue;
                }
                self.send_batch();
            } else {
                self.send_batch();
                let handed = self.clock.now();
                send_one(&self.socket, &datagram, &mut self.status);
                let left = self.socket.departure(handed).unwrap_or(handed);
                endpoint.on_departure(Departure { handed, left });
            }
            if count >= TURN {
                return true;
            }
        }
        self.send_batch();
        false
    }

    fn sends_batches(&self, now: Timestamp) -> bool {
        self.takes_batches && self.departures.should_batch(now)
    }

    fn send_batch(&mut self) {
        let datagrams = self.batch.datagrams();
        if !datagrams.is_empty()
            && let Err(error) = self.socket.send_batch(datagrams)
        {
            self.takes_batches &= datagrams.len() == 1 || error.kind() == io::ErrorKind::WouldBlock;
            for datagram in datagrams {
                send_one(&self.socket, datagram, &mut self.status);
            }
        }
        self.batch.clear();
    }

    /// The kernel counts a dropped batch once. Each is taken for a large one, so that no part of it is called loss.
    fn count_drops(&mut self) -> io::Result<()> {
        let (drops, batch) = (self.socket.drops()?, self.socket.take_largest_batch());
        let new = drops.saturating_sub(std::mem::replace(&mut self.drops, drops));
        self.status.socket_drops += new * batch;
        Ok(())
    }

    fn flush(&mut self, endpoint: &mut dyn Endpoint) -> Status {
        let counted = self.count_drops();
        let mut status = self.status.clone();
        status.until = self.clock.now();
        if let Err(error) = counted {
            let problem = format!("the socket's drops are unknown: {error}");
            status.problems.push(problem);
        }
        if status.socket_drops > self.drops {
            let problem =
                "its count of drops is an upper estimate, since whole batches were dropped";
            status.problems.push(problem.into());
        }
        endpoint.report(&mut status);
        self.records.append(endpoint.journal());
        self.records.set_status(&status);
        status
    }
}

fn send_one(socket: &Socket, datagram: &Datagram, status: &mut Status) {
    if let Err(error) = socket.send(datagram) {
        if status.send_failures == 0 {
            tracing::warn!("cannot send to {}: {error}", datagram.peer);
        }
        status.send_failures += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Writer;

    #[tokio::test]
    async fn every_datagram_of_a_dropped_batch_is_the_hosts() {
        let (clock, scratch) = (Clock::start(), tempfile::tempdir().unwrap());
        let bind = || Socket::bind("127.0.0.1:0".parse().unwrap(), clock).unwrap();
        let (sender, mut receiver) = (bind(), bind());
        receiver.set_batched_reads(true).unwrap();
        let datagram = Datagram::plain(receiver.local_addr().unwrap(), vec![0; 1_200].into());
        let batch = vec![datagram; 50];
        // More than the largest buffer holds.
        (0..1_500).for_each(|_| sender.send_batch(&batch).unwrap());
        let writer = Writer::real_time().unwrap();
        let folder = writer.folder(scratch.path(), Role::Receiver).unwrap();
        let mut driver = Driver::new(receiver, clock, Box::new(folder));
        let mut read = 0;
        // On a busy machine the kernel may still be delivering.
        for _ in 0..500 {
            read += std::iter::from_fn(|| driver.socket.try_recv().unwrap()).count() as u64;
            if read + 50 * driver.socket.drops().unwrap() >= 75_000 {
                break;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        driver.count_drops().unwrap();
        assert!(read < 75_000);
        assert_eq!(read + driver.status.socket_drops, 75_000);
    }
}
