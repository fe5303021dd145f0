//! The one way in which a test is skipped. The harness would report it as passed, and hide what it printed.

use std::env;
use std::fmt::Display;
use std::io::Write;
use std::path::{Path, PathBuf};

/// Reports that the calling test lacks something. The caller then returns.
///
/// The line also goes to a file in the folder `RTPBED_TEST_SKIPS`, from which `scripts/test.sh` lists it.
///
/// # Panics
///
/// If `CI` is set, since there every test must run.
#[track_caller]
pub fn skip(why: impl Display) {
    let is_ci = env::var_os("CI").is_some_and(|value| !value.is_empty());
    assert!(!is_ci, "a skip is a failure in CI: {why}");
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    let line = format!("{test}: {why}\n");
    // The harness captures `eprintln!`, but not this.
    let _ = std::io::stderr().write_all(format!("skipped {line}").as_bytes());
    if let Some(folder) = env::var_os("RTPBED_TEST_SKIPS") {
        // A file for each test, since virtual machines cannot safely append to one.
        let file = Path::new(&folder).join(format!("{test}.{}", std::process::id()));
        std::fs::write(file, line).expect("RTPBED_TEST_SKIPS names a folder");
    }
}

/// Whether `tool` is installed. If not, the test is skipped.
#[track_caller]
pub fn have(tool: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&path).any(|folder| folder.join(tool).exists());
    if !found {
        skip(format!("{tool} is not installed"));
    }
    found
}

/// A path in the public test data. Without that, the test is skipped.
#[track_caller]
pub fn data(name: &str) -> Option<PathBuf> {
    let folder = env::var_os("RTPBED_TEST_DATA");
    if folder.is_none() {
        skip("RTPBED_TEST_DATA is not set");
    }
    folder.map(|folder| Path::new(&folder).join(name))
}
