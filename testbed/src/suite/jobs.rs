//! Runs a suite's cells side by side, each in a process of its own.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::inputs::{Hasher, Inputs};
use super::plan::{Case, Cell};
use super::{LOGS, error_file};
use crate::{Control, ERROR_VARIABLE, PARENT_VARIABLE, browser};

const TICK: Duration = Duration::from_millis(10);
/// The time between the starts of two cells on a real link, so that neither their setup nor their analysis coincides.
const STAGGER: Duration = Duration::from_millis(1_100);

/// How many cells without browsers a call between two of them counts as. It takes about a quarter of a core.
const PLACES_PER_CALL: usize = 2;

/// A cell that is yet to be run.
pub struct Job<'a> {
    /// The cell.
    pub cell: &'a Cell,
    /// Its scenario.
    pub case: &'a Case,
}

impl Job<'_> {
    /// How many of `width` places it takes. A cell that needs more than all runs alone.
    fn places(&self, width: usize) -> usize {
        (browser::calls_in(&self.case.resolved) * PLACES_PER_CALL)
            .min(width)
            .max(1)
    }
}

/// How far a suite came.
pub struct Completion {
    /// Whether it was told to stop.
    pub interrupted: bool,
    /// The ids of the cells that never started.
    pub not_run: HashSet<String>,
}

struct Running<'a> {
    job: Job<'a>,
    child: Child,
    began: Instant,
    /// As they were when it began.
    inputs: Inputs,
}

impl<'a> Running<'a> {
    fn start(job: Job<'a>, out: &Path, hasher: &mut Hasher) -> io::Result<Self> {
        let inputs = hasher.inputs(&job.case.files);
        fs::create_dir_all(out.join(LOGS))?;
        let log = File::create(out.join(LOGS).join(format!("{}.txt", job.cell.id)))?;
        let error_file = error_file(out, &job.cell.id);
        // That of an earlier try would be taken for this one's.
        let _ = fs::remove_file(&error_file);
        let mut command = Command::new(crate::program::command()?);
        command
            .args(job.cell.command(out))
            .env(ERROR_VARIABLE, error_file)
            .env(PARENT_VARIABLE, std::process::id().to_string());
        // In a group of its own, a cell gets Ctrl-C once, from us.
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log)
            .process_group(0);
        Ok(Self {
            job,
            child: command.spawn()?,
            began: Instant::now(),
            inputs,
        })
    }

    /// Stores what the results came from. Without that record a cell is never reused.
    fn record_inputs(&self, out: &Path, hasher: &mut Hasher) {
        let problem = match hasher
            .inputs(&self.job.case.files)
            .change_since(&self.inputs)
        {
            Some(change) => Some(format!("while it ran, {change}")),
            None => self
                .inputs
                .write(&self.job.cell.folder(out))
                .err()
                .map(|error| error.to_string()),
        };
        if let Some(problem) = problem {
            tracing::warn!("{} cannot be reused: {problem}", self.job.cell.id);
        }
    }
}

/// Runs `waiting` in `width` places, each time the longest that has room.
pub fn run(
    mut waiting: Vec<Job<'_>>,
    out: &Path,
    width: usize,
    real_time: bool,
    hasher: &mut Hasher,
    control: &Control,
    mut show: impl FnMut(Progress<'_>),
) -> io::Result<Completion> {
    waiting.reverse();
    waiting.sort_by_key(|job| job.case.duration);
    if waiting.iter().any(|job| job.places(width) > 1) {
        tracing::info!("each call between browsers counts as {PLACES_PER_CALL} cells");
    }
    let mut meter = Meter {
        width,
        spent: Default::default(),
    };
    let mut running: Vec<Running<'_>> = Vec::new();
    let (mut signals_passed_on, mut not_run) = (0, HashSet::new());
    while !running.is_empty() || !waiting.is_empty() {
        if control.stop_requests() > signals_passed_on {
            signals_passed_on += 1;
            not_run.extend(waiting.drain(..).map(|job| job.cell.id.clone()));
            for cell in &running {
                // One that has just ended is reaped below.
                let _ = kill(Pid::from_raw(cell.child.id() as i32), Signal::SIGTERM);
            }
        }
        let spaced = !real_time
            || running
                .last()
                .is_none_or(|last| last.began.elapsed() >= STAGGER);
        let free = width
            - running
                .iter()
                .map(|cell| cell.job.places(width))
                .sum::<usize>();
        if spaced
            && free > 0
            && let Some(next) = waiting.iter().rposition(|job| job.places(width) <= free)
        {
            running.push(Running::start(waiting.remove(next), out, hasher)?);
            continue;
        }
        std::thread::sleep(TICK);
        for index in (0..running.len()).rev() {
            if let Some(status) = running[index].child.try_wait()? {
                let cell = running.remove(index);
                if status.success() {
                    cell.record_inputs(out, hasher);
                    meter.count(&cell);
                }
                show(Progress {
                    ended: Some((&cell.job.cell.id, status.success())),
                    time_left: meter.time_left(&waiting, &running),
                });
            }
        }
        show(Progress {
            ended: None,
            time_left: meter.time_left(&waiting, &running),
        });
    }
    Ok(Completion {
        interrupted: signals_passed_on > 0,
        not_run,
    })
}

/// How a suite stands.
#[derive(Debug, Clone, Copy)]
pub struct Progress<'a> {
    /// The id of a cell that has just ended, and whether its process succeeded.
    pub ended: Option<(&'a str, bool)>,
    /// An estimate.
    pub time_left: Duration,
}

/// Estimates the time that is left.
struct Meter {
    width: usize,
    /// The wall time and the scenario time of the cells that have ended.
    spent: (Duration, Duration),
}

impl Meter {
    fn count(&mut self, cell: &Running<'_>) {
        self.spent = (
            self.spent.0 + cell.began.elapsed(),
            self.spent.1 + cell.job.case.duration,
        );
    }

    fn time_left(&self, waiting: &[Job<'_>], running: &[Running<'_>]) -> Duration {
        let pace = Some(self.spent.0.div_duration_f64(self.spent.1))
            .filter(|pace| pace.is_finite())
            .unwrap_or(1.0);
        let begun = running.iter().map(|cell| {
            cell.job
                .case
                .duration
                .mul_f64(pace)
                .saturating_sub(cell.began.elapsed())
        });
        let left: Vec<Duration> = begun
            .chain(waiting.iter().map(|job| job.case.duration.mul_f64(pace)))
            .collect();
        // Counting the calls of thousands of waiting cells at every tick would cost more than it tells.
        let taken: usize = running.iter().map(|cell| cell.job.places(self.width)).sum();
        let at_once = (self.width * running.len())
            .checked_div(taken)
            .unwrap_or(self.width);
        let shared = left.iter().sum::<Duration>() / at_once as u32;
        left.into_iter().fold(shared, Duration::max)
    }
}
