//! Encoding a clip as a live encoder would, to make the traces of a ladder (RFC 8593, section 6.1).

use std::fmt::Write as _;
use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use rtpbed_common::record::tables::ClipInfo;
use rtpbed_common::settings::Value;
use rtpbed_common::wire::video::Codec;

use crate::clip::Clip;
use crate::ffmpeg::{Error, Features, Ffmpeg};
use crate::pictures::{self, ColorRange, Size};

/// How much of the bitstream is read at a time.
const CHUNK: u64 = 1 << 16;

/// What one trace is encoded with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rung {
    /// A rate in kbit/s.
    Rate(u32),
    /// A fixed quantizer.
    Quantizer(u32),
}

/// What all the traces of a ladder share.
#[derive(Debug, Clone, Copy)]
pub struct Encoding<'a> {
    /// The clip. It is repeated if it is too short (RFC 8868, section 5.2).
    pub video: &'a Clip,
    /// Its codec.
    pub codec: Codec,
    /// The height to scale the pictures to.
    pub height: u32,
    /// Frames a second.
    pub fps: f64,
    /// The number of frames.
    pub frames: u32,
    /// The frames from one key frame to the next.
    pub gop: u32,
    /// Whether the ladder has other heights too.
    pub is_one_of_several: bool,
}

impl Encoding<'_> {
    /// The name of a rung's trace: as syncodecs has it for a rate, and as Evalvid-RA does for a quantizer.
    pub(crate) fn file_name(&self, rung: Rung) -> String {
        let stem = self
            .video
            .path
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy();
        let stem: String = stem
            .chars()
            .map(|c| if c.is_alphanumeric() { c } else { '_' })
            .collect();
        match rung {
            Rung::Rate(kbps) => format!("{stem}_{}p_{kbps}.txt", self.height),
            Rung::Quantizer(q) if self.is_one_of_several => {
                format!("st_{stem}_{}p.yuv_Q{q}.txt", self.height)
            }
            Rung::Quantizer(q) => format!("st_{stem}.yuv_Q{q}.txt"),
        }
    }

    /// Fails if ffmpeg lacks the encoder. No other stands in for it, since its frame sizes would differ.
    pub fn check_encoder(&self) -> Result<(), Error> {
        match self.codec == Codec::H264 && !Features::get()?.has_libx264 {
            true => Err(Error::NoLibx264),
            false => Ok(()),
        }
    }

    fn scale(&self) -> String {
        let size = pictures::fit(None, self.height);
        self.video.filter(&size, ColorRange::Limited)
    }

    /// What a ladder with bitstreams says of itself.
    pub(crate) fn footage(&self) -> Result<ClipInfo, Error> {
        let scaled = self.video.pictures(&self.scale())?;
        Ok(ClipInfo {
            codec: self.codec,
            clip: Some(std::path::absolute(&self.video.path)?),
            raw_size: self.video.raw_size.map(Size::sides),
            limited_range: true,
            pictures: None,
            width: Some(scaled.size.width as u32),
            height: self.height,
            fps: self.fps,
        })
    }

    /// Encodes the clip and gives the text of the trace. `progress` is told the number of frames done.
    ///
    /// A raw stream cannot be wound back, so its pictures are held in memory and repeated from there. `hold` is set
    /// once that is found, which spares the clip's other traces the attempt.
    pub(crate) fn trace(
        &self,
        rung: Rung,
        hold: &mut bool,
        bitstream: Option<&Path>,
        progress: impl Fn(u32),
    ) -> Result<String, Error> {
        match self.encode(rung, *hold, bitstream, &progress) {
            Err(Error::Input(_)) if !*hold => {
                *hold = true;
                self.encode(rung, true, bitstream, &progress)
            }
            done => done,
        }
    }

    fn encode(
        &self,
        rung: Rung,
        hold: bool,
        bitstream: Option<&Path>,
        progress: impl Fn(u32),
    ) -> Result<String, Error> {
        let loops = if hold { 0 } else { -1 };
        let before = format!("-xerror -stream_loop {loops} {}", self.video.options());
        let mut ffmpeg = Ffmpeg::start(&before, &self.video.path, &self.options(rung, hold))?;
        let mut bitstream = bitstream.map(File::create).transpose()?;
        let columns = match rung {
            Rung::Rate(_) => "frame type unused time_s bytes",
            Rung::Quantizer(_) => "frame type bytes",
        };
        let (codec, height, fps) = (self.codec.show(), self.height, self.fps);
        let mut text = format!("% {codec}, {height} lines, {fps} frames a second\n% {columns}\n");
        let (mut count, mut stream, mut has_ended) = (0, Vec::new(), false);
        while !has_ended {
            has_ended = (&mut ffmpeg.output).take(CHUNK).read_to_end(&mut stream)? == 0;
            while let Some((bytes, key)) = self.codec.first_frame(&stream, has_ended) {
                let (kind, time) = (if key { 'I' } else { 'P' }, f64::from(count) / fps);
                // Writing to a string cannot fail.
                let _ = match rung {
                    Rung::Rate(_) => writeln!(text, "{count} {kind} 0 {time:.3} {bytes}"),
                    Rung::Quantizer(_) => writeln!(text, "{count} {kind} {bytes}"),
                };
                if let Some(file) = &mut bitstream {
                    file.write_all(&stream[..bytes])?;
                }
                stream.drain(..bytes);
                count += 1;
                progress(count);
            }
        }
        match ffmpeg.finish()? {
            Some(complaint) => {
                Err(ffmpeg.fault(format!("it is damaged; ffmpeg says: {complaint}")))
            }
            None if count != self.frames => Err(ffmpeg.fault(format!(
                "it gave {count} frames of the {} wanted",
                self.frames
            ))),
            None => Ok(text),
        }
    }

    /// One thread, so that a ladder comes out the same on any machine with the same ffmpeg.
    fn options(&self, rung: Rung, hold: bool) -> String {
        let Self {
            fps, frames, gop, ..
        } = self;
        let codec = match self.codec {
            Codec::H264 => "libx264 -preset veryfast -tune zerolatency -sc_threshold 0",
            Codec::Mpeg4 => "mpeg4 -sc_threshold 1000000000 -strict experimental",
        };
        let control = match (rung, self.codec) {
            (Rung::Rate(kbps), _) => format!(
                "-b:v {kbps}k -maxrate {kbps}k -bufsize {}k",
                kbps.div_ceil(2)
            ),
            (Rung::Quantizer(q), Codec::H264) => format!("-qp {q} -i_qfactor 1"),
            (Rung::Quantizer(q), Codec::Mpeg4) => format!("-qscale:v {q}"),
        };
        let held = if hold { *frames.min(&32_767) } else { 0 };
        let (scale, format) = (self.scale(), self.codec.extension());
        let filter = format!("{scale},loop=-1:{held},settb=1/{fps},setpts=N");
        format!(
            "-vf {filter} -r {fps} -frames:v {frames} -c:v {codec} -threads 1 -bf 0 -g {gop} {control} -f {format}"
        )
    }
}
