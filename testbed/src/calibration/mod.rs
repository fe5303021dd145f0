//! Measuring a link with probes, and comparing it with its configuration.

mod impairments;
mod probes;
mod trials;

pub use impairments::Impairments;
pub use probes::{read_topology, send_probes, skeleton};
pub use trials::{Asked, Finding};
