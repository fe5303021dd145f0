//! A timer good to tens of microseconds. Tokio's own has a resolution of a millisecond.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::time::Duration;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::io::unix::AsyncFd;

use crate::{Clock, Timestamp};

#[derive(Debug)]
struct Descriptor(TimerFd);

impl AsRawFd for Descriptor {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

impl From<Descriptor> for OwnedFd {
    fn from(descriptor: Descriptor) -> Self {
        descriptor.0.into()
    }
}

/// A timerfd under tokio.
#[derive(Debug)]
pub struct Timer {
    fd: AsyncFd<Descriptor>,
    clock: Clock,
    armed: Option<Timestamp>,
}

impl Timer {
    /// A timer on `clock`. It must be made inside a tokio runtime.
    pub fn new(clock: Clock) -> io::Result<Self> {
        let flags = TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC;
        let fd = Descriptor(TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?);
        let fd = super::watch_readable(fd)?;
        Ok(Self {
            fd,
            clock,
            armed: None,
        })
    }

    /// Waits until `deadline`, and never returns before it. It may be cancelled at any point.
    pub async fn sleep_until(&mut self, deadline: Timestamp) -> io::Result<()> {
        while self.clock.now() < deadline {
            if self.armed != Some(deadline) {
                // Zero would disarm the timer.
                let at = self.clock.monotonic(deadline).max(Duration::from_nanos(1));
                let absolute = TimerSetTimeFlags::TFD_TIMER_ABSTIME;
                self.fd
                    .get_ref()
                    .0
                    .set(Expiration::OneShot(at.into()), absolute)?;
                self.armed = Some(deadline);
            }
            // Each expiry is a new edge and setting the timer clears its count, so it need not be read.
            self.fd.readable().await?.clear_ready();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn is_never_early_even_after_a_cancelled_wait() {
        let clock = Clock::start();
        let mut timer = Timer::new(clock).unwrap();
        for step in 0..50 {
            tokio::select! {
                biased;
                _ = timer.sleep_until(clock.now() + Duration::from_micros(20)) => {}
                () = std::future::ready(()) => std::thread::sleep(Duration::from_micros(50)),
            }
            let deadline = clock.now() + Duration::from_micros(step * 10);
            timer.sleep_until(deadline).await.unwrap();
            assert!(clock.now() >= deadline);
        }
    }
}
