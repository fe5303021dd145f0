//! The two back ends that carry any IP traffic, between network namespaces.

mod frame;
mod hosts;
mod namespace;
mod netem;
mod port;
mod script;
mod tc;
mod userspace;

pub(crate) use namespace::Namespace;
pub use netem::Netem;
pub use userspace::Userspace;
