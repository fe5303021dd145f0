//! Real video: ladders of encodings, a live encoder, and the quality of the picture that the viewer gets.
//!
//! This crate is an inner part of `rtpbed`. Only what that crate re-exports is a stable interface.

mod align;
mod clip;
mod ffmpeg;
mod generated;
mod ladder;
mod ladder_build;
mod live;
mod measure;
mod pictures;
mod quality;
mod trial;
mod viewer;

pub use align::Alignment;
pub use clip::Clip;
pub use ffmpeg::Error;
pub use ladder::{Encoding, Rung};
pub use ladder_build::{LadderBuild, LadderProgress};
pub use measure::Scores;
pub use pictures::Size;
pub use quality::Quality;
pub use trial::FfmpegTrial;
pub use viewer::{Assessment, Limit, Request, verify_recording};

/// The sources that a flow can name beside the sender's own.
pub const SOURCES: &[rtpbed_sender::source::Entry] = &[live::ENTRY];
