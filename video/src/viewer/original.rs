//! The pictures that the sender was given, made again from its clip.

use std::path::Path;

use rtpbed_common::InputError;
use rtpbed_common::record::tables::ClipInfo;

use crate::clip::Clip;
use crate::ffmpeg::Error;
use crate::generated;
use crate::pictures::{self, ColorRange, Pictures, Size};

pub(super) enum Original {
    Generated(Size, Vec<u8>),
    Clip(Box<Playback>),
}

pub(super) struct Playback {
    clip: Clip,
    filter: String,
    pictures: Pictures,
    /// How many have been read since it was last opened.
    read: u32,
    /// After how many it starts again, once that is known.
    length: Option<u32>,
}

impl Original {
    /// Opens the clip of `footage`, or `moved` in its place, which has `raw_size` if it is not as it was sent.
    pub(super) fn open(
        footage: &ClipInfo,
        moved: Option<&Path>,
        raw_size: Option<Size>,
    ) -> Result<Self, Error> {
        let Some(path) = moved.or(footage.clip.as_deref()) else {
            let size = generated::size(footage.width, footage.height);
            return Ok(Self::Generated(size, Vec::new()));
        };
        if moved.is_none() && !path.exists() {
            let cause = "the clip that was sent is gone; say where it is with --reference";
            return Err(InputError::file(path, cause).into());
        }
        // A clip that is named anew must have the shape of what was sent, which the caller sees by its width.
        let size = pictures::fit(footage.width.filter(|_| moved.is_none()), footage.height);
        let stored = footage.raw_size.and_then(Size::from_sides);
        let raw_size = raw_size.or(stored.filter(|_| Clip::is_raw(path)));
        let clip = Clip::open(path, raw_size, "--raw-size")?;
        // Older senders left the range to ffmpeg, and the original must be what they encoded.
        let filter = match footage.limited_range {
            true => clip.filter(&size, ColorRange::Limited),
            false => pictures::scale(&size),
        };
        Ok(Self::Clip(Box::new(Playback {
            pictures: clip.pictures(&filter)?,
            clip,
            filter,
            read: 0,
            length: footage.pictures.filter(|length| *length > 0),
        })))
    }

    pub(super) fn size(&self) -> Size {
        match self {
            Self::Generated(size, _) => *size,
            Self::Clip(clip) => clip.pictures.size,
        }
    }

    pub(super) fn picture(&mut self, index: u32) -> Result<&[u8], Error> {
        match self {
            Self::Generated(size, planes) => {
                generated::draw(index, *size, planes);
                Ok(planes)
            }
            Self::Clip(clip) => clip.picture(index),
        }
    }
}

impl Playback {
    fn picture(&mut self, index: u32) -> Result<&[u8], Error> {
        loop {
            let wanted = self.length.map_or(index, |length| index % length);
            if self.read.checked_sub(1) == Some(wanted) {
                return Ok(&self.pictures.planes);
            } else if self.read > wanted {
                (self.pictures, self.read) = (self.clip.pictures(&self.filter)?, 0);
            } else if self.pictures.advance()? {
                self.read += 1;
            } else {
                self.pictures.finish_whole("reference")?;
                if self.read == 0 || self.length.replace(self.read).is_some() {
                    let cause = format!(
                        "it has {} pictures, fewer than the clip that was sent",
                        self.read
                    );
                    return Err(self.pictures.ffmpeg.fault(cause));
                }
            }
        }
    }
}
