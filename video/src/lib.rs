//! Real video, through the distribution's ffmpeg: ladders of encodings, and picture quality.
//!
//! This crate is an inner part of `rtpbed`. Only what that crate re-exports is a stable interface.

mod ffmpeg;
mod ladder;
mod quality;

pub use ffmpeg::Error;
pub use ladder::{Codec, Encoding, Rung};
pub use quality::{Quality, Series};
