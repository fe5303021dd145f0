//! Encoding every trace of a ladder into a folder.

use std::path::Path;
use std::{fs, io};

use rtpbed_common::record::tables::ClipInfo;

use crate::ffmpeg::Error;
use crate::ladder::{Encoding, Rung};

/// A ladder that is to be built: a trace for each rung of each encoding.
#[derive(Debug, Clone, Copy)]
pub struct LadderBuild<'a> {
    /// One for each height.
    pub encodings: &'a [Encoding<'a>],
    /// The rates or quantizers.
    pub rungs: &'a [Rung],
    /// Whether the encoded video is kept beside each trace.
    pub bitstreams: bool,
}

/// How far a [`LadderBuild`] has come.
#[derive(Debug, Clone, Copy)]
pub enum LadderProgress<'a> {
    /// The trace with this file name is next.
    Trace(&'a str),
    /// This many frames are done, of [`LadderBuild::frames`].
    Frames(u64),
}

impl LadderBuild<'_> {
    fn traces(&self) -> impl Iterator<Item = (&Encoding<'_>, Rung)> {
        let encodings = self.encodings.iter();
        encodings.flat_map(|encoding| self.rungs.iter().map(move |rung| (encoding, *rung)))
    }

    /// The files that show a folder to hold this ladder already.
    pub fn file_names(&self) -> Vec<String> {
        let traces = self
            .traces()
            .map(|(encoding, rung)| encoding.file_name(rung));
        traces.chain([ClipInfo::LADDER_FILE.to_owned()]).collect()
    }

    /// The frames of all its traces.
    pub fn frames(&self) -> u64 {
        self.traces()
            .map(|(encoding, _)| u64::from(encoding.frames))
            .sum()
    }

    /// Describes the clip at the greatest height. This decodes it, and so finds a bad one before a folder is made.
    pub fn probe(&self) -> Result<Option<ClipInfo>, Error> {
        let highest = self.encodings.iter().max_by_key(|encoding| encoding.height);
        highest.map(Encoding::footage).transpose()
    }

    /// Encodes the ladder of `clip` into `folder`.
    ///
    /// Nothing is put in its place until all is encoded, so that a folder never holds half a ladder.
    pub fn write(
        &self,
        folder: &Path,
        clip: Option<&ClipInfo>,
        progress: impl Fn(LadderProgress<'_>),
    ) -> Result<(), Error> {
        let draft = tempfile::Builder::new()
            .prefix(".unfinished")
            .tempdir_in(folder)?;
        let (mut hold, mut done) = (false, 0);
        for (encoding, rung) in self.traces() {
            let name = encoding.file_name(rung);
            progress(LadderProgress::Trace(&name));
            let path = draft.path().join(name);
            let bitstream = self
                .bitstreams
                .then(|| path.with_extension(encoding.codec.extension()));
            let count = |frames| progress(LadderProgress::Frames(done + u64::from(frames)));
            fs::write(
                path,
                encoding.trace(rung, &mut hold, bitstream.as_deref(), count)?,
            )?;
            done += u64::from(encoding.frames);
        }
        if self.bitstreams {
            let json = serde_json::to_string_pretty(&clip).map_err(io::Error::from)?;
            fs::write(draft.path().join(ClipInfo::LADDER_FILE), json + "\n")?;
        }
        for entry in draft.path().read_dir()?.collect::<io::Result<Vec<_>>>()? {
            fs::rename(entry.path(), folder.join(entry.file_name()))?;
        }
        Ok(())
    }
}
