//! Why a run could not start, or did not end well.

use std::{fmt, io};

use rtpbed_analysis::Summary;
use rtpbed_common::InputError;

use crate::run::Link;

/// Why a run could not start, or did not end well.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A scenario, a key or a file is wrong. Nothing was started.
    #[error(transparent)]
    Input(#[from] InputError),
    /// The link cannot run the scenario on this machine.
    #[error("--link {}: {cause}; {remedy}", link.name())]
    LinkUnavailable {
        /// The link that was asked for.
        link: Link,
        /// What is missing.
        cause: String,
        /// What would help.
        remedy: String,
    },
    /// A controller could not be built, for this reason.
    #[error("{0}")]
    Controller(String),
    /// A part of the run, such as a plug-in, failed under way, for this reason.
    #[error("{0}")]
    PartFailed(String),
    /// The operating system refused something.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Says what was being done when an I/O error came.
pub(crate) fn while_doing(what: impl fmt::Display) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{what}: {error}"))
}

impl Error {
    /// The summary of a run in which no part failed.
    pub(crate) fn unless_failed(summary: Summary) -> Result<Summary, Self> {
        match summary.health.failures.first() {
            Some(failure) => Err(Self::PartFailed(failure.clone())),
            None => Ok(summary),
        }
    }
}
