//! Ctrl-C and SIGTERM. The first asks for an orderly end, the second for a quick one, and the third exits.

use std::io;

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, raise};
use nix::unistd::getppid;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

/// The exit code of a process that Ctrl-C ended.
const INTERRUPTED: i32 = 130;

/// The variable that holds the id of a process with which this one must end.
pub(crate) const PARENT_VARIABLE: &str = "RTPBED_PARENT";

/// How often the user has asked to stop.
#[derive(Debug, Clone)]
pub(crate) struct Interrupt(watch::Receiver<u32>);

impl Interrupt {
    /// Takes over both signals. This starts a thread.
    pub(crate) fn listen() -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_io()
            .build()?;
        let (mut interrupt, mut terminate) = {
            let _inside = runtime.enter();
            (
                signal(SignalKind::interrupt())?,
                signal(SignalKind::terminate())?,
            )
        };
        if let Some(parent) = std::env::var_os(PARENT_VARIABLE) {
            set_pdeathsig(Signal::SIGTERM)?;
            if parent != *getppid().to_string() {
                raise(Signal::SIGTERM)?;
            }
        }
        let (count, watcher) = watch::channel(0);
        let listen = async move {
            for times in 1..=3 {
                tokio::select! {
                    _ = interrupt.recv() => {}
                    _ = terminate.recv() => {}
                }
                count.send_replace(times);
            }
            std::process::exit(INTERRUPTED);
        };
        std::thread::Builder::new()
            .name("signals".into())
            .spawn(move || runtime.block_on(listen))?;
        Ok(Self(watcher))
    }

    pub(crate) fn count(&self) -> u32 {
        *self.0.borrow()
    }

    /// Waits for the first signal.
    pub(crate) async fn wait(&self) {
        let _ = self.0.clone().wait_for(|count| *count > 0).await;
    }
}
