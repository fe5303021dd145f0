//! Raw pictures, as ffmpeg decodes them.

use std::io::{BufRead, Read};
use std::path::Path;

use crate::ffmpeg::{Error, Ffmpeg};

/// The size of a picture, which is its luma and then two planes of chroma at half that each way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Size {
    pub(crate) width: usize,
    pub(crate) height: usize,
}

impl Size {
    pub(crate) fn luma(self) -> usize {
        self.width * self.height
    }

    pub(crate) fn bytes(self) -> usize {
        self.luma() + 2 * self.width.div_ceil(2) * self.height.div_ceil(2)
    }

    /// ffmpeg's filter that gives it.
    pub(crate) fn filter(self) -> String {
        scale(Some(self.width as u32), self.height as u32)
    }
}

impl std::fmt::Display for Size {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}x{}", self.width, self.height)
    }
}

/// ffmpeg's filter for pictures of `height`, which keep their shape unless they are given a `width`.
pub(crate) fn scale(width: Option<u32>, height: u32) -> String {
    let width = width.map_or(-2, i64::from);
    format!("scale={width}:{height},format=yuv420p")
}

/// The pictures of a video, one after another.
pub(crate) struct Pictures {
    pub(crate) ffmpeg: Ffmpeg,
    pub(crate) size: Size,
    /// The last picture. Before the first, it is grey.
    pub(crate) planes: Vec<u8>,
}

impl Pictures {
    /// Decodes `path`, with the options `before` it, through `filter`.
    pub(crate) fn open(before: &[&str], path: &Path, filter: &str) -> Result<Self, Error> {
        let form = ["-pix_fmt", "yuv420p", "-f", "yuv4mpegpipe"];
        let after = [&["-vsync", "passthrough", "-vf", filter][..], &form].concat();
        let mut ffmpeg = Ffmpeg::start(before, path, &after)?;
        let mut header = String::new();
        ffmpeg.output.read_line(&mut header)?;
        let field = |letter| {
            header
                .split_whitespace()
                .find_map(|field| field.strip_prefix(letter)?.parse::<usize>().ok())
        };
        let Some((width, height)) = field('W').zip(field('H')) else {
            ffmpeg.finish()?;
            return Err(ffmpeg.fault("it has no pictures"));
        };
        let size = Size { width, height };
        if width.min(height) < 8 {
            return Err(ffmpeg.fault("its pictures are smaller than 8x8"));
        }
        let planes = grey(size);
        Ok(Self {
            ffmpeg,
            size,
            planes,
        })
    }

    /// Reads the next picture, or keeps the last and gives `false`.
    pub(crate) fn advance(&mut self) -> Result<bool, Error> {
        let more = self.ffmpeg.output.skip_until(b'\n')? > 0;
        if more {
            self.ffmpeg.output.read_exact(&mut self.planes)?;
        }
        Ok(more)
    }

    /// After the last picture, sees that ffmpeg found nothing wrong with `what` they are.
    pub(crate) fn finish_whole(&mut self, what: &str) -> Result<(), Error> {
        self.ffmpeg.finish()?.map_or(Ok(()), |complaint| {
            let cause = format!("the {what} is damaged; ffmpeg says: {complaint}");
            Err(self.ffmpeg.fault(cause))
        })
    }
}

pub(crate) fn grey(size: Size) -> Vec<u8> {
    vec![128; size.bytes()]
}
