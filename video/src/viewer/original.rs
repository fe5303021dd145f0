//! The pictures that the sender was given, made again from its clip.

use std::path::{Path, PathBuf};

use rtpbed_common::InputError;
use rtpbed_common::record::tables::Footage;

use crate::ffmpeg::Error;
use crate::generated;
use crate::pictures::{self, Pictures, Size};

pub(super) enum Original {
    Generated(Size, Vec<u8>),
    Clip(Box<Clip>),
}

pub(super) struct Clip {
    path: PathBuf,
    filter: String,
    pictures: Pictures,
    /// How many have been read since it was last opened.
    read: u32,
    /// After how many it starts again, once that is known.
    length: Option<u32>,
}

impl Original {
    /// Opens the clip of `footage`, or `moved` in its place.
    pub(super) fn open(footage: &Footage, moved: Option<&Path>) -> Result<Self, Error> {
        let Some(path) = moved.or(footage.clip.as_deref()) else {
            let size = generated::size(footage.width, footage.height);
            return Ok(Self::Generated(size, Vec::new()));
        };
        if moved.is_none() && !path.exists() {
            let cause = "the clip that was sent is gone; say where it is with --reference";
            return Err(InputError::file(path, cause).into());
        }
        // A clip that is named anew must have the shape of what was sent, which the caller sees by its width.
        let filter = pictures::scale(footage.width.filter(|_| moved.is_none()), footage.height);
        Ok(Self::Clip(Box::new(Clip {
            pictures: Pictures::open(&[], path, &filter)?,
            path: path.to_owned(),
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

impl Clip {
    fn picture(&mut self, index: u32) -> Result<&[u8], Error> {
        loop {
            let wanted = self.length.map_or(index, |length| index % length);
            if self.read.checked_sub(1) == Some(wanted) {
                return Ok(&self.pictures.planes);
            } else if self.read > wanted {
                (self.pictures, self.read) = (Pictures::open(&[], &self.path, &self.filter)?, 0);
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
