//! Decoding the frames that arrived, each of which keeps its place among the sender's pictures.

use std::io::{self, BufWriter, Write};

use rtpbed_common::wire::video::Codec;
use tempfile::NamedTempFile;

use crate::ffmpeg::Error;
use crate::pictures::{self, Pictures, Size};

/// One thread, so that damage is concealed the same way each time; and every picture, however damaged.
/// Without the last option, ffmpeg would call a stream with much damage a failure.
const DECODING: &str =
    "-threads 1 -flags +output_corrupt+low_delay -flags2 +showall -copyts -f ivf -max_error_rate 1";

/// Frames in IVF, the simplest container that ffmpeg reads and that gives each a time. Ours is its place, in seconds.
pub(crate) struct Bitstream {
    file: BufWriter<NamedTempFile>,
    size: Size,
    is_empty: bool,
}

pub(crate) struct Decoder {
    pub(crate) pictures: Pictures,
    /// The place of each of those pictures among the sender's, the next one last.
    pub(crate) places: Vec<usize>,
    _file: NamedTempFile,
}

impl Bitstream {
    pub(crate) fn new(codec: Codec, size: Size) -> io::Result<Self> {
        let name = match codec {
            Codec::H264 => b"H264",
            Codec::Mpeg4 => b"FMP4",
        };
        let [width, height] = [size.width, size.height].map(|side| (side as u16).to_le_bytes());
        let (version_and_length, one) = ([0, 0, 32, 0], 1u32.to_le_bytes());
        let mut file = BufWriter::new(NamedTempFile::new()?);
        file.write_all(&[&b"DKIF"[..], &version_and_length, name].concat())?;
        file.write_all(&[&width[..], &height, &one, &one, &[0; 8]].concat())?;
        Ok(Self {
            file,
            size,
            is_empty: true,
        })
    }

    pub(crate) fn add(&mut self, place: usize, frame: &[u8]) -> io::Result<()> {
        self.is_empty = false;
        self.file.write_all(&(frame.len() as u32).to_le_bytes())?;
        self.file.write_all(&(place as u64).to_le_bytes())?;
        self.file.write_all(frame)
    }

    /// `None` if none of it can be decoded.
    pub(crate) fn decode(self) -> Result<Option<Decoder>, Error> {
        if self.is_empty {
            return Ok(None);
        }
        let file = self.file.into_inner().map_err(|error| error.into_error())?;
        let times = pictures::timestamps(DECODING, file.path())?;
        if times.is_empty() {
            return Ok(None);
        }
        let place = |micros: &i64| usize::try_from(micros / 1_000_000).unwrap_or(0);
        let filter = pictures::scale(&self.size.for_filter());
        Ok(Some(Decoder {
            pictures: Pictures::open(DECODING, file.path(), &filter)?,
            places: times.iter().rev().map(place).collect(),
            _file: file,
        }))
    }
}
