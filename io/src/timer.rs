//! A timer good to tens of microseconds. Tokio's own has a resolution of a millisecond.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::io::unix::AsyncFd;

use rtpbed_common::{Clock, Timestamp};

/// The maximum time by which the timer is set early, to make up for the time that waking takes.
const MAX_LEAD: Duration = Duration::from_micros(250);
const LEAD_STEP: Duration = Duration::from_micros(4);
/// A thread spins for at most one part in this many of its time, however many timers it has.
const SPIN_SHARE: u32 = 50;
/// How much of that time it may use in advance.
const SPIN_CREDIT: Duration = Duration::from_millis(100);

thread_local! {
    /// When this thread will have made up for its spins.
    static SPINS_PAID: Cell<Timestamp> = const { Cell::new(Timestamp::from_nanos(0)) };
}

#[derive(Debug)]
struct Descriptor(TimerFd);

impl AsRawFd for Descriptor {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A timerfd under tokio.
#[derive(Debug)]
pub struct Timer {
    fd: AsyncFd<Descriptor>,
    clock: Clock,
    armed: Option<Timestamp>,
    /// How early it is set. It follows the usual time that waking takes.
    lead: Duration,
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
            lead: Duration::ZERO,
        })
    }

    /// The same as [`Timer::sleep_until`], but nearer to `deadline`: it wakes early and spins for what is left.
    ///
    /// An idle processor, above all a virtual one, can take 200 µs to wake.
    pub(super) async fn meet(&mut self, deadline: Timestamp) -> io::Result<()> {
        if SPINS_PAID.get() > self.clock.now() + SPIN_CREDIT {
            return self.sleep_until(deadline).await;
        }
        if self.clock.now() < deadline - self.lead {
            self.sleep_until(deadline - self.lead).await?;
            self.lead = next_lead(self.lead, deadline - self.clock.now());
        }
        let now = self.clock.now();
        SPINS_PAID.set(SPINS_PAID.get().max(now) + (deadline - now) * SPIN_SHARE);
        while self.clock.now() < deadline {
            tokio::task::yield_now().await;
        }
        Ok(())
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

/// The lead after a wake-up that left `spare` to spin for. Long spins weigh more, which bounds their cost.
fn next_lead(lead: Duration, spare: Duration) -> Duration {
    match spare.is_zero() {
        true => (lead + LEAD_STEP).min(MAX_LEAD),
        false => lead.saturating_sub(LEAD_STEP / 2 + spare / 16),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lead_settles_near_the_time_that_waking_takes() {
        let settled = |waking: [u64; 2]| {
            let wakings = waking
                .map(Duration::from_micros)
                .into_iter()
                .cycle()
                .take(1_000);
            let step = |lead: Duration, waking| next_lead(lead, lead.saturating_sub(waking));
            wakings.fold(Duration::ZERO, step).as_micros()
        };
        assert!((95..110).contains(&settled([100, 100])));
        // On a busy machine half the wake-ups may be very late, and the rest must not spin for long.
        assert!((30..70).contains(&settled([30, 5_000])));
    }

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
            timer.meet(deadline).await.unwrap();
            assert!(clock.now() >= deadline);
        }
    }
}
