//! The screen's pictures for people: a file to play, and stills of the worst.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use base64::Engine;
use serde::Serialize;

use crate::ffmpeg::{self, Error, Features, Ffmpeg};
use crate::pictures::Size;

/// How many stills are kept, each at least a second from the others.
const STILLS: usize = 3;

/// The bytes on a line of base 64. As a multiple of three, it lets lines be joined.
const LINE_BYTES: usize = 3_000;

/// ffmpeg, storing pictures without loss.
pub(crate) struct Recorder {
    child: Child,
    pub(crate) path: PathBuf,
}

impl Recorder {
    /// The file is `stem` with the extension of the format that this ffmpeg can write.
    pub(crate) fn start(stem: &Path, size: Size, fps: f64) -> Result<Self, Error> {
        // FFV1 is in every build, but old ones do not put it into MP4.
        let (encoding, extension) = match Features::get()?.has_libx264 {
            true => ("-c:v libx264 -preset ultrafast -qp 0 -f mp4", "mp4"),
            false => ("-c:v ffv1 -f matroska", "mkv"),
        };
        let (raw, path) = (size.raw_options(), stem.with_added_extension(extension));
        let mut command = ffmpeg::command();
        command
            .args(format!("{raw} -framerate {fps} -i pipe:0 {encoding} -y").split(' '))
            .arg(ffmpeg::name(&path));
        let child = ffmpeg::spawn(command.stdin(Stdio::piped()).stdout(Stdio::null()))?;
        Ok(Self { child, path })
    }

    pub(crate) fn add(&mut self, planes: &[u8]) -> io::Result<()> {
        let input = self.child.stdin.as_mut();
        let written = input.map_or(Ok(()), |input| input.write_all(planes));
        written.map_err(|_| self.failure())
    }

    pub(crate) fn finish(&mut self) -> io::Result<()> {
        match self.child.wait()?.success() {
            true => Ok(()),
            false => Err(self.failure()),
        }
    }

    /// ffmpeg has given the cause on standard error, which it shares with us.
    fn failure(&self) -> io::Error {
        let path = self.path.display();
        io::Error::other(format!(
            "ffmpeg could not write {path}; --no-video leaves that file out"
        ))
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        let _ = self.child.wait();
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

pub(crate) fn jpeg(planes: &[u8], size: Size) -> Result<Vec<String>, Error> {
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(planes)?;
    let after = format!("-vf scale={}:-2 -q:v 3 -f mjpeg", size.width.min(480));
    let mut ffmpeg = Ffmpeg::start(&size.raw_options(), file.path(), &after)?;
    let mut bytes = Vec::new();
    ffmpeg.output.read_to_end(&mut bytes)?;
    ffmpeg.finish()?;
    let line = |part| base64::engine::general_purpose::STANDARD.encode(part);
    Ok(bytes.chunks(LINE_BYTES).map(line).collect())
}
