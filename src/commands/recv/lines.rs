//! What `recv` tells as it runs: who comes and goes, and a line a second for each sender.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rtpbed_common::{DataSize, Millis};
use rtpbed_receiver::{Tallies, Tally};

use crate::progress::{self, Progress};

/// A sender's packets, payload and losses as of its last line.
type Told = (u64, DataSize, i64);

fn read(tally: &Mutex<Tally>) -> Tally {
    *tally.lock().unwrap_or_else(PoisonError::into_inner)
}

fn name(
    Tally {
        number, address, ..
    }: &Tally,
) -> String {
    let address = SocketAddr::new(address.ip().to_canonical(), address.port());
    format!("[{number}] {address}")
}

/// Prints until it is dropped. A second in which nothing came from a sender has no line.
pub(super) fn show(
    comers: Tallies,
    elapsed: impl Fn() -> Duration + Send + 'static,
) -> io::Result<Progress> {
    let mut senders: Vec<(Arc<Mutex<Tally>>, Told)> = Vec::new();
    Progress::each_second(elapsed, move |span| {
        for tally in comers.try_iter() {
            tracing::info!("{} has come", name(&read(&tally)));
            senders.push((tally, Default::default()));
        }
        senders.retain_mut(|(tally, last)| {
            let now = read(tally);
            let before = std::mem::replace(last, (now.packets, now.payload, now.lost));
            let (packets, lost) = (now.packets - before.0, now.lost - before.2);
            if packets > 0 && span.end - span.start >= progress::MIN_INTERVAL {
                tracing::info!(
                    "[{}] {} {packets:6} packets {lost:4} lost  jitter {:.1} ms",
                    now.number,
                    progress::interval(&span, now.payload - before.1),
                    now.jitter.millis()
                );
            }
            if now.until.is_some() {
                let (packets, lost) = (now.packets, now.lost.max(0));
                tracing::info!(
                    "{} has gone: {packets} packets received, {lost} lost",
                    name(&now)
                );
            }
            now.until.is_none()
        });
    })
}
