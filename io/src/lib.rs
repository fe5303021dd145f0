//! Sockets, timers and files: what puts a sans-I/O [`Endpoint`](rtpbed_common::endpoint::Endpoint) on the network, and
//! its records on the disk.
//!
//! This crate is an inner part of `rtpbed`. Only what that crate re-exports is a stable interface.

mod batch;
mod driver;
mod rtcp_socket;
mod socket;
mod timer;
mod turns;
mod writer;

pub use batch::{BatchTrigger, GATHER};
pub use driver::{Driver, Stop, Stopper};
pub use socket::Socket;
pub use timer::Timer;
pub use turns::prefer_short_turns;
pub use writer::{Folder, Writer};

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use tokio::io::{Interest, unix::AsyncFd};

/// Has tokio watch a descriptor for reading. The `'static` bound admits only types that keep theirs open.
#[allow(unsafe_code)]
fn watch_readable<T: AsFd + AsRawFd + 'static>(owner: T) -> io::Result<AsyncFd<T>> {
    // SAFETY: `owner` holds its one descriptor open until it is dropped, and the `AsyncFd` holds `owner`.
    Ok(unsafe { AsyncFd::register_with_interest(owner, Interest::READABLE) }?)
}
