//! Unpacking gzip, of which a small file can stand for more than any memory holds.

use std::io::{self, BufRead, Read, Take};

use flate2::bufread::MultiGzDecoder;

/// Logs and captures pack to a fifth or a fiftieth. A line that is only repeated packs to a three-hundredth.
const MAX_RATIO: u64 = 200;
/// This many bytes are unpacked at any ratio.
const ALLOWANCE: u64 = 16_000_000;

pub(super) struct Unpacked<R> {
    /// The `Take` counts the packed bytes.
    decoder: MultiGzDecoder<Take<R>>,
    unpacked: u64,
}

impl<R: BufRead> Unpacked<R> {
    pub(super) fn new(packed: R) -> Self {
        Self {
            decoder: MultiGzDecoder::new(packed.take(u64::MAX)),
            unpacked: 0,
        }
    }
}

impl<R: BufRead> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let packed = u64::MAX - self.decoder.get_ref().limit();
        if self.unpacked > ALLOWANCE.max(packed * MAX_RATIO) {
            return Err(io::Error::other(format!(
                "it unpacks to more than {MAX_RATIO} times its size; if it should, unpack it first"
            )));
        }
        let damaged = |error| io::Error::other(format!("it cannot be unpacked: {error}"));
        let length = self.decoder.read(buffer).map_err(damaged)?;
        self.unpacked += length as u64;
        Ok(length)
    }
}
