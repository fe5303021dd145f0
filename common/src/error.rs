//! The error for anything that a user wrote: a flag, a scenario, a trace or a log.

use std::fmt;
use std::path::{Path, PathBuf};

/// The characters that are kept at each end of a long cause.
const KEPT: usize = 300;

/// Where a piece of input came from.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub enum Origin {
    /// No one place.
    #[default]
    Unknown,
    /// A command-line argument, as typed.
    Flag(String),
    /// A file or folder as a whole.
    File(PathBuf),
    /// A line of a file, counted from 1.
    Line(PathBuf, usize),
}

/// Bad input, told in one line: where it is and what is wrong. The program exits with code 2.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct InputError {
    origin: Origin,
    cause: String,
}

impl InputError {
    /// A fault that belongs to no one place.
    pub fn new(cause: impl fmt::Display) -> Self {
        Self::at(Origin::Unknown, cause)
    }

    /// A fault at `origin`.
    #[doc(hidden)]
    pub fn at(origin: Origin, cause: impl fmt::Display) -> Self {
        let mut cause = cause.to_string();
        // Causes quote the input, which may be of any length.
        let starts = || cause.char_indices().map(|(at, _)| at);
        let middle = starts().nth(KEPT).zip(starts().nth_back(KEPT));
        if let Some((from, to)) = middle.filter(|(from, to)| from < to) {
            cause.replace_range(from..to, " [...] ");
        }
        Self { origin, cause }
    }

    /// A fault of a whole file or folder.
    pub fn file(path: &Path, cause: impl fmt::Display) -> Self {
        Self::at(Origin::File(path.to_owned()), cause)
    }

    /// A fault on one line of a file, counted from 1.
    pub fn line(path: &Path, line: usize, cause: impl fmt::Display) -> Self {
        Self::at(Origin::Line(path.to_owned(), line), cause)
    }

    /// The same fault, which is one of the file `path` if it has no place yet.
    #[doc(hidden)]
    pub fn or_in(self, path: &Path) -> Self {
        match self.origin {
            Origin::Unknown => Self::file(path, self.cause),
            _ => self,
        }
    }
}

impl fmt::Display for InputError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.origin {
            Origin::Unknown => {}
            Origin::Flag(flag) => write!(f, "{flag}: ")?,
            Origin::File(path) => write!(f, "{}: ", path.display())?,
            Origin::Line(path, line) => write!(f, "{}:{line}: ", path.display())?,
        }
        // Causes quote the input, which may hold anything.
        self.cause.chars().try_for_each(|c| match c.is_control() {
            true => write!(f, "{}", c.escape_default()),
            false => write!(f, "{c}"),
        })
    }
}
