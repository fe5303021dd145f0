//! The sending end: a transport with a pacer and a congestion controller, and the streams that share it.
//!
//! This crate is an inner part of `rtpbed`. Only what that crate re-exports is a stable interface.

mod allocation;
mod audio;
mod breakers;
mod config;
pub mod control;
mod controller_handle;
mod fec;
mod feedback;
mod group_setup;
mod identifiers;
mod media;
mod pacer;
mod pauses;
mod repair;
mod sdp;
mod sender;
mod session;
pub mod source;
mod state_columns;
mod stream;

pub use audio::AudioConfig;
pub use breakers::BreakerAction;
pub use config::SenderConfig;
pub use sender::{Member, Sender};
pub use session::Totals;
pub use stream::StreamConfig;

/// Reads settings from TOML text.
#[cfg(test)]
fn read_toml<T>(
    text: &str,
    read: impl FnOnce(
        &mut rtpbed_common::settings::Settings<'_>,
    ) -> Result<T, rtpbed_common::InputError>,
) -> Result<T, rtpbed_common::InputError> {
    let tree = rtpbed_common::settings::Tree::parse(text, "test.toml".as_ref())?;
    Ok(rtpbed_common::settings::Settings::read(&tree, read)?.0)
}
