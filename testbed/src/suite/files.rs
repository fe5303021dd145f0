//! Naming and writing the files of a suite.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use rtpbed_common::Seed;

use crate::error::while_doing;

/// The longest that one value may be in a file's name.
const MAX_PART: usize = 32;

/// `value` as a part of a file's name. One that had to be changed gets a hash, so that two values never share a name.
pub(super) fn name_part(value: &str) -> String {
    let safe = |c: char| c.is_ascii_alphanumeric() || ".-".contains(c);
    let part = value.replace('%', "pct");
    let plain: String = part
        .chars()
        .map(|c| if safe(c) { c } else { '-' })
        .take(MAX_PART)
        .collect();
    match plain != part || plain.starts_with(['.', '-']) {
        true => format!("{:06x}-{plain}", Seed(0).derive(value).0 >> 40),
        false => plain,
    }
}

/// Has `write` fill a new file, and makes its folder if need be.
fn create(path: &Path, write: impl FnOnce(File) -> io::Result<()>) -> io::Result<()> {
    let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
    folder
        .and_then(|()| write(File::create(path)?))
        .map_err(while_doing(format!("cannot write {}", path.display())))
}

pub(crate) fn save(path: &Path, content: impl AsRef<[u8]>) -> io::Result<()> {
    create(path, |mut file| file.write_all(content.as_ref()))
}

pub(super) fn save_csv(path: &Path, rows: impl IntoIterator<Item = Vec<String>>) -> io::Result<()> {
    create(path, |file| {
        let mut writer = csv::Writer::from_writer(file);
        for row in rows {
            writer.write_record(row.into_iter().map(inert))?;
        }
        writer.flush()
    })
}

/// A spreadsheet would run a label that begins like a formula, unless an apostrophe comes first.
fn inert(cell: String) -> String {
    let is_formula =
        cell.starts_with(['=', '+', '-', '@', '\t', '\r']) && cell.parse::<f64>().is_err();
    if is_formula { format!("'{cell}") } else { cell }
}
