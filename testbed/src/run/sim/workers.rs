//! Threads that each do one job at a time, many thousand times a second.
//!
//! A job always goes to the same thread, whose cache holds its state. A pool that steals work loses that, and its
//! threads fall asleep between jobs.

use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread;
use std::time::{Duration, Instant};

/// How long a thread looks for its next message before it sleeps.
const SPIN_TIME: Duration = Duration::from_millis(1);

pub(super) struct WorkerPool<T> {
    members: Vec<(Sender<T>, Receiver<T>)>,
    work: fn(&mut T),
}

impl<T: Send + 'static> WorkerPool<T> {
    /// A pool of `size` threads that do `work`. The caller is one of them.
    /// The threads end when it is dropped.
    pub(super) fn new(size: usize, work: fn(&mut T)) -> Self {
        let spawn = |_| {
            let ((give, jobs), (finish, done)) = (mpsc::channel(), mpsc::channel());
            thread::spawn(move || {
                while let Some(mut job) = wait(&jobs) {
                    work(&mut job);
                    let _ = finish.send(job);
                }
            });
            (give, done)
        };
        let members = (1..size).map(spawn).collect();
        Self { members, work }
    }

    /// Works on all `jobs` side by side. There is one for each thread of the pool.
    pub(super) fn run(&self, jobs: &mut Vec<T>) {
        for (job, (give, _)) in jobs.drain(1..).zip(&self.members) {
            let _ = give.send(job);
        }
        (self.work)(&mut jobs[0]);
        let done = self.members.iter().map(|(_, done)| wait(done));
        jobs.extend(done.map(|job| job.expect("a thread of the simulation has panicked")));
    }
}

/// The next message, unless the other side has gone.
fn wait<T>(messages: &Receiver<T>) -> Option<T> {
    let began = Instant::now();
    loop {
        match messages.try_recv() {
            Err(TryRecvError::Empty) if began.elapsed() < SPIN_TIME => thread::yield_now(),
            Err(_) => return messages.recv().ok(),
            Ok(message) => return Some(message),
        }
    }
}
