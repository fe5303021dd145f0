//! The engine's warnings, kept until Python takes them for its `logging`. A notebook does not show standard error.

use std::io::{self, Write};
use std::sync::{Mutex, Once, PoisonError};

use pyo3::prelude::*;

static TEXT: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Collector;

impl Write for Collector {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        TEXT.lock()
            .unwrap_or_else(PoisonError::into_inner)
            .write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Starts to collect. The command line does not call this, and prints its own.
pub(crate) fn collect() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| rtpbed::embedding::log_to(|| Collector, tracing::Level::INFO));
}

/// The lines since the last call, as the command line would print them.
#[pyfunction]
pub(crate) fn take_messages() -> String {
    let text = std::mem::take(&mut *TEXT.lock().unwrap_or_else(PoisonError::into_inner));
    String::from_utf8_lossy(&text).into_owned()
}
