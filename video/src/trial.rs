//! Trying, on a few small pictures, each thing that is asked of ffmpeg.

use std::io;
use std::path::Path;

use openh264::encoder::Encoder;
use openh264::formats::YUVSlices;
use rtpbed_common::wire::video::Codec;

use crate::clip::Clip;
use crate::ffmpeg::{self, Error};
use crate::generated;
use crate::ladder::{Encoding, Rung};
use crate::pictures::Size;
use crate::quality::Quality;
use crate::viewer::decoder::{self, Bitstream};
use crate::viewer::output::{self, Recorder};

const SIZE: Size = Size {
    width: 64,
    height: 48,
};
const FRAMES: u32 = 3;

/// What the installed ffmpeg was found to do.
#[derive(Debug)]
pub struct FfmpegTrial {
    /// As it names itself: `version 5.1.6`.
    pub version: String,
    /// Whether it can build ladders in H.264.
    pub libx264: Result<(), Error>,
}

impl FfmpegTrial {
    /// Fails, naming the step, if `quality`, a clip or a ladder in MPEG-4 would not work.
    pub fn run() -> Result<Self, Error> {
        let version = version()?;
        let folder = tempfile::tempdir()?;
        let picture = |index| {
            let mut planes = Vec::new();
            generated::draw(index, SIZE, &mut planes);
            planes
        };
        let pictures: Vec<_> = (0..FRAMES).map(picture).collect();
        let raw = folder.path().join("trial.yuv");
        std::fs::write(&raw, pictures.concat())?;
        let clip = step("read a clip", Clip::open(&raw, Some(SIZE), "its size"))?;
        let stem = folder.path().join("played");
        step(
            "store and compare video",
            round_trip(&pictures, &clip, &stem),
        )?;
        step("decode H.264", decode_h264(&pictures))?;
        step("encode JPEG", output::jpeg(&pictures[0], SIZE))?;
        step("encode MPEG-4", encode(&clip, Codec::Mpeg4))?;
        Ok(Self {
            version,
            libx264: encode(&clip, Codec::H264),
        })
    }
}

/// The files are ours, so any failure is ffmpeg's.
fn step<T>(what: &str, result: Result<T, Error>) -> Result<T, Error> {
    result.map_err(|error| {
        let cause = match error {
            Error::Input(error) => error.to_string(),
            Error::Unsupported(cause) => cause,
            other => other.to_string(),
        };
        Error::Unsupported(format!("it cannot {what}: {cause}"))
    })
}

fn version() -> Result<String, Error> {
    let text = ffmpeg::ask("-version")?.unwrap_or_default();
    let words: Vec<_> = text.split(' ').skip(1).take(2).collect();
    Ok(words.join(" "))
}

fn expect(holds: bool) -> Result<(), Error> {
    holds
        .then_some(())
        .ok_or_else(|| Error::Unsupported("the pictures come back wrong".into()))
}

fn round_trip(pictures: &[Vec<u8>], original: &Clip, stem: &Path) -> Result<(), Error> {
    let mut recorder = Recorder::start(stem, SIZE, 30.0)?;
    pictures
        .iter()
        .try_for_each(|planes| recorder.add(planes))?;
    recorder.finish()?;
    let played = Clip::open(&recorder.path, None, "its size")?;
    let quality = Quality::of(original, &played, None)?;
    expect(quality.frames == pictures.len() && quality.scores.ssim_y.min > 0.999_999)
}

/// The frames are given places with gaps, as after a loss, and must come back with them.
fn decode_h264(pictures: &[Vec<u8>]) -> Result<(), Error> {
    let (mut encoder, Size { width, height }) = (Encoder::new().map_err(io::Error::other)?, SIZE);
    let mut bitstream = Bitstream::new(Codec::H264, SIZE)?;
    let places = [0, 1, 4];
    for (planes, place) in pictures.iter().zip(places) {
        let (luma, chroma) = planes.split_at(SIZE.luma());
        let (u, v) = chroma.split_at(chroma.len() / 2);
        let picture = YUVSlices::new((luma, u, v), (width, height), (width, width / 2, width / 2));
        let frame = encoder.encode(&picture).map_err(io::Error::other)?;
        bitstream.add(place, &frame.to_vec())?;
    }
    let Some(decoder::Decoder { places: found, .. }) = bitstream.decode()? else {
        return expect(false);
    };
    expect(found.into_iter().rev().eq(places))
}

fn encode(clip: &Clip, codec: Codec) -> Result<(), Error> {
    let encoding = Encoding {
        video: clip,
        codec,
        height: SIZE.height as u32,
        fps: 30.0,
        frames: 2 * FRAMES,
        gop: FRAMES,
        is_one_of_several: false,
    };
    encoding.check_encoder()?;
    encoding.trace(Rung::Rate(100), &mut false, None, |_| ())?;
    Ok(())
}
