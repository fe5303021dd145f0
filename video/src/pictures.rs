//! Raw pictures, as ffmpeg decodes them.

use std::io::{BufRead, Read};
use std::path::Path;

use rtpbed_common::settings::Value;

use crate::ffmpeg::{Error, Features, Ffmpeg};

/// The sides that a raw picture may have. SSIM needs a window of 8 by 8.
const SIDES: std::ops::RangeInclusive<usize> = 8..=16_384;

/// The size of a picture, which is its luma and then two planes of chroma at half that each way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Size {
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

    /// As ffmpeg's `scale` filter takes it.
    pub(crate) fn for_filter(self) -> String {
        format!("{}:{}", self.width, self.height)
    }

    /// ffmpeg's options for an input of raw pictures of this size.
    pub(crate) fn raw_options(self) -> String {
        format!("-f rawvideo -pix_fmt yuv420p -video_size {self}")
    }

    /// As it is stored.
    pub(crate) fn sides(self) -> [u32; 2] {
        [self.width as u32, self.height as u32]
    }

    pub(crate) fn from_sides(sides: [u32; 2]) -> Option<Self> {
        let [width, height] = sides.map(|side| side as usize);
        (SIDES.contains(&width) && SIDES.contains(&height)).then_some(Self { width, height })
    }
}

impl Value for Size {
    fn parse(text: &str) -> Result<Self, String> {
        let sides = || {
            let (width, height) = text.trim().split_once(['x', 'X'])?;
            Self::from_sides([width.parse().ok()?, height.parse().ok()?])
        };
        sides().ok_or_else(|| {
            format!("`{text}` is not a size from 8x8 to 16384x16384, such as 352x288")
        })
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

impl std::fmt::Display for Size {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}x{}", self.width, self.height)
    }
}

/// The size of pictures of `height`, which keep their shape unless they are given a `width`, for [`scale`].
pub(crate) fn fit(width: Option<u32>, height: u32) -> String {
    format!("{}:{height}", width.map_or(-2, i64::from))
}

/// ffmpeg's filter for 8-bit 4:2:0 pictures, given the arguments of its `scale`.
pub(crate) fn scale(arguments: &str) -> String {
    format!("scale={arguments},format=yuv420p")
}

/// The values that luma takes from black to white.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ColorRange {
    /// 16 to 235, which is also what a file without a label has.
    Limited,
    /// 0 to 255.
    Full,
}

/// What the first line of a YUV4MPEG2 stream tells.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Header {
    pub(crate) size: Size,
    pub(crate) range: ColorRange,
}

impl Header {
    pub(crate) fn read(ffmpeg: &mut Ffmpeg) -> Result<Self, Error> {
        let mut line = String::new();
        ffmpeg.output.read_line(&mut line)?;
        let field = |letter| {
            line.split_whitespace()
                .find_map(|field| field.strip_prefix(letter)?.parse::<usize>().ok())
        };
        let Some((width, height)) = field('W').zip(field('H')) else {
            ffmpeg.finish()?;
            return Err(ffmpeg.fault("it has no pictures"));
        };
        Ok(Self {
            size: Size { width, height },
            range: match line.contains("XCOLORRANGE=FULL") {
                true => ColorRange::Full,
                false => ColorRange::Limited,
            },
        })
    }
}

/// The presentation time in microseconds of each picture that [`Pictures::open`] gives.
///
/// Raw pictures carry no time, so this takes a pass of its own.
pub(crate) fn timestamps(before: &str, path: &Path) -> Result<Vec<i64>, Error> {
    let passthrough = Features::get()?.passthrough;
    let listing = "-enc_time_base 1:1000000 -vf scale=16:16:flags=neighbor -f framecrc";
    let (before, after) = (
        format!("{before} -copyts"),
        format!("{passthrough} {listing}"),
    );
    let mut ffmpeg = Ffmpeg::start(&before, path, &after)?;
    let mut times = Vec::new();
    for line in (&mut ffmpeg.output).lines() {
        let line = line?;
        if !line.starts_with('#') {
            let time = line
                .split(',')
                .nth(2)
                .and_then(|time| time.trim().parse().ok());
            times.push(
                time.ok_or_else(|| Error::Unsupported(format!("`{line}` has no timestamp")))?,
            );
        }
    }
    ffmpeg.finish()?;
    Ok(times)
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
    pub(crate) fn open(before: &str, path: &Path, filter: &str) -> Result<Self, Error> {
        let passthrough = Features::get()?.passthrough;
        let after = format!("{passthrough} -vf {filter} -pix_fmt yuv420p -f yuv4mpegpipe");
        let mut ffmpeg = Ffmpeg::start(before, path, &after)?;
        let size = Header::read(&mut ffmpeg)?.size;
        if size.width.min(size.height) < *SIDES.start() {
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
