//! Ctrl-C and SIGTERM. The first asks for an orderly end, the second for a quick one, and the third exits.

use std::io;

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, raise};
use nix::unistd::getppid;
use rtpbed_testbed::{Control, PARENT_VARIABLE};
use tokio::signal::unix::{SignalKind, signal};

/// The exit code of a process that Ctrl-C ended.
const INTERRUPTED: i32 = 130;

/// Takes over both signals, and passes them on as requests to stop. This starts a thread.
pub(crate) fn listen() -> io::Result<Control> {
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
    let control = Control::default();
    let told = control.clone();
    let listen = async move {
        for _ in 0..3 {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            told.stop();
        }
        std::process::exit(INTERRUPTED);
    };
    std::thread::Builder::new()
        .name("signals".into())
        .spawn(move || runtime.block_on(listen))?;
    Ok(control)
}
