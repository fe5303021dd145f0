//! The real bytes of a ladder: `ladder.json`, and beside each trace the bitstream that it was made from.

use std::path::Path;

use bytes::Bytes;
use rtpbed_common::record::tables::ClipInfo;
use rtpbed_common::wire::video::Codec;
use rtpbed_common::{DataSize, InputError, text};

use super::TracedFrame;

const MAX_DESCRIPTION: DataSize = DataSize::from_bytes(100_000);
/// A bitstream is held in memory.
const MAX_BYTES: u64 = 1_000_000_000;

/// What the ladder in `folder` was made from, if it has bitstreams.
pub(super) fn footage(folder: &Path) -> Result<Option<ClipInfo>, InputError> {
    let path = folder.join(ClipInfo::LADDER_FILE);
    if !path.exists() {
        return Ok(None);
    }
    text::parse_json(&text::read(&path, MAX_DESCRIPTION)?, &path)
}

/// The bytes of each of the `frames` of the file `trace`.
pub(super) fn read(
    trace: &Path,
    codec: Codec,
    frames: &[TracedFrame],
) -> Result<Vec<Bytes>, InputError> {
    let path = trace.with_extension(codec.extension());
    let fault = |cause: String| InputError::file(&path, cause);
    let unreadable = |error| fault(format!("cannot read this bitstream: {error}"));
    let traced: DataSize = frames.iter().map(|frame| frame.size).sum();
    if traced.bytes() > MAX_BYTES {
        return Err(fault(format!("a bitstream has at most {MAX_BYTES} bytes")));
    }
    let unequal = |found: u64| {
        let traced = traced.bytes();
        (found != traced)
            .then(|| fault(format!("it has {found} bytes, but its trace has {traced}")))
    };
    unequal(path.metadata().map_err(unreadable)?.len()).map_or(Ok(()), Err)?;
    let mut rest = Bytes::from(std::fs::read(&path).map_err(unreadable)?);
    unequal(rest.len() as u64).map_or(Ok(()), Err)?;
    let cut = |(number, frame): (usize, &TracedFrame)| {
        let bytes = rest.split_to(frame.size.bytes() as usize);
        match bytes[..] {
            [0, 0, 1, _, ..] | [0, 0, 0, 1, _, ..] => Ok(bytes),
            _ => Err(fault(format!(
                "it is damaged: frame {number} does not begin where its trace says"
            ))),
        }
    };
    frames.iter().enumerate().map(cut).collect()
}
