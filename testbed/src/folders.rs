//! Where results go. A folder that holds results is never written over.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rtpbed_analysis::{REPORT, SUMMARY};
use rtpbed_common::InputError;
use rtpbed_common::record::{FLOWS, MANIFEST, RECEIVED_LOG, SENT_LOG};

/// The folder under which results go when no `--out` is given.
const DEFAULT_PARENT: &str = "rtpbed-results";

/// Any of these shows that a folder holds results.
pub const ANY_RESULTS: &[&str] = &[MANIFEST, FLOWS, SENT_LOG, RECEIVED_LOG, SUMMARY, REPORT];

/// Refuses a folder that holds any of `marks`, without changing anything.
pub fn check_free(folder: Option<&Path>, marks: &[&str]) -> Result<(), InputError> {
    let Some(folder) = folder else {
        return Ok(());
    };
    match marks.iter().find(|mark| folder.join(mark).exists()) {
        Some(mark) => Err(taken(folder, mark)),
        None => Ok(()),
    }
}

/// Makes the folder for new results: the one asked for if it holds none of `marks`, or `rtpbed-results/NAME-N`.
pub fn prepare(asked: Option<&Path>, name: &str, marks: &[&str]) -> Result<PathBuf, InputError> {
    let failed =
        |path: &Path, error| InputError::file(path, format!("cannot make this folder: {error}"));
    check_free(asked, marks)?;
    let parent = asked.unwrap_or(Path::new(DEFAULT_PARENT));
    fs::create_dir_all(parent).map_err(|error| failed(parent, error))?;
    if asked.is_some() {
        return Ok(parent.to_owned());
    }
    let mut number = 0;
    loop {
        number += 1;
        let folder = parent.join(format!("{name}-{number}"));
        match fs::create_dir(&folder) {
            Ok(()) => return Ok(folder),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(failed(&folder, error)),
        }
    }
}

/// Creates the file `name`, so that of two commands started on one folder at once only one goes on.
pub fn claim(folder: &Path, name: &str) -> Result<File, InputError> {
    File::create_new(folder.join(name)).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => taken(folder, name),
        _ => InputError::file(folder, format!("cannot write here: {error}")),
    })
}

fn taken(folder: &Path, mark: &str) -> InputError {
    InputError::file(
        folder,
        format!("it already holds results ({mark}); choose another --out"),
    )
}
