//! Where rtpbed itself is. In the Python package, the process's executable is only the interpreter.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// The command and the library that were set.
static EMBEDDED: OnceLock<(PathBuf, PathBuf)> = OnceLock::new();

/// Says that `command` starts rtpbed, whose code is in `library`. Only the first call counts.
pub fn set(command: PathBuf, library: PathBuf) {
    let _ = EMBEDDED.set((command, library));
}

/// The executable that starts another rtpbed.
pub(crate) fn command() -> io::Result<PathBuf> {
    let embedded = EMBEDDED.get();
    embedded.map_or_else(std::env::current_exe, |(command, _)| Ok(command.clone()))
}

/// The name to print in a command for the user.
pub fn called() -> PathBuf {
    match EMBEDDED.get() {
        Some((command, _)) => command.clone(),
        None => std::env::args_os().next().unwrap_or("rtpbed".into()).into(),
    }
}

/// The file that has the running code. That of a binary can be read even if it has been replaced since.
pub(crate) fn image() -> &'static Path {
    let embedded = EMBEDDED.get();
    embedded.map_or(Path::new("/proc/self/exe"), |(_, library)| library)
}
