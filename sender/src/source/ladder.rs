//! A bitrate ladder (RFC 8593, section 6.1), read from a folder in the form of syncodecs.
//!
//! Each rung is a file `<prefix>_<resolution>_<kbit/s>.txt` whose lines have five columns: the frame's number,
//! its type, two that are not used, and its size in bytes. Comments start with `%` or `#`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rtpbed_common::text::{Line, Lines};
use rtpbed_common::{Bitrate, DataSize, InputError};

const MAX_FRAMES: usize = 1_000_000;
const MAX_FRAME_BYTES: u64 = 100_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct TracedFrame {
    pub(super) size: DataSize,
    pub(super) key: bool,
}

#[derive(Debug)]
pub(super) struct Rung {
    pub(super) rate: Bitrate,
    pub(super) frames: Vec<TracedFrame>,
}

/// At least one rung, in rising order of rate, all of one length.
#[derive(Debug)]
pub(super) struct Ladder {
    pub(super) rungs: Vec<Rung>,
}

/// The trace files of a folder, by resolution and then by kbit/s.
pub(super) struct Listing {
    folder: PathBuf,
    files: BTreeMap<String, BTreeMap<u32, PathBuf>>,
}

impl Listing {
    pub(super) fn new(folder: &Path) -> Result<Self, InputError> {
        let failed = |error| {
            InputError::file(
                folder,
                format!("cannot read this folder of traces: {error}"),
            )
        };
        let mut files: BTreeMap<_, BTreeMap<_, PathBuf>> = BTreeMap::new();
        for entry in folder.read_dir().map_err(failed)? {
            let path = entry.map_err(failed)?.path();
            let Some((resolution, kbps)) = parse_name(&path) else {
                continue;
            };
            if let Some(twin) = files
                .entry(resolution)
                .or_default()
                .insert(kbps, path.clone())
            {
                let cause = format!("{} has the same resolution and rate", twin.display());
                return Err(InputError::file(&path, cause));
            }
        }
        if files.is_empty() {
            return Err(InputError::file(
                folder,
                "no file here is named <prefix>_<resolution>_<kbit/s>.txt",
            ));
        }
        Ok(Self {
            folder: folder.to_owned(),
            files,
        })
    }

    /// The resolution with the largest number in its name.
    pub(super) fn highest_resolution(&self) -> String {
        let number = |name: &&String| {
            let digits = name.split(|c: char| !c.is_ascii_digit());
            digits
                .filter_map(|digits| digits.parse::<u32>().ok())
                .next_back()
        };
        self.files
            .keys()
            .max_by_key(number)
            .cloned()
            .unwrap_or_default()
    }

    pub(super) fn read(&self, resolution: &str) -> Result<Ladder, InputError> {
        let Some(files) = self.files.get(&resolution.trim().to_lowercase()) else {
            let known: Vec<_> = self.files.keys().map(String::as_str).collect();
            let cause = format!(
                "no trace has the resolution `{resolution}`, only {}",
                known.join(", ")
            );
            return Err(InputError::file(&self.folder, cause));
        };
        let mut rungs: Vec<Rung> = Vec::new();
        for (kbps, path) in files {
            let frames = read_frames(path)?;
            if let Some(first) = rungs
                .first()
                .filter(|first| first.frames.len() != frames.len())
            {
                let (own, other) = (frames.len(), first.frames.len());
                let cause =
                    format!("it has {own} frames, but the trace of the lowest rate has {other}");
                return Err(InputError::file(path, cause));
            }
            rungs.push(Rung {
                rate: Bitrate::from_kbps((*kbps).into()),
                frames,
            });
        }
        Ok(Ladder { rungs })
    }
}

fn parse_name(path: &Path) -> Option<(String, u32)> {
    let name = path.file_name()?.to_str()?.to_lowercase();
    // Copies made on macOS bring a hidden twin of each file.
    let name = Some(&name).filter(|name| !name.starts_with('.'))?;
    let stem = name
        .strip_suffix(".gz")
        .unwrap_or(name)
        .strip_suffix(".txt")?;
    let mut parts = stem.rsplitn(3, '_');
    let kbps = parts.next()?.parse().ok().filter(|kbps| *kbps > 0)?;
    Some((parts.next()?.to_owned(), kbps))
}

fn read_frames(path: &Path) -> Result<Vec<TracedFrame>, InputError> {
    let mut lines = Lines::open(path)?;
    let mut frames = Vec::new();
    let mut previous: Option<u64> = None;
    while let Some(line) = lines.next_line()? {
        let Some((number, frame)) = parse_line(&line)? else {
            continue;
        };
        if let Some(before) = previous
            .replace(number)
            .filter(|before| before.checked_add(1) != Some(number))
        {
            return Err(line.error(format!("frame {number} follows frame {before}")));
        }
        if frames.len() == MAX_FRAMES {
            return Err(line.error(format!("a trace has at most {MAX_FRAMES} frames")));
        }
        frames.push(frame);
    }
    let first = frames
        .first_mut()
        .ok_or_else(|| InputError::file(path, "it has no frames"))?;
    first.key = true;
    Ok(frames)
}

fn parse_line(line: &Line<'_>) -> Result<Option<(u64, TracedFrame)>, InputError> {
    let content = line.text.split(['%', '#']).next().unwrap_or_default();
    let fields: Vec<&str> = content.split_whitespace().collect();
    let [number, kind, _, _, size] = fields[..] else {
        let cause = format!(
            "expected 5 columns (frame, type, two others, bytes), found {}",
            fields.len()
        );
        return if fields.is_empty() {
            Ok(None)
        } else {
            Err(line.error(cause))
        };
    };
    let number = number
        .parse()
        .map_err(|_| line.error(format!("`{number}` is not a frame number")))?;
    let bytes = size.parse().ok().filter(|bytes| *bytes <= MAX_FRAME_BYTES);
    let bytes = bytes.ok_or_else(|| {
        line.error(format!(
            "`{size}` is not a size of 0 to {MAX_FRAME_BYTES} bytes"
        ))
    })?;
    let key = ["I", "IDR"]
        .iter()
        .any(|name| name.eq_ignore_ascii_case(kind));
    Ok(Some((
        number,
        TracedFrame {
            size: DataSize::from_bytes(bytes),
            key,
        },
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(files: &[(&str, &str)], resolution: &str) -> String {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let ladder = Listing::new(folder.path()).and_then(|listing| listing.read(resolution));
        ladder
            .unwrap_err()
            .to_string()
            .replace(folder.path().to_str().unwrap(), "")
    }

    #[test]
    fn faults_are_named_with_their_place() {
        let one = ("a_b_360p_100.txt", "% head\n0 I 0 0 900\n");
        assert_eq!(
            error(&[one], "720p"),
            ": no trace has the resolution `720p`, only 360p"
        );
        for (text, expected) in [
            (
                "0 I 0 0 9\n1 P 0 0 9\n",
                ": it has 2 frames, but the trace of the lowest rate has 1",
            ),
            ("0 I 0 0 9\n\n2 P 0 0 9\n", ":3: frame 2 follows frame 0"),
            (
                "0 I 0 0 -9\n",
                ":1: `-9` is not a size of 0 to 100000000 bytes",
            ),
            ("# nothing\n", ": it has no frames"),
        ] {
            let found = error(&[one, ("a_b_360p_200.txt", text)], "360p");
            assert_eq!(found, format!("/a_b_360p_200.txt{expected}"));
        }
    }
}
