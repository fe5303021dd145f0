//! A run in this process.
//!
//! The simulation has threads of its own, and the caller's thread serves it: it answers for the Python controllers,
//! and looks for signals. So a controller runs where `breakpoint()`, Ctrl-C and thread-local state are expected.

use std::ffi::OsString;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::time::Duration;

use pyo3::prelude::*;
use rtpbed::Control;
use rtpbed::control::Controllers;

use crate::errors::{self, RunError};
use crate::worker;

/// The name of the controller that Python answers for.
pub(crate) const HOSTED: &str = "python";
const SIGNAL_INTERVAL: Duration = Duration::from_millis(20);

/// A line of the plug-in protocol. Dropping it unanswered ends its flow.
struct Request {
    /// Which of the run's Python controllers it is for.
    controller: usize,
    line: String,
    answer: mpsc::Sender<String>,
}

fn hosting(requests: mpsc::Sender<Request>) -> Controllers {
    let count = AtomicUsize::new(0);
    Controllers::default().with_hosted(HOSTED, move || {
        let (controller, requests) = (count.fetch_add(1, Ordering::Relaxed), requests.clone());
        Box::new(move |line| {
            let ((answer, answered), line) = (mpsc::channel(), line.to_owned());
            requests
                .send(Request {
                    controller,
                    line,
                    answer,
                })
                .ok()?;
            answered.recv().ok()
        })
    })
}

/// Serves until the run has ended, or Python raises an exception.
fn serve(requests: mpsc::Receiver<Request>, respond: Option<&Py<PyAny>>) -> PyResult<()> {
    loop {
        let request = match requests.recv_timeout(SIGNAL_INTERVAL) {
            Err(mpsc::RecvTimeoutError::Disconnected) => return Ok(()),
            request => request.ok(),
        };
        Python::attach(|py| {
            if let Some((request, respond)) = request.zip(respond) {
                let answer = respond.call1(py, (request.controller, request.line))?;
                let _ = request.answer.send(answer.extract(py)?);
            }
            py.check_signals()
        })?;
    }
}

/// Does what `rtpbed run` does on `sim`. `respond` is given a controller's number and a line, and gives the answer.
#[pyfunction]
pub(crate) fn run(
    py: Python<'_>,
    arguments: Vec<OsString>,
    respond: Option<Py<PyAny>>,
) -> PyResult<()> {
    let (control, (sender, requests)) = (&Control::default(), mpsc::channel());
    let controllers = match respond {
        Some(_) => hosting(sender.clone()),
        None => Controllers::default(),
    };
    let play = move || {
        // When the last sender has gone, the run has ended.
        let _sender = sender;
        errors::guarded(move || {
            worker::on_own_pool(move || rtpbed::embedding::run(&arguments, &controllers, control))
        })
    };
    let respond = respond.as_ref();
    py.detach(move || {
        std::thread::scope(|scope| {
            let playing = std::thread::Builder::new().spawn_scoped(scope, play)?;
            let served = serve(requests, respond).inspect_err(|_| control.stop());
            let played = playing.join();
            served?;
            played.unwrap_or_else(|_| Err(RunError::new_err("a bug in rtpbed: it panicked")))
        })
    })
}
