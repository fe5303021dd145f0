//! Unpacking gzip, of which a small file can stand for more than any memory holds.

use std::io::{self, BufRead, Read, Take};

use flate2::bufread::MultiGzDecoder;

/// Logs and captures pack to a fifth or a fiftieth. A line that is only repeated packs to a three-hundredth.
const MAX_RATIO: u64 = 200;
/// This many bytes are unpacked at any ratio: the longest trace of losses, with CRLF.
const ALLOWANCE: u64 = 64_000_000;
/// The maximum number of compressed bytes that one read may take.
const MAX_STEP: u64 = 1_000_000;

pub(super) struct Unpacked<R> {
    /// The `Take` counts the packed bytes.
    decoder: MultiGzDecoder<Take<R>>,
    packed: u64,
    unpacked: u64,
}

impl<R: BufRead> Unpacked<R> {
    pub(super) fn new(packed: R) -> Self {
        Self {
            decoder: MultiGzDecoder::new(packed.take(MAX_STEP)),
            packed: 0,
            unpacked: 0,
        }
    }
}

impl<R: BufRead> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unpacked > ALLOWANCE.max(self.packed * MAX_RATIO) {
            return Err(io::Error::other(format!(
                "it unpacks to more than {MAX_RATIO} times its size; if it should, unpack it first"
            )));
        }
        let damaged = |error| io::Error::other(format!("it cannot be unpacked: {error}"));
        let limit = buffer.len().min(super::BUFFER);
        let read = self.decoder.read(&mut buffer[..limit]);
        let left = self.decoder.get_ref().limit();
        if left == 0 {
            let cause = format!("{MAX_STEP} bytes of it unpack to nothing");
            return Err(io::Error::other(cause));
        }
        self.decoder.get_mut().set_limit(MAX_STEP);
        self.packed += MAX_STEP - left;
        let length = read.map_err(damaged)?;
        self.unpacked += length as u64;
        Ok(length)
    }
}
