//! The network between a sender and a receiver: its description, a model of it, and the back ends that run it.
//!
//! This crate is an inner part of `rtpbed`. Only what that crate re-exports is a stable interface.

mod backend;
mod kernel;
mod model;
pub mod probe;
mod profile;
mod proxy;
mod relay;
mod topology;

pub use backend::{Backend, Site, Unavailable};
pub use kernel::{Captured, Netem, Taps, Userspace, frame};
pub use model::{Network, Packet};
pub use profile::QueueSize;
pub use proxy::Proxy;
pub use relay::Relay;
pub use topology::{End, Hop, Path, Topology};
