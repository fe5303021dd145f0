//! Progress on standard error, drawn by a thread of its own so that a slow terminal delays no packet.

use std::io::{self, IsTerminal};
use std::ops::Range;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use rtpbed_common::DataSize;
use rtpbed_testbed::search;
use rtpbed_testbed::suite::jobs;

const BAR_INTERVAL: Duration = Duration::from_millis(250);
/// The time between lines, where standard error is not a terminal.
const LINE_INTERVAL: Duration = Duration::from_secs(5);
/// Less than this at the end of a flow is too little to give a rate for.
pub(crate) const MIN_INTERVAL: Duration = Duration::from_millis(200);

/// The start of a line about `span`, in which `payload` went by.
pub(crate) fn interval(span: &Range<Duration>, payload: DataSize) -> String {
    let (from, to) = (span.start.as_secs_f64(), span.end.as_secs_f64());
    let kbps = (payload / (span.end - span.start)).bps() / 1e3;
    format!("{from:6.1}-{to:<6.1} s {kbps:7.0} kbit/s")
}

/// Shows progress until it is dropped.
pub(crate) struct Progress {
    running: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Progress {
    /// Shows how much of `total` has passed, which `elapsed` tells.
    pub(crate) fn show(
        total: Duration,
        elapsed: impl Fn() -> Duration + Send + 'static,
    ) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let draw = move || {
            let terminal = io::stderr().is_terminal();
            let bar = ProgressBar::new(total.as_millis() as u64);
            if let Ok(style) = ProgressStyle::with_template("{bar:40} {msg}") {
                bar.set_style(style);
            }
            let interval = if terminal {
                BAR_INTERVAL
            } else {
                LINE_INTERVAL
            };
            while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                let done = elapsed().min(total);
                let text = format!("{:.0} of {:.0} s", done.as_secs_f64(), total.as_secs_f64());
                bar.set_position(done.as_millis() as u64);
                match terminal {
                    true => bar.set_message(text),
                    false => tracing::info!("{text}"),
                }
            }
            bar.finish_and_clear();
        };
        Self::spawn(stop, draw)
    }

    /// Calls `tell` with each second of what `elapsed` tells, and at the end with what is left of the last.
    pub(crate) fn each_second(
        elapsed: impl Fn() -> Duration + Send + 'static,
        mut tell: impl FnMut(Range<Duration>) + Send + 'static,
    ) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        Self::spawn(stop, move || {
            let (mut from, mut running) = (Duration::ZERO, true);
            while running {
                let due = Duration::from_secs(from.as_secs() + 1);
                running = stopped.recv_timeout(due.saturating_sub(elapsed()))
                    == Err(RecvTimeoutError::Timeout);
                let to = elapsed();
                if to >= due || !running {
                    tell(std::mem::replace(&mut from, to)..to);
                }
            }
        })
    }

    fn spawn(stop: mpsc::Sender<()>, draw: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        let thread = thread::Builder::new().name("progress".into()).spawn(draw)?;
        Ok(Self {
            running: Some((stop, thread)),
        })
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// A suite's progress: a bar on a terminal, and else a line for each cell.
pub(crate) struct SuiteProgress(ProgressBar);

impl SuiteProgress {
    pub(crate) fn new(cells: usize) -> Self {
        let bar = ProgressBar::new(cells as u64);
        if let Ok(style) = ProgressStyle::with_template("{bar:40} {pos}/{len} cells, {msg}") {
            bar.set_style(style);
        }
        Self(bar)
    }

    pub(crate) fn show(&self, state: jobs::Progress<'_>) {
        let (bar, seconds) = (&self.0, state.time_left.as_secs());
        let left = format!("about {}:{:02} left", seconds / 60, seconds % 60);
        if let Some((id, success)) = state.ended {
            bar.inc(1);
            if !success {
                bar.suspend(|| tracing::warn!("{id} failed; logs/{id}.txt says why"));
            } else if bar.is_hidden() {
                tracing::info!(
                    "{}/{} {id}, {left}",
                    bar.position(),
                    bar.length().unwrap_or(0)
                );
            }
        }
        bar.set_message(left);
    }
}

impl Drop for SuiteProgress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

/// A search's progress: a bar on a terminal, and else a line now and then.
pub(crate) struct SearchProgress(ProgressBar, Instant);

impl SearchProgress {
    pub(crate) fn new() -> Self {
        let bar = ProgressBar::new(1_000);
        if let Ok(style) = ProgressStyle::with_template("{bar:40} {msg}") {
            bar.set_style(style);
        }
        Self(bar, Instant::now())
    }

    pub(crate) fn show(&mut self, state: search::Progress) {
        let text = match state.findings {
            None => format!(
                "{} networks, highest regret {:.2}",
                state.explored, state.regret
            ),
            Some(count) => format!("re-scoring and shrinking, {count} found"),
        };
        if self.0.is_hidden() && self.1.elapsed() > LINE_INTERVAL {
            tracing::info!("{:.0} %: {text}", 100.0 * state.share);
            self.1 = Instant::now();
        }
        self.0.set_position((1e3 * state.share) as u64);
        self.0.set_message(text);
    }
}

impl Drop for SearchProgress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
