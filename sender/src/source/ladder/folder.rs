//! Which files are a ladder's traces, and what their names say of them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rtpbed_common::InputError;
use rtpbed_common::settings::Value;

use super::file::Layout;
use crate::source::Resolution;

/// The maximum number of traces of one resolution.
const MAX_RUNGS: usize = 100;

/// What a trace's file name says that it was encoded with.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Setting {
    Kbps(u32),
    Quantizer(u32),
    /// A file by itself, whose name says nothing.
    Unknown(Layout),
}

impl Setting {
    pub(super) fn layout(self) -> Layout {
        match self {
            Self::Kbps(_) => Layout::Syncodecs,
            Self::Quantizer(_) => Layout::EvalVid,
            Self::Unknown(layout) => layout,
        }
    }
}

/// The resolution of traces whose names have none.
const UNNAMED: &str = "unnamed";

pub(super) type Files = BTreeMap<Setting, PathBuf>;

/// The traces that `path` stands for: itself, or those of `resolution` in it.
pub(super) fn traces(path: &Path, resolution: Option<&Resolution>) -> Result<Files, InputError> {
    if !path.is_file() {
        let files = choose(list(path)?, resolution, path)?;
        let cause = format!("a ladder has at most {MAX_RUNGS} traces of one resolution");
        return (files.len() <= MAX_RUNGS)
            .then_some(files)
            .ok_or_else(|| InputError::file(path, cause));
    }
    let named = parse_name(path).map(|(_, setting)| setting);
    let named = named.unwrap_or(Setting::Unknown(Layout::EvalVid));
    let shown = Layout::shown_by(path)?.filter(|shown| *shown != named.layout());
    let setting = shown.map_or(named, Setting::Unknown);
    Ok(Files::from([(setting, path.to_owned())]))
}

/// The height of the pictures of `files`, if their names give it.
pub(super) fn height(files: &Files) -> Option<u32> {
    let (name, _) = parse_name(files.values().next()?)?;
    Some(Resolution::parse(&name).ok()?.size()?.1)
}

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

/// The files of `resolution`, or else of the one with the largest number in its name. Files that name none serve for any.
fn choose(
    mut files: BTreeMap<String, Files>,
    resolution: Option<&Resolution>,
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
    let resolution = resolution
        .filter(|_| highest != UNNAMED)
        .map_or(highest, Value::show);
    files.remove(&resolution).ok_or_else(|| {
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
        Some(digits) => {
            let height = before.strip_suffix("p.yuv").and_then(number);
            let resolution = height.map_or(UNNAMED.to_owned(), |height: u32| format!("{height}p"));
            Some((resolution, Setting::Quantizer(number(digits)?)))
        }
        None => Some((before.to_owned(), Setting::Kbps(number(last)?))),
    }
}
