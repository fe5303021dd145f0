//! Runs trials on every core. The results are in the order of the trials, whatever the threads do.

use std::collections::HashMap;
use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing::subscriber::NoSubscriber;

use super::trial::{Arena, Outcome, Trial};
use crate::{Control, Error};

/// A trial whose virtual time stands still for this long has a controller that does not return.
pub(super) const HANG_TIME: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Why trials gave no outcomes.
#[derive(Debug)]
pub(super) enum Halt {
    Stopped,
    /// The thread that runs this trial is lost, since none can be killed.
    Hung(Box<Trial>),
    Error(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

enum News {
    Began(Control),
    Ended(Result<Outcome, Error>),
}

/// A trial, its place, and where to tell of it. A worker skips it if nobody listens any more.
type Job = (Trial, usize, mpsc::Sender<(usize, News)>);

pub(super) struct Pool {
    jobs: mpsc::Sender<Job>,
    _workers: Vec<rayon::ThreadPool>,
}

fn work(arena: &Arena, jobs: &Mutex<mpsc::Receiver<Job>>) {
    // Thousands of runs would each warn of their circuit breakers.
    let _quiet = tracing::subscriber::set_default(NoSubscriber::default());
    loop {
        let job = jobs.lock().unwrap_or_else(PoisonError::into_inner).recv();
        let Ok((trial, place, news)) = job else {
            return;
        };
        let control = Control::default();
        if news.send((place, News::Began(control.clone()))).is_ok() {
            let _ = news.send((place, News::Ended(arena.outcome(&trial, &control))));
        }
    }
}

impl Pool {
    pub(super) fn new(arena: &Arc<Arena>, threads: usize) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel();
        let queue = Arc::new(Mutex::new(queue));
        // In a rayon pool of its own, a worker's analysis stays on its thread.
        let worker = |_| {
            let pool = rayon::ThreadPoolBuilder::new()
                .num_threads(1)
                .thread_name(|_| "search".into())
                .build()
                .map_err(io::Error::other)?;
            let (arena, queue) = (Arc::clone(arena), Arc::clone(&queue));
            pool.spawn(move || work(&arena, &queue));
            Ok(pool)
        };
        Ok(Self {
            jobs,
            _workers: (0..threads.max(1)).map(worker).collect::<io::Result<_>>()?,
        })
    }

    /// The outcome of each of `trials`, unless it `must_stop` first.
    pub(super) fn run(
        &self,
        trials: &[Trial],
        must_stop: impl Fn() -> bool,
    ) -> Result<Vec<Outcome>, Halt> {
        let (news, told) = mpsc::channel();
        for (place, trial) in trials.iter().enumerate() {
            let _ = self.jobs.send((trial.clone(), place, news.clone()));
        }
        drop(news);
        let (mut outcomes, mut running) = (vec![None; trials.len()], HashMap::new());
        loop {
            match told.recv_timeout(POLL_INTERVAL) {
                Ok((place, News::Began(control))) => {
                    _ = running.insert(place, (control, Duration::ZERO, Instant::now()))
                }
                Ok((place, News::Ended(outcome))) => {
                    running.remove(&place);
                    outcomes[place] = Some(outcome?);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    return outcomes.into_iter().collect::<Option<_>>().ok_or(
                        Error::Io(io::Error::other("a thread of the search has ended")).into(),
                    );
                }
            }
            if must_stop() {
                running.values().for_each(|(control, ..)| control.stop());
                return Err(Halt::Stopped);
            }
            for (place, (control, elapsed, since)) in &mut running {
                if std::mem::replace(elapsed, control.elapsed()) != *elapsed {
                    *since = Instant::now();
                } else if since.elapsed() > HANG_TIME {
                    return Err(Halt::Hung(Box::new(trials[*place].clone())));
                }
            }
        }
    }
}
