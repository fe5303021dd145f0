//! The engine: scenarios, their runs in virtual and in real time, cross traffic, other programs and suites.
//!
//! This crate is an inner part of `rtpbed`. Only what that crate re-exports is a stable interface.

mod api;
mod browser;
pub mod calibration;
mod control;
pub mod doctor;
mod error;
mod external;
pub mod folders;
mod observe;
pub mod program;
pub mod run;
pub mod scenario;
pub mod search;
pub mod standalone;
pub mod suite;
mod traffic;

pub use api::{RunOptions, Scenario};
pub use control::{Control, ERROR_VARIABLE, PARENT_VARIABLE};
pub use error::Error;

type Result<T, E = Error> = std::result::Result<T, E>;
