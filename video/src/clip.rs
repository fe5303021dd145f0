//! A user's video file, and what must be known of it before its pictures can be compared.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use rtpbed_common::InputError;

use crate::ffmpeg::{Error, Ffmpeg};
use crate::pictures::{self, ColorRange, Header, Pictures, Size};

/// The YUV formats that reach the probe unconverted. A conversion would lose their colour range.
const PROBED_FORMATS: &str = "format=yuv420p|yuv422p|yuv444p|yuvj420p|yuvj422p|yuvj444p|\
    yuv420p10le|yuv422p10le|yuv444p10le|yuv420p12le|yuv422p12le|yuv444p12le";

/// A video that ffmpeg reads.
#[derive(Debug, Clone)]
pub struct Clip {
    pub(crate) path: PathBuf,
    /// The size of its pictures, if it is raw YUV.
    pub(crate) raw_size: Option<Size>,
    /// Absent for a pipe, which can be read only once.
    pub(crate) header: Option<Header>,
}

impl Clip {
    /// Whether `path` is raw YUV, which does not tell the size of its pictures.
    pub fn is_raw(path: &Path) -> bool {
        path.extension()
            .is_some_and(|extension| extension.eq_ignore_ascii_case("yuv"))
    }

    /// Looks at its first picture. `setting` is the flag or key that gives `raw_size`.
    pub fn open(path: &Path, raw_size: Option<Size>, setting: &str) -> Result<Self, Error> {
        let refuse = |cause: String| Err(InputError::file(path, cause).into());
        let file = path
            .metadata()
            .map_err(|error| InputError::file(path, error))?;
        match (Self::is_raw(path), raw_size) {
            (true, None) => {
                return refuse(format!(
                    "raw YUV does not tell the size of its pictures; give it with {setting}, as in 352x288"
                ));
            }
            (false, Some(_)) => {
                return refuse(format!("{setting} is for raw video, in a .yuv file"));
            }
            (true, Some(size)) if !file.len().is_multiple_of(size.bytes() as u64) => {
                return refuse(format!(
                    "its {} bytes are not a whole number of 8-bit 4:2:0 pictures of {size}; check {setting}",
                    file.len()
                ));
            }
            _ => {}
        }
        let mut clip = Self {
            path: path.to_owned(),
            raw_size,
            header: None,
        };
        if file.is_file() || file.is_dir() {
            let first = format!("-vf {PROBED_FORMATS} -frames:v 1 -strict -1 -f yuv4mpegpipe");
            let mut ffmpeg = Ffmpeg::start(&clip.options(), path, &first)?;
            clip.header = Some(Header::read(&mut ffmpeg)?);
        }
        Ok(clip)
    }

    /// ffmpeg's options before the file's name.
    pub(crate) fn options(&self) -> String {
        self.raw_size.map(Size::raw_options).unwrap_or_default()
    }

    pub(crate) fn is_full_range(&self) -> bool {
        self.header
            .is_some_and(|header| header.range == ColorRange::Full)
    }

    /// ffmpeg's filter that scales it to `size`, written as that filter's `W:H`, and converts it to `range`.
    pub(crate) fn filter(&self, size: &str, range: ColorRange) -> String {
        // Unless it is told the input's range, ffmpeg 4.4 relabels a picture that it need not scale.
        let from = if self.is_full_range() { "pc" } else { "auto" };
        let to = match range {
            ColorRange::Limited => "tv",
            ColorRange::Full => "pc",
        };
        pictures::scale(&format!("{size}:in_range={from}:out_range={to}"))
    }

    pub(crate) fn pictures(&self, filter: &str) -> Result<Pictures, Error> {
        Pictures::open(&self.options(), &self.path, filter)
    }

    /// Each picture's presentation time in microseconds, unless the file has none or cannot be read twice.
    pub(crate) fn timestamps(&self) -> Result<Option<Vec<i64>>, Error> {
        if self.raw_size.is_some() || self.header.is_none() || self.is_elementary_stream()? {
            return Ok(None);
        }
        pictures::timestamps("", &self.path).map(Some)
    }

    /// For a bitstream without a container ffmpeg makes timestamps up, often at 25 frames a second.
    fn is_elementary_stream(&self) -> Result<bool, InputError> {
        let mut start = Vec::new();
        File::open(&self.path)
            .and_then(|file| file.take(8).read_to_end(&mut start))
            .map_err(|error| InputError::file(&self.path, error))?;
        Ok(match start[..] {
            // An MP4 box and an MPEG program stream can begin like a start code.
            [_, _, _, _, b'f', b't', b'y', b'p'] | [0, 0, 1, 0xba, ..] => false,
            [0, 0, 1, ..] | [0, 0, 0, 1, ..] | [0xff, 0xd8, ..] => true,
            _ => false,
        })
    }
}
