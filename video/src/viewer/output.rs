//! The screen's pictures for people: a file to play, and stills of the worst.

use std::io::{self, Read, Write};
use std::path::Path;
use std::process::{Child, Stdio};

use base64::Engine;
use serde::Serialize;

use crate::ffmpeg::{self, Error, Ffmpeg};
use crate::pictures::Size;

/// How many stills are kept, each at least a second from the others.
const STILLS: usize = 3;

/// The bytes on a line of base 64. As a multiple of three, it lets lines be joined.
const LINE_BYTES: usize = 3_000;

fn raw_options(size: Size) -> Vec<String> {
    let options = format!("-f rawvideo -pix_fmt yuv420p -video_size {size}");
    options.split(' ').map(str::to_owned).collect()
}

/// ffmpeg, storing pictures without loss.
pub(super) struct Recorder(Child);

impl Recorder {
    pub(super) fn start(path: &Path, size: Size, fps: f64) -> Result<Self, Error> {
        let mut command = ffmpeg::command();
        command
            .args(raw_options(size))
            .args(["-framerate", &fps.to_string(), "-i", "pipe:0"]);
        command
            .args("-c:v libx264 -preset ultrafast -qp 0 -f mp4 -y".split(' '))
            .arg(ffmpeg::name(path));
        Ok(Self(ffmpeg::spawn(
            command.stdin(Stdio::piped()).stdout(Stdio::null()),
        )?))
    }

    pub(super) fn add(&mut self, planes: &[u8]) -> io::Result<()> {
        let written = self
            .0
            .stdin
            .as_mut()
            .map_or(Ok(()), |input| input.write_all(planes));
        written.map_err(|_| Self::failure())
    }

    pub(super) fn finish(&mut self) -> io::Result<()> {
        self.0
            .wait()?
            .success()
            .then_some(())
            .ok_or_else(Self::failure)
    }

    fn failure() -> io::Error {
        io::Error::other("ffmpeg could not write the playable file")
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// A picture as it was shown, beside its original.
#[derive(Debug, Clone, Serialize)]
pub struct Still {
    /// Its place among the pictures that were judged.
    frame: usize,
    psnr_y_db: f64,
    /// Both are JPEG, in lines of base 64.
    original_jpeg: Vec<String>,
    shown_jpeg: Vec<String>,
}

struct Candidate {
    frame: usize,
    psnr_db: f64,
    pair: [Vec<u8>; 2],
}

/// The worst pictures so far, worst first.
#[derive(Default)]
pub(super) struct Worst(Vec<Candidate>);

impl Worst {
    /// Looks at the next picture, given as the original and as what is shown.
    pub(super) fn consider(&mut self, frame: usize, fps: f64, psnr_db: f64, pair: [&[u8]; 2]) {
        let is_near = |other: &Candidate| ((frame - other.frame) as f64) < fps;
        let rival = self.0.iter().position(is_near);
        let rival = rival.or((self.0.len() == STILLS).then_some(STILLS - 1));
        if rival.is_none_or(|rival| psnr_db < self.0[rival].psnr_db) {
            rival.map(|rival| self.0.remove(rival));
            let pair = pair.map(<[u8]>::to_vec);
            self.0.push(Candidate {
                frame,
                psnr_db,
                pair,
            });
            self.0.sort_by(|a, b| a.psnr_db.total_cmp(&b.psnr_db));
        }
    }

    pub(super) fn stills(&self, size: Size) -> Result<Vec<Still>, Error> {
        let still = |candidate: &Candidate| {
            Ok(Still {
                frame: candidate.frame,
                psnr_y_db: candidate.psnr_db,
                original_jpeg: jpeg(&candidate.pair[0], size)?,
                shown_jpeg: jpeg(&candidate.pair[1], size)?,
            })
        };
        self.0.iter().map(still).collect()
    }
}

fn jpeg(planes: &[u8], size: Size) -> Result<Vec<String>, Error> {
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(planes)?;
    let (before, scale) = (
        raw_options(size),
        format!("scale={}:-2", size.width.min(480)),
    );
    let before: Vec<&str> = before.iter().map(String::as_str).collect();
    let mut ffmpeg = Ffmpeg::start(
        &before,
        file.path(),
        &["-vf", &scale, "-q:v", "3", "-f", "mjpeg"],
    )?;
    let mut bytes = Vec::new();
    ffmpeg.output.read_to_end(&mut bytes)?;
    ffmpeg.finish()?;
    let line = |part| base64::engine::general_purpose::STANDARD.encode(part);
    Ok(bytes.chunks(LINE_BYTES).map(line).collect())
}
