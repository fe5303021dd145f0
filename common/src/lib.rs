//! What the crates of rtpbed share: units, time, settings, wire formats, typed records and `Endpoint`. It has no runtime.
//!
//! This crate is an inner part of `rtpbed`. Only what that crate re-exports is a stable interface.

pub mod endpoint;
mod error;
mod forward;
pub mod record;
mod schedule;
mod seed;
pub mod settings;
mod skew;
pub mod text;
mod time;
mod timeline;
pub mod trace;
pub mod transfer;
mod units;
pub mod wire;

pub use error::{InputError, Origin};
pub use schedule::Schedule;
pub use seed::{Rng, Seed};
pub use skew::ClockError;
pub use time::{Clock, Millis, Timestamp, earliest};
pub use timeline::Timeline;
pub use units::{Bitrate, DataSize, Ratio};
