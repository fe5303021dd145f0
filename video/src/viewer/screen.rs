//! What is on the screen at each picture's turn, given the parts that reach the decoder and when they do.

use std::io::{BufRead, BufWriter, Write};
use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::wire::video::Codec;
use tempfile::NamedTempFile;

use super::Limit;
use super::record::{Picture, Record, Unit};
use crate::ffmpeg::{Error, Ffmpeg};
use crate::pictures::{self, Pictures, Size};

/// One thread, so that damage is concealed the same way each time; and every picture, however damaged.
const DECODING: &[&str] = &[
    "-threads",
    "1",
    "-flags",
    "+output_corrupt+low_delay",
    "-flags2",
    "+showall",
    "-copyts",
    "-f",
    "ivf",
];
/// ffmpeg would call a stream with much damage a failure.
const TOLERANCE: &[&str] = &["-max_error_rate", "1"];

pub(super) struct Screen {
    /// The decoder's pictures, with the file that it reads. Absent if none of it can be decoded.
    decoder: Option<(Pictures, NamedTempFile)>,
    /// The place of each of those pictures among the sender's, the next one last.
    places: Vec<usize>,
    /// For each of the sender's pictures, when all had come that the decoder gets of it and of those before.
    ready: Vec<Timestamp>,
    deadline: Option<Duration>,
    blank: Vec<u8>,
    /// Encoded pictures of which the decoder did not get everything.
    pub(super) damaged: usize,
}

impl Screen {
    /// The sender's own, which has all that was encoded.
    pub(super) fn at_sender(record: &Record, size: Size) -> Result<Self, Error> {
        Self::new(record, size, None, |picture, _| Some(picture.sent.time))
    }

    pub(super) fn at_receiver(record: &Record, size: Size, limit: Limit) -> Result<Self, Error> {
        let delay =
            |picture: &Picture, unit: &Unit| Some(unit.arrival?.seconds_since(picture.sent.time));
        // Playout starts when the first whole picture has waited for the length of the buffer.
        let whole = |picture: &Picture| {
            let delays: Option<Vec<f64>> =
                picture.units.iter().map(|u| delay(picture, u)).collect();
            delays?.into_iter().reduce(f64::max)
        };
        let first = record.pictures.iter().find_map(whole).unwrap_or_default();
        let (most, deadline) = match limit {
            Limit::None => (f64::INFINITY, None),
            Limit::Buffer(buffer) => (first + buffer.as_secs_f64(), None),
            Limit::Deadline(deadline) => (f64::INFINITY, Some(deadline)),
        };
        Self::new(record, size, deadline, |picture, unit| {
            unit.arrival.filter(|_| delay(picture, unit) <= Some(most))
        })
    }

    /// `arrival` tells when the decoder gets a unit, if it does.
    fn new(
        record: &Record,
        size: Size,
        deadline: Option<Duration>,
        arrival: impl Fn(&Picture, &Unit) -> Option<Timestamp>,
    ) -> Result<Self, Error> {
        let (codec, file) = (record.video.footage.codec, NamedTempFile::new()?);
        let mut out = BufWriter::new(file.as_file());
        out.write_all(&ivf_header(codec, size))?;
        let (mut ready, mut latest) = (Vec::new(), Timestamp::default());
        let (mut damaged, mut has_begun) = (0, false);
        for (picture, place) in record.pictures.iter().zip(0u64..) {
            let (mut frame, mut is_whole) = (Vec::new(), true);
            for unit in &picture.units {
                match arrival(picture, unit) {
                    Some(time) => {
                        latest = latest.max(time);
                        codec.append(&unit.bytes, &mut frame);
                    }
                    None => is_whole = false,
                }
            }
            ready.push(latest);
            damaged += usize::from(!is_whole && record.judged.contains(&(place as usize)));
            has_begun |= is_whole && picture.sent.key;
            if has_begun && !frame.is_empty() {
                out.write_all(&(frame.len() as u32).to_le_bytes())?;
                out.write_all(&place.to_le_bytes())?;
                out.write_all(&frame)?;
            }
        }
        out.into_inner().map_err(|error| error.into_error())?;
        let options = [DECODING, TOLERANCE].concat();
        let places = match has_begun {
            true => places(&options, &file)?,
            false => Vec::new(),
        };
        Ok(Self {
            decoder: match places.is_empty() {
                true => None,
                false => Some((Pictures::open(&options, file.path(), &size.filter())?, file)),
            },
            places,
            ready,
            deadline,
            blank: pictures::grey(size),
            damaged,
        })
    }

    /// Goes on to the turn of picture `place`, and tells whether that picture is the one shown.
    pub(super) fn turn(&mut self, place: usize, captured: Timestamp) -> Result<bool, Error> {
        let due = self
            .deadline
            .map_or(Timestamp::NEVER, |deadline| captured + deadline);
        let mut is_fresh = false;
        while let Some((decoder, _)) = &mut self.decoder
            && let Some(next) = self
                .places
                .pop_if(|next| *next <= place && self.ready[*next] <= due)
        {
            is_fresh = decoder.advance()? && next == place;
        }
        Ok(is_fresh)
    }

    /// The picture that is shown. Before the first, it is grey.
    pub(super) fn planes(&self) -> &[u8] {
        self.decoder
            .as_ref()
            .map_or(&self.blank, |(decoder, _)| &decoder.planes)
    }
}

/// IVF is the simplest container that ffmpeg reads and that gives each frame a time. Ours is its place.
fn ivf_header(codec: Codec, size: Size) -> Vec<u8> {
    let name = match codec {
        Codec::H264 => b"H264",
        Codec::Mpeg4 => b"FMP4",
    };
    let [width, height] = [size.width, size.height].map(|side| (side as u16).to_le_bytes());
    let (version_and_length, one) = ([0, 0, 32, 0], 1u32.to_le_bytes());
    [
        &b"DKIF"[..],
        &version_and_length,
        name,
        &width,
        &height,
        &one,
        &one,
        &[0; 8],
    ]
    .concat()
}

/// Which pictures the decoder makes of `file`, last first. Raw pictures carry no time, so this takes a pass of its own.
fn places(options: &[&str], file: &NamedTempFile) -> Result<Vec<usize>, Error> {
    let listing = "-vsync passthrough -enc_time_base -1 -vf scale=16:16:flags=neighbor -f framecrc";
    let mut ffmpeg = Ffmpeg::start(
        options,
        file.path(),
        &listing.split(' ').collect::<Vec<_>>(),
    )?;
    let mut places = Vec::new();
    for line in (&mut ffmpeg.output).lines() {
        let line = line?;
        let time = line.split(',').nth(2).filter(|_| !line.starts_with('#'));
        places.extend(time.map(|time| time.trim().parse().unwrap_or(0)));
    }
    ffmpeg.finish()?;
    places.reverse();
    Ok(places)
}
