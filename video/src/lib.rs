//! Real video: ladders of encodings, a live encoder, and the quality of the picture that the viewer gets.
//!
//! This crate is an inner part of `rtpbed`. Only what that crate re-exports is a stable interface.

mod ffmpeg;
mod generated;
mod ladder;
mod live;
mod measure;
mod pictures;
mod quality;
mod viewer;

pub use ladder::{Encoding, Rung};
pub use measure::Scores;
pub use quality::Quality;
pub use viewer::{Assessment, Limit, Request};

/// The sources that a flow can name beside the sender's own.
pub const SOURCES: &[rtpbed_sender::source::Entry] = &[live::ENTRY];
