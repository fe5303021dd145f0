//! The two loops that the pacer is measured against. Each only waits, and prints how late it woke.
//!
//! Usage: `timer_loops tokio|timerfd INTERVAL_US COUNT [ADDRESS:PORT]`
//!
//! With an address, the timerfd loop also sends 1,200 bytes there at each turn: the minimum that any sender does.

use std::error::Error;
use std::net::UdpSocket;
use std::time::Duration;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use rtpbed_common::Timestamp;
use rtpbed_common::record::Lateness;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [kind, interval, count, to @ ..] = &arguments[..] else {
        return Err("usage: timer_loops tokio|timerfd INTERVAL_US COUNT [ADDRESS:PORT]".into());
    };
    let interval = Duration::from_micros(interval.parse()?);
    let offsets = (1..=count.parse()?).map(|index: u32| interval * index);
    let lateness = match kind.as_str() {
        "tokio" => tokio_loop(offsets)?,
        "timerfd" => timerfd_loop(offsets, to.first().map(|to| connect(to)).transpose()?)?,
        _ => return Err(format!("`{kind}` is neither tokio nor timerfd").into()),
    };
    println!("{}", serde_json::to_string(&lateness.summary())?);
    Ok(())
}

fn connect(to: &str) -> std::io::Result<UdpSocket> {
    let socket = UdpSocket::bind("0.0.0.0:0")?;
    socket.connect(to)?;
    Ok(socket)
}

fn at(offset: Duration) -> Timestamp {
    Timestamp::default() + offset
}

fn tokio_loop(offsets: impl Iterator<Item = Duration>) -> std::io::Result<Lateness> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()?;
    Ok(runtime.block_on(async {
        let (start, mut lateness) = (tokio::time::Instant::now(), Lateness::default());
        for due in offsets.map(|offset| start + offset) {
            tokio::time::sleep_until(due).await;
            lateness.record(at(due - start), at(start.elapsed()));
        }
        lateness
    }))
}

fn timerfd_loop(
    offsets: impl Iterator<Item = Duration>,
    socket: Option<UdpSocket>,
) -> std::io::Result<Lateness> {
    let now = || {
        nix::time::ClockId::CLOCK_MONOTONIC
            .now()
            .map(Duration::from)
    };
    let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::empty())?;
    let (start, mut lateness) = (now()?, Lateness::default());
    for due in offsets.map(|offset| start + offset) {
        timer.set(
            Expiration::OneShot(due.into()),
            TimerSetTimeFlags::TFD_TIMER_ABSTIME,
        )?;
        timer.wait()?;
        lateness.record(at(due), at(now()?));
        if let Some(socket) = &socket {
            // A receiver that is still starting refuses the first.
            let _ = socket.send(&[0; 1_200]);
        }
    }
    Ok(lateness)
}
