//! A WebRTC call between two Chromium browsers as the two ends of a flow.
//!
//! Each browser shows `page.html` and is driven over the DevTools protocol (`process`). `call` relays their signalling
//! and keeps the flow's times. What the pages report becomes records in `stats` and `frames`.

mod call;
mod config;
mod frames;
mod messages;
mod picture;
mod process;
mod shortcut;
mod stats;

pub(crate) use call::{Call, NEGOTIATION_LEAD};
pub(crate) use config::{CONTROLLER, Config, SELECTED, calls_in};
