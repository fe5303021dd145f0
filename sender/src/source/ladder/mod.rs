//! A ladder (RFC 8593, section 6.1): the frame sizes of one video, encoded at several rates or quantizers.

mod file;

use std::collections::BTreeMap;
use std::io::Cursor;
use std::path::{Path, PathBuf};

use rtpbed_common::settings::Settings;
use rtpbed_common::text::Lines;
use rtpbed_common::{Bitrate, DataSize, InputError};

use file::Layout;

macro_rules! built_in {
    ($($kbps:literal),*) => {
        [$(($kbps, include_bytes!(concat!("../../../ladder/generated_360p_", $kbps, ".txt")))),*]
    };
}

/// Made by `rtpbed trace build` from generated pictures, as `ladder/README.md` tells.
const BUILT_IN: [(u32, &[u8]); 5] = built_in![150, 400, 800, 1200, 1600];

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
}

/// At least one rung, in rising order of rate, all of one length.
#[derive(Debug)]
pub(super) struct Ladder {
    pub(super) rungs: Vec<Rung>,
    /// Where it was read from.
    pub(super) path: PathBuf,
}

/// What a trace's file name says that it was encoded with.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Setting {
    Kbps(u32),
    Quantizer(u32),
    /// A file by itself, whose name says nothing.
    Unknown(Layout),
}

impl Setting {
    fn layout(self) -> Layout {
        match self {
            Self::Kbps(_) => Layout::Syncodecs,
            Self::Quantizer(_) => Layout::EvalVid,
            Self::Unknown(layout) => layout,
        }
    }
}

impl Ladder {
    /// Reads the ladder that the keys `trace` and `resolution` name, or else the built-in one.
    pub(super) fn read(settings: &mut Settings<'_>, fps: f64) -> Result<Self, InputError> {
        let Some(path) = settings.path("trace")? else {
            let path = PathBuf::from("the built-in ladder");
            let open = |(kbps, text): (u32, &'static [u8])| {
                Ok((
                    Setting::Kbps(kbps),
                    path.clone(),
                    Lines::new(&path, Box::new(Cursor::new(text)))?,
                ))
            };
            return Self::of(&path, BUILT_IN.into_iter().map(open), fps);
        };
        let files = if path.is_file() {
            let named = parse_name(&path).map(|(_, setting)| setting);
            let named = named.unwrap_or(Setting::Unknown(Layout::EvalVid));
            let shown = Layout::shown_by(&path)?.filter(|shown| *shown != named.layout());
            let setting = shown.map_or(named, Setting::Unknown);
            BTreeMap::from([(setting, path.clone())])
        } else {
            choose(list(&path)?, settings, &path)?
        };
        let open =
            |(setting, file): (Setting, PathBuf)| Ok((setting, file.clone(), Lines::open(&file)?));
        Self::of(&path, files.into_iter().map(open), fps)
    }

    fn of(
        path: &Path,
        files: impl Iterator<Item = Result<(Setting, PathBuf, Lines), InputError>>,
        fps: f64,
    ) -> Result<Self, InputError> {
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
                Setting::Kbps(kbps) => (Bitrate::from_kbps(kbps.into()), None),
                Setting::Quantizer(quantizer) => (mean, Some(quantizer)),
                Setting::Unknown(_) => (mean, None),
            };
            rungs.push(Rung {
                rate,
                quantizer,
                frames,
            });
        }
        rungs.sort_by(|a, b| a.rate.bps().total_cmp(&b.rate.bps()));
        Ok(Self {
            rungs,
            path: path.to_owned(),
        })
    }

    /// The number of frames in each trace.
    pub(super) fn length(&self) -> usize {
        self.rungs[0].frames.len()
    }
}

type Files = BTreeMap<Setting, PathBuf>;

/// The trace files of a folder, by resolution. Those of Evalvid-RA have none in their names.
fn list(folder: &Path) -> Result<BTreeMap<String, Files>, InputError> {
    let failed = |error| {
        InputError::file(
            folder,
            format!("cannot read this folder of traces: {error}"),
        )
    };
    let mut files: BTreeMap<_, Files> = BTreeMap::new();
    for entry in folder.read_dir().map_err(failed)? {
        let path = entry.map_err(failed)?.path();
        let Some((resolution, setting)) = parse_name(&path) else {
            continue;
        };
        if let Some(twin) = files
            .entry(resolution)
            .or_default()
            .insert(setting, path.clone())
        {
            return Err(InputError::file(
                &path,
                format!("{} is the same rung of the ladder", twin.display()),
            ));
        }
    }
    Ok(files)
}

/// The files of the key `resolution`, which defaults to the one with the largest number in its name.
fn choose(
    mut files: BTreeMap<String, Files>,
    settings: &mut Settings<'_>,
    folder: &Path,
) -> Result<Files, InputError> {
    let number = |name: &&String| {
        name.split(|c: char| !c.is_ascii_digit())
            .filter_map(|digits| digits.parse::<u32>().ok())
            .next_back()
    };
    let Some(highest) = files.keys().max_by_key(number).cloned() else {
        let cause =
            "no file here is named <prefix>_<resolution>_<kbit/s>.txt or <prefix>_Q<quantizer>.txt";
        return Err(InputError::file(folder, cause));
    };
    let resolution = settings.get("resolution", highest)?;
    files
        .remove(&resolution.trim().to_lowercase())
        .ok_or_else(|| {
            let known: Vec<_> = files.keys().map(String::as_str).collect();
            InputError::file(
                folder,
                format!(
                    "no trace has the resolution `{resolution}`, only {}",
                    known.join(", ")
                ),
            )
        })
}

fn parse_name(path: &Path) -> Option<(String, Setting)> {
    let name = path.file_name()?.to_str()?.to_lowercase();
    // Copies made on macOS bring a hidden twin of each file.
    let name = Some(&name).filter(|name| !name.starts_with('.'))?;
    let stem = name
        .strip_suffix(".gz")
        .unwrap_or(name)
        .strip_suffix(".txt")?;
    let mut parts = stem.rsplitn(3, '_');
    let (last, before) = (parts.next()?, parts.next()?);
    let number = |digits: &str| digits.parse().ok().filter(|number| *number > 0);
    match last.strip_prefix('q') {
        Some(digits) => Some(("unnamed".to_owned(), Setting::Quantizer(number(digits)?))),
        None => Some((before.to_owned(), Setting::Kbps(number(last)?))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(files: &[(&str, &str)], keys: &str) -> Result<Ladder, String> {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let ladder = crate::read_toml(
            &format!("trace = {:?}\n{keys}", folder.path()),
            |settings| Ladder::read(settings, 25.0),
        );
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
            ("0 I 0 0 9\n\n2 P 0 0 9\n", ":3: frame 2 follows frame 0"),
            (
                "0 I 0 0 -9\n",
                ":1: `-9` is not a size of 0 to 100000000 bytes",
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
            ("mine.txt", "0 I 30 38.5 900\n1 P 31 38.1 100\n", 1e5),
            ("a_360p_30.txt", "0 I 30 38.5 900\n1 P 31 38.1 100\n", 3e4),
        ] {
            let path = folder.path().join(name);
            std::fs::write(&path, text).unwrap();
            let keys = format!("trace = {path:?}");
            let ladder = crate::read_toml(&keys, |settings| Ladder::read(settings, 25.0));
            let rung = &ladder.unwrap().rungs[0];
            assert_eq!((rung.frames[0].size.bytes(), rung.rate.bps()), (900, bps));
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
        let ladder = read(&files, "").unwrap();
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
