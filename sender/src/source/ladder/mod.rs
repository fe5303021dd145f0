//! A ladder (RFC 8593, section 6.1): the frame sizes of one video, encoded at several rates or quantizers.

mod bitstream;
mod ffprobe;
mod file;
mod folder;
mod heading;

use std::io::Cursor;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use rtpbed_common::record::tables::ClipInfo;
use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::text::Lines;
use rtpbed_common::{Bitrate, DataSize, InputError};

use super::Resolution;
use folder::Setting;

macro_rules! built_in {
    ($setting:ident, $prefix:literal, $($value:literal)*) => {
        &[$((Setting::$setting($value), include_bytes!(concat!("../../../ladder/", $prefix, $value, ".txt")))),*]
    };
}

/// Made by `rtpbed trace build` from generated pictures, as `ladder/README.md` tells.
const BY_RATE: &[(Setting, &[u8])] = built_in!(Kbps, "generated_360p_", 150 400 800 1200 1600);
const BY_QUANTIZER: &[(Setting, &[u8])] = built_in!(Quantizer, "quantizer/st_generated.yuv_Q",
    2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct TracedFrame {
    pub(super) size: DataSize,
    pub(super) key: bool,
    /// The column that holds its time in seconds in some traces, and its PSNR in others.
    pub(super) time: Option<f64>,
}

#[derive(Debug)]
pub(super) struct Rung {
    /// The rate that the encoder was asked for, or else the mean.
    pub(super) rate: Bitrate,
    pub(super) quantizer: Option<u32>,
    pub(super) frames: Vec<TracedFrame>,
    /// Each frame's real bytes, or none at all.
    pub(super) bitstream: Vec<Bytes>,
}

/// At least one rung, in rising order of rate, all of one length.
#[derive(Debug)]
pub(super) struct Ladder {
    pub(super) rungs: Vec<Rung>,
    /// Where it was read from.
    pub(super) path: PathBuf,
    /// What it was made from, if its rungs have their bitstreams.
    pub(super) footage: Option<ClipInfo>,
}

/// What a ladder is read for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    /// Its frames' sizes alone.
    Sizes,
    /// Its bitstreams too, if it has them.
    Rates,
    /// The same, and the built-in ladder is the one of quantizers.
    Quantizers,
}

impl Ladder {
    /// Reads the ladder that the key `trace` names, or else a built-in one, once for each of `resolutions`.
    ///
    /// With none of those it reads the highest. Sizes with no resolution in their names serve for any.
    pub(super) fn read(
        settings: &mut Settings<'_>,
        fps: f64,
        resolutions: &[Resolution],
        purpose: Use,
    ) -> Result<Arc<[Self]>, InputError> {
        let path = settings.path("trace")?;
        let wants_bytes = match purpose {
            Use::Sizes => Some(false),
            _ => settings.optional("bitstreams")?,
        };
        let footage = match &path {
            Some(path) if wants_bytes != Some(false) => {
                bitstream::footage(path.parent().filter(|_| path.is_file()).unwrap_or(path))?
            }
            _ => None,
        };
        if wants_bytes == Some(true) && footage.is_none() {
            let cause =
                "this ladder has none; `rtpbed trace build --bitstreams` makes one that has";
            return Err(settings.error("bitstreams", cause));
        }
        if footage.is_some() {
            // The bitstreams of a single trace lie beside it.
            let file = path.as_deref().filter(|path| path.is_file());
            settings.depend_on(
                file.and_then(Path::parent)
                    .map(|folder| Path::new(".").join(folder)),
            );
        }
        let read = |index| match &path {
            Some(path) => Self::open(path, resolutions.get(index), fps, footage.clone()),
            None => Self::built_in(purpose, fps),
        };
        let ladders = (0..resolutions.len().max(1)).map(read);
        let ladders: Arc<[Self]> = ladders.collect::<Result<_, _>>()?;
        match ladders.iter().all(|l| l.length() == ladders[0].length()) {
            true => Ok(ladders),
            false => Err(InputError::file(
                &ladders[0].path,
                "its resolutions do not have the same number of frames",
            )),
        }
    }

    fn built_in(purpose: Use, fps: f64) -> Result<Self, InputError> {
        let path = PathBuf::from("the built-in ladder");
        let traces = if purpose == Use::Quantizers {
            BY_QUANTIZER
        } else {
            BY_RATE
        };
        let open = |&(setting, text): &(Setting, &'static [u8])| {
            Ok((
                setting,
                path.clone(),
                Lines::new(&path, Box::new(Cursor::new(text)))?,
            ))
        };
        Self::of(&path, traces.iter().map(open), fps, None)
    }

    fn open(
        path: &Path,
        resolution: Option<&Resolution>,
        fps: f64,
        mut footage: Option<ClipInfo>,
    ) -> Result<Self, InputError> {
        let files = folder::traces(path, resolution)?;
        if let Some(footage) = &mut footage {
            if let Some(height) = folder::height(&files).filter(|height| *height != footage.height)
            {
                (footage.width, footage.height) = (None, height);
            }
            let differs =
                |asked: &&Resolution| asked.size().is_none_or(|size| size.1 != footage.height);
            if let Some(asked) = resolution.filter(differs) {
                let cause = format!(
                    "its pictures are {}p, not `{}`",
                    footage.height,
                    asked.show()
                );
                return Err(InputError::file(path, cause));
            }
        }
        let open =
            |(setting, file): (Setting, PathBuf)| Ok((setting, file.clone(), Lines::open(&file)?));
        Self::of(path, files.into_iter().map(open), fps, footage)
    }

    fn of(
        path: &Path,
        files: impl Iterator<Item = Result<(Setting, PathBuf, Lines), InputError>>,
        fps: f64,
        footage: Option<ClipInfo>,
    ) -> Result<Self, InputError> {
        // Real frames that are played faster than they were encoded have a higher rate.
        let speed = footage
            .as_ref()
            .map_or(1.0, |made| fps / made.fps.clamp(0.1, 1e3));
        let mut rungs: Vec<Rung> = Vec::new();
        for file in files {
            let (setting, file, lines) = file?;
            let frames = file::read(&file, lines, setting.layout())?;
            if let Some(first) = rungs
                .first()
                .filter(|first| first.frames.len() != frames.len())
            {
                let (own, other) = (frames.len(), first.frames.len());
                return Err(InputError::file(
                    &file,
                    format!("it has {own} frames, but the ladder's first trace has {other}"),
                ));
            }
            let bytes = frames
                .iter()
                .map(|frame| frame.size)
                .sum::<DataSize>()
                .as_f64();
            let mean = Bitrate::from_bps(8.0 * bytes * fps / frames.len() as f64);
            let (rate, quantizer) = match setting {
                _ if bytes == 0.0 => {
                    return Err(InputError::file(&file, "all its frames are empty"));
                }
                Setting::Kbps(kbps) => (Bitrate::from_kbps(kbps.into()) * speed, None),
                Setting::Quantizer(quantizer) => (mean, Some(quantizer)),
                Setting::Unknown(_) => (mean, None),
            };
            rungs.push(Rung {
                rate,
                quantizer,
                bitstream: match &footage {
                    Some(footage) => bitstream::read(&file, footage.codec, &frames)?,
                    None => Vec::new(),
                },
                frames,
            });
        }
        rungs.sort_by(|a, b| a.rate.bps().total_cmp(&b.rate.bps()));
        Ok(Self {
            rungs,
            path: path.to_owned(),
            footage: footage.map(|footage| ClipInfo { fps, ..footage }),
        })
    }

    /// The number of frames in each trace.
    pub(super) fn length(&self) -> usize {
        self.rungs[0].frames.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sizes(settings: &mut Settings<'_>) -> Result<Arc<[Ladder]>, InputError> {
        let resolution = settings.optional("resolution")?;
        Ladder::read(settings, 25.0, resolution.as_slice(), Use::Sizes)
    }

    fn read(files: &[(&str, &str)], keys: &str) -> Result<Arc<[Ladder]>, String> {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let ladder = crate::read_toml(&format!("trace = {:?}\n{keys}", folder.path()), sizes);
        ladder.map_err(|error| {
            error
                .to_string()
                .replace(folder.path().to_str().unwrap(), "")
        })
    }

    #[test]
    fn faults_are_named_with_their_place() {
        let one = ("a_b_360p_100.txt", "% head\n0 I 0 0 900\n");
        assert_eq!(
            read(&[one], "resolution = '720p'").unwrap_err(),
            ": no trace has the resolution `720p`, only 360p"
        );
        for (text, expected) in [
            (
                "0 I 0 0 9\n1 P 0 0 9\n",
                ": it has 2 frames, but the ladder's first trace has 1",
            ),
            (
                "\"0\",I,0,\"38,5\",\"12,038\"\n",
                ":1: `12,038` is not a size of 0 to 100000000 bytes",
            ),
            (
                "0 I 0 0 12\u{a0}038\n",
                ":1: `12\u{a0}038` is not a size of 0 to 100000000 bytes",
            ),
            ("0,,0,0,9\n0,P,0,0,9\n", ":2: frame 0 follows frame 0"),
            (
                "0 I 0 0 9\nframe,type,qp,psnr,bytes\n",
                ":2: `frame` is not a frame number, and a comment begins with #",
            ),
            (
                "O I 0 0 9\n",
                ":1: `O` is not a frame number, and a comment begins with #",
            ),
            (
                "frame,type,bytes,qp,psnr\n0,I,900,30,38\n",
                ":1: the sizes are in column 3, and this format has them in column 5",
            ),
            (
                "frame,type,qp,psnr,size (bits)\n",
                ":1: `size(bits)` does not count bytes; give sizes in bytes",
            ),
            ("0 I 0 0 9\n\n2 P 0 0 9\n", ":3: frame 2 follows frame 0"),
            (
                "0 I 0 0 -9\n",
                ":1: `-9` is not a size of 0 to 100000000 bytes",
            ),
            (
                "0\tI\t0\t0\t12\u{a0}038\n",
                ":1: `12\u{a0}038` is not a size of 0 to 100000000 bytes",
            ),
            ("# nothing\n", ": it has no frames"),
        ] {
            assert_eq!(
                read(&[one, ("a_b_360p_200.txt", text)], "").unwrap_err(),
                format!("/a_b_360p_200.txt{expected}")
            );
        }
    }

    #[test]
    fn a_file_by_itself_is_read_by_its_columns_whatever_its_name() {
        let folder = tempfile::tempdir().unwrap();
        for (name, text, bps) in [
            ("st_clip_30.txt", "1 H 900 1 0\n2 P 100 1 0.04\n", 1e5),
            ("sheet.csv", "\"1\",\"H\",\"900\"\n2, P, 100\n,,\n", 1e5),
            ("blatt.csv", "0;I;30;38,5;900\n1;P;31;38,1;100\n", 1e5),
            (
                "mixed.txt",
                "0\tI\t30 38.5 900\n1 P\t31\t38.1\t\t100\n",
                1e5,
            ),
            (
                "titled.txt",
                "Foreman at 1.5 mbit 30.0\n\n1 H 900\n2 P 100\n",
                1e5,
            ),
            (
                "named.csv",
                "Run 3\nframe,type,qp,psnr,bytes\n0,I,30,38,900\n1,P,31,38,100\n",
                1e5,
            ),
            (
                "floats.csv",
                "1.0,H,900.0,1.0,0.0\n2.0,P,100.0,1.0,0.04\n",
                1e5,
            ),
            (
                "floats.txt",
                "0.0 I 30.0 38.0 900.0\n1.0 P 31.0 38.1 100.0\n",
                1e5,
            ),
            ("mine.txt", "0 I 30 38.5 900\n1 P 31 38.1 100\n", 1e5),
            ("a_360p_30.txt", "0 I 30 38.5 900\n1 P 31 38.1 100\n", 3e4),
        ] {
            let path = folder.path().join(name);
            std::fs::write(&path, text).unwrap();
            let keys = format!("trace = {path:?}");
            let ladder = crate::read_toml(&keys, sizes);
            let rung = &ladder.unwrap()[0].rungs[0];
            assert_eq!((rung.frames[0].size.bytes(), rung.rate.bps()), (900, bps));
        }
    }

    #[test]
    fn a_damaged_first_line_is_named_and_does_not_make_quantizers_sizes() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("sheet.csv");
        for (text, cause) in [
            ("0 I 30 38.1\n1 P 31 38.5 100\n", ":1: expected 5 columns"),
            ("0,I,30,38.1,\n1,P,31,38.5,\n", ":1: expected 5 columns"),
            (
                "frame,type,qp,psnr\n0,I,30,38.1\n",
                ":1: no column is named as the sizes",
            ),
            ("0.5,I,30,38.1,900\n", ":1: `0.5` is not a frame number"),
            ("0,I,30,38.1,9.000\n", ":1: `9.000` is not a size"),
        ] {
            std::fs::write(&path, text).unwrap();
            let error = crate::read_toml(&format!("trace = {path:?}"), sizes).unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }

    #[test]
    fn an_evalvid_header_belongs_to_the_key_frame_after_it_or_else_is_one() {
        let files = [
            (
                "st_clip.yuv_Q2.txt",
                "0 H 30 1 0\n1 I 970 1 0\n2 P 200 1 0.04\n3 H 30 1 0\n4 I 770 1 0.08\n",
            ),
            ("st_clip.yuv_Q31.txt", "1\tH\t100\n2\tB\t20\n3\tH\t90\n"),
        ];
        let ladder = &read(&files, "").unwrap()[0];
        let frames = |rung: &Rung| {
            rung.frames
                .iter()
                .map(|frame| (frame.size.bytes(), frame.key))
                .collect::<Vec<_>>()
        };
        assert_eq!(
            frames(&ladder.rungs[0]),
            [(100, true), (20, false), (90, true)]
        );
        assert_eq!(
            frames(&ladder.rungs[1]),
            [(1_000, true), (200, false), (800, true)]
        );
        assert_eq!(
            (ladder.rungs[0].quantizer, ladder.rungs[0].rate.bps()),
            (Some(31), 70.0 * 8.0 * 25.0)
        );
    }
}
