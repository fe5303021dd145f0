//! What answers a plug-in's lines: a process, or a function of the program that embeds rtpbed.

use std::cell::RefCell;
use std::fmt;
use std::sync::{Arc, mpsc};
use std::time::Duration;

/// The plug-in gives no more lines.
pub(super) struct Ended;

pub(super) trait Peer: Send {
    fn write(&self, line: String);

    /// The next line, if one comes within `patience`.
    fn read(&self, patience: Duration) -> Result<Option<String>, Ended>;

    /// Closes its input, and gives the lines that it prints until it exits or its time is up.
    fn finish(&mut self) -> Box<dyn Iterator<Item = String> + '_>;
}

/// Answers each line of one flow, or gives `None` if it cannot go on. It may block, so it suits only virtual time.
pub type Responder = Box<dyn Fn(&str) -> Option<String> + Send>;

/// Makes a [`Responder`] for each flow.
#[derive(Clone)]
pub(in crate::control) struct Host(pub(in crate::control) Arc<dyn Fn() -> Responder + Send + Sync>);

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Host")
    }
}

/// A plug-in in this process. No timeout applies, so it can be held in a debugger.
pub(super) struct Hosted {
    respond: Responder,
    /// What came of the last line, until that is read.
    answer: RefCell<Option<Result<String, Ended>>>,
    /// Gets each line of its input too.
    copy: Option<mpsc::Sender<String>>,
}

impl Hosted {
    pub(super) fn start(host: &Host, copy: Option<mpsc::Sender<String>>) -> Self {
        Self {
            respond: host.0(),
            answer: RefCell::default(),
            copy,
        }
    }
}

impl Peer for Hosted {
    fn write(&self, line: String) {
        self.answer
            .replace(Some((self.respond)(&line).ok_or(Ended)));
        let _ = self.copy.as_ref().map(|copy| copy.send(line + "\n"));
    }

    fn read(&self, _patience: Duration) -> Result<Option<String>, Ended> {
        self.answer.take().transpose()
    }

    fn finish(&mut self) -> Box<dyn Iterator<Item = String> + '_> {
        Box::new(std::iter::empty())
    }
}
