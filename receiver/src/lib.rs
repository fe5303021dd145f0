//! The receiving end: it logs arrivals, assembles frames, and sends feedback and key-frame requests.
//!
//! This crate is an inner part of `rtpbed`. Only what that crate re-exports is a stable interface.

mod arrivals;
mod feedback;
mod frames;
mod key_requests;
mod late_frames;
mod nack;
mod receiver;
mod remote;
mod return_path;
mod statistics;
mod stream;

pub use receiver::{Receiver, Tallies};
pub use remote::Tally;
