//! Encoding a clip as a live encoder would, to make the traces of a ladder (RFC 8593, section 6.1).

use std::fmt::Write;
use std::io::BufRead;
use std::path::Path;

use rtpbed_common::settings::Value;

use crate::ffmpeg::{Error, Ffmpeg};

rtpbed_common::keywords! {
    /// A video codec.
    pub enum Codec {
        /// By x264.
        H264 = "h264",
        /// MPEG-4 part 2, by ffmpeg's own encoder.
        Mpeg4 = "mpeg4",
    }
}

/// What one trace is encoded with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rung {
    /// A rate in kbit/s, with one key frame at the start.
    Rate(u32),
    /// A fixed quantizer, with a key frame every so many frames.
    Quantizer(u32, u32),
}

/// What all the traces of a ladder share.
#[derive(Debug, Clone, Copy)]
pub struct Encoding<'a> {
    /// The clip. It is repeated if it is too short (RFC 8868, section 5.2).
    pub video: &'a Path,
    /// Its codec.
    pub codec: Codec,
    /// The height to scale the pictures to.
    pub height: u32,
    /// Frames a second.
    pub fps: f64,
    /// The number of frames.
    pub frames: u32,
}

impl Encoding<'_> {
    /// The name of a rung's trace: as syncodecs has it for a rate, and as Evalvid-RA does for a quantizer.
    pub fn file_name(&self, rung: Rung) -> String {
        let stem = self.video.file_stem().unwrap_or_default().to_string_lossy();
        let stem: String = stem
            .chars()
            .map(|c| if c.is_alphanumeric() { c } else { '_' })
            .collect();
        match rung {
            Rung::Rate(kbps) => format!("{stem}_{}p_{kbps}.txt", self.height),
            Rung::Quantizer(q, _) => format!("st_{stem}.yuv_Q{q}.txt"),
        }
    }

    /// Encodes the clip and gives the text of the trace. `progress` is told the number of frames done.
    pub fn trace(&self, rung: Rung, progress: impl Fn(u32)) -> Result<String, Error> {
        // A raw stream cannot be wound back, so then its pictures are held in memory and repeated from there.
        match self.encode(rung, false, &progress) {
            Err(Error::Input(_)) => self.encode(rung, true, &progress),
            done => done,
        }
    }

    fn encode(&self, rung: Rung, hold: bool, progress: impl Fn(u32)) -> Result<String, Error> {
        let (before, options) = (
            ["-xerror", "-stream_loop", if hold { "0" } else { "-1" }],
            self.options(rung, hold),
        );
        let mut ffmpeg =
            Ffmpeg::start(&before, self.video, &options.split(' ').collect::<Vec<_>>())?;
        let columns = if matches!(rung, Rung::Rate(_)) {
            "frame type unused time_s bytes"
        } else {
            "frame type bytes"
        };
        let mut text = format!(
            "% {}, {} lines, {} frames a second\n% {columns}\n",
            self.codec.show(),
            self.height,
            self.fps
        );
        let mut count = 0;
        for line in (&mut ffmpeg.output).lines() {
            let Some((bytes, kind)) = packet(&line?) else {
                continue;
            };
            // Writing to a string cannot fail.
            let _ = match rung {
                Rung::Rate(_) => writeln!(
                    text,
                    "{count} {kind} 0 {:.3} {bytes}",
                    f64::from(count) / self.fps
                ),
                Rung::Quantizer(..) => writeln!(text, "{count} {kind} {bytes}"),
            };
            count += 1;
            progress(count);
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
            height,
            fps,
            frames,
            ..
        } = self;
        let gop = match rung {
            Rung::Rate(_) => *frames,
            Rung::Quantizer(_, gop) => gop,
        };
        let codec = match self.codec {
            Codec::H264 => "libx264 -preset veryfast -tune zerolatency -sc_threshold 0",
            Codec::Mpeg4 => "mpeg4 -sc_threshold 1000000000 -strict experimental",
        };
        let control = match (rung, self.codec) {
            (Rung::Rate(kbps), _) => format!(
                "-b:v {kbps}k -maxrate {kbps}k -bufsize {}k",
                kbps.div_ceil(2)
            ),
            (Rung::Quantizer(q, _), Codec::H264) => format!("-qp {q} -i_qfactor 1"),
            (Rung::Quantizer(q, _), Codec::Mpeg4) => format!("-qscale:v {q}"),
        };
        let held = if hold { *frames.min(&32_767) } else { 0 };
        let filter = format!("scale=-2:{height},format=yuv420p,loop=-1:{held},setpts=N/{fps}/TB");
        format!(
            "-vf {filter} -r {fps} -frames:v {frames} -c:v {codec} -threads 1 -bf 0 -g {gop} {control} -f framecrc"
        )
    }
}

/// The size and type in a line of ffmpeg's `framecrc`, which gives flags only where they are not just "key".
fn packet(line: &str) -> Option<(u64, char)> {
    let mut fields = line.split(',').map(str::trim);
    let bytes = fields
        .nth(4)
        .filter(|_| !line.starts_with('#'))?
        .parse()
        .ok()?;
    let flags = fields.find_map(|field| u32::from_str_radix(field.strip_prefix("F=0x")?, 16).ok());
    Some((
        bytes,
        if flags.unwrap_or(1) & 1 == 1 {
            'I'
        } else {
            'P'
        },
    ))
}
