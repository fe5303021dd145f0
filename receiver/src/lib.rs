//! The receiving end: it logs arrivals, assembles frames, and sends feedback and key-frame requests.
//!
//! This crate is an inner part of `rtpbed`. Only what that crate re-exports is a stable interface.

mod arrivals;
mod bundle;
mod clock_rate;
mod codec;
mod feedback;
mod frames;
mod key_requests;
mod late_frames;
mod nack;
mod payloads;
mod receiver;
mod recovery;
mod remote;
mod return_path;
mod signalling;
mod statistics;
mod stream;
mod transport_id;

pub use receiver::{Receiver, Tallies};
pub use recovery::Recovery;
pub use remote::Tally;
pub use return_path::RtcpRoute;
pub use signalling::Signalling;
