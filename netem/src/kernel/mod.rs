//! The two back ends that carry any IP traffic, between network namespaces.

mod contain;
pub mod frame;
mod hosts;
mod namespace;
mod netem;
mod port;
mod script;
mod taps;
mod tc;
mod userspace;

pub(crate) use contain::contain;
pub(crate) use hosts::request_tcp_ecn;
pub(crate) use namespace::Namespace;
pub use netem::Netem;
pub use taps::{Captured, Taps};
pub use userspace::Userspace;
