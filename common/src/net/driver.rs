//! The loop that runs one core on one socket, and stores what it records.

use std::io;
use std::time::Duration;

use tokio::sync::watch;

use super::{Socket, Timer};
use crate::endpoint::Endpoint;
use crate::record::{Folder, Status};
use crate::{Clock, Timestamp};

/// How often records go to the writer, which bounds what a crash can lose.
const FLUSH_INTERVAL: Duration = Duration::from_millis(500);
/// The most datagrams to read, or to send, before turning to the other.
const BATCH: usize = 64;
/// The most batches to read while closing, so that a flood cannot hold a run open.
const FINAL_BATCHES: usize = 1_024;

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
    clock: Clock,
    folder: Folder,
    status: Status,
}

impl Driver {
    /// A driver that stores its endpoint's records in `folder`. It counts as listening from now on.
    pub fn new(socket: Socket, clock: Clock, folder: Folder) -> Self {
        let status = Status::new(clock.now(), clock.identity());
        Self {
            socket,
            clock,
            folder,
            status,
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
        let mut timer = Timer::new(self.clock)?;
        let mut next_flush = self.clock.now();
        let mut stopped = std::pin::pin!(stop.wait());
        let (mut closing, mut may_read) = (false, true);
        loop {
            if may_read {
                may_read = self.read(endpoint)?;
            }
            let may_send = self.send(endpoint);
            if endpoint.is_finished() && !may_send {
                return Ok(());
            }
            if self.clock.now() >= next_flush {
                self.flush(endpoint);
                next_flush = self.clock.now() + FLUSH_INTERVAL;
            }
            let deadline = endpoint
                .next_deadline()
                .unwrap_or(Timestamp::NEVER)
                .min(next_flush);
            let busy = may_read || may_send || deadline <= self.clock.now();
            tokio::select! {
                biased;
                () = &mut stopped, if !closing => {
                    closing = true;
                    self.close(endpoint)?;
                }
                ready = self.socket.readable() => {
                    ready?;
                    may_read = true;
                    if busy {
                        tokio::task::yield_now().await;
                    }
                }
                // An endpoint that always has work must still let the other tasks run.
                () = tokio::task::yield_now(), if busy => {}
                woken = timer.sleep_until(deadline), if !busy => woken?,
            }
        }
    }

    /// Closes the endpoint, after it has seen what had already arrived.
    fn close(&mut self, endpoint: &mut dyn Endpoint) -> io::Result<()> {
        for _ in 0..FINAL_BATCHES {
            if !self.read(endpoint)? {
                break;
            }
        }
        endpoint.close(self.clock.now());
        Ok(())
    }

    /// Reads one batch, and tells whether more may be waiting.
    fn read(&mut self, endpoint: &mut dyn Endpoint) -> io::Result<bool> {
        for _ in 0..BATCH {
            let Some((arrival, datagram)) = self.socket.try_recv()? else {
                return Ok(false);
            };
            endpoint.handle_datagram(self.clock.now(), arrival, datagram);
        }
        Ok(true)
    }

    /// Sends one batch, and tells whether more may be due.
    fn send(&mut self, endpoint: &mut dyn Endpoint) -> bool {
        for _ in 0..BATCH {
            let Some(datagram) = endpoint.poll_transmit(self.clock.now()) else {
                return false;
            };
            if let Err(error) = self.socket.send(&datagram) {
                if self.status.send_failures == 0 {
                    tracing::warn!("cannot send to {}: {error}", datagram.peer);
                }
                self.status.send_failures += 1;
            }
        }
        true
    }

    fn flush(&mut self, endpoint: &mut dyn Endpoint) -> Status {
        let mut status = self.status.clone();
        status.until = self.clock.now();
        match self.socket.drops() {
            Ok(drops) => status.socket_drops = drops,
            Err(error) => status
                .problems
                .push(format!("the socket's drops are unknown: {error}")),
        }
        endpoint.report(&mut status);
        self.folder.append(endpoint.journal());
        self.folder.set_status(&status);
        status
    }
}
