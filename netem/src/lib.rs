//! The network between a sender and a receiver: its description, a model of it, and the back ends that run it.
//!
//! This crate is an inner part of `rtpbed`. Only what that crate re-exports is a stable interface.

mod backend;
mod link;
mod network;
mod relay;
mod topology;

pub use backend::{Backend, Site};
pub use network::{Network, Packet};
pub use relay::Relay;
pub use topology::{End, Hop, Path, Topology};
