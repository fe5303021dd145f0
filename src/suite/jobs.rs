//! Runs a suite's cells side by side, each in a process of its own.

use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rtpbed_common::InputError;
use rtpbed_common::record::{MANIFEST, Manifest};

use super::plan::Cell;
use super::{LOGS, Summary};
use crate::interrupt::{Interrupt, PARENT_VARIABLE};

/// The folder, in a suite's, for cells that were run again.
const REPLACED: &str = "replaced";
const TICK: Duration = Duration::from_millis(10);
/// The time between the starts of two cells on a real link, so that neither their setup nor their analysis coincides.
const STAGGER: Duration = Duration::from_millis(1_100);

/// A cell that is yet to be run, and how long its scenario lasts.
pub(crate) struct Job<'a> {
    pub(crate) cell: &'a Cell,
    pub(crate) duration: Duration,
}

/// Whether `cell` has already run to its end in good health. Results of another experiment are an error.
pub(crate) fn is_done(
    cell: &Cell,
    out: &Path,
    scenario: &serde_json::Value,
    link: Option<&str>,
) -> Result<bool, InputError> {
    let folder = cell.folder(out);
    let Ok(manifest) = super::read_json::<Manifest>(&folder.join(MANIFEST)) else {
        return Ok(false);
    };
    if manifest.scenario != *scenario
        || manifest.seed != cell.seed
        || link.map_or(manifest.link == "sim", |link| link != manifest.link)
    {
        return Err(InputError::file(
            &folder,
            "it holds results of other settings; choose another --out",
        ));
    }
    Ok(Summary::read(&folder).is_ok_and(|summary| summary.is_sound()))
}

struct Running<'a> {
    job: Job<'a>,
    child: Child,
    began: Instant,
}

impl<'a> Running<'a> {
    fn start(job: Job<'a>, out: &Path) -> io::Result<Self> {
        set_aside(&job.cell.folder(out), out)?;
        fs::create_dir_all(out.join(LOGS))?;
        let log = File::create(out.join(LOGS).join(format!("{}.txt", job.cell.id)))?;
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(job.cell.command(out))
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
        })
    }
}

/// Moves what an earlier try left out of the way, without losing it.
fn set_aside(folder: &Path, out: &Path) -> io::Result<()> {
    let Some(name) = folder.file_name().filter(|_| folder.exists()) else {
        return Ok(());
    };
    fs::create_dir_all(out.join(REPLACED))?;
    let mut places = (1..).map(|number| {
        out.join(REPLACED)
            .join(format!("{}.{number}", name.display()))
    });
    fs::rename(
        folder,
        places.find(|place| !place.exists()).unwrap_or_default(),
    )
}

/// Runs `waiting`, the longest first and up to `width` at once. Tells whether the user let it finish.
pub(crate) fn run(
    mut waiting: Vec<Job<'_>>,
    out: &Path,
    width: usize,
    real_time: bool,
) -> io::Result<bool> {
    let interrupt = Interrupt::listen()?;
    waiting.reverse();
    waiting.sort_by_key(|job| job.duration);
    let mut meter = Meter::new(waiting.len(), width);
    let mut running: Vec<Running<'_>> = Vec::new();
    let mut signals_passed_on = 0;
    while !running.is_empty() || !waiting.is_empty() {
        if interrupt.count() > signals_passed_on {
            signals_passed_on += 1;
            waiting.clear();
            for cell in &running {
                // One that has just ended is reaped below.
                let _ = kill(Pid::from_raw(cell.child.id() as i32), Signal::SIGTERM);
            }
        }
        let spaced = !real_time
            || running
                .last()
                .is_none_or(|last| last.began.elapsed() >= STAGGER);
        if let Some(job) = waiting.pop_if(|_| running.len() < width && spaced) {
            running.push(Running::start(job, out)?);
            continue;
        }
        std::thread::sleep(TICK);
        for index in (0..running.len()).rev() {
            if let Some(status) = running[index].child.try_wait()? {
                meter.on_ended(&running.remove(index), status.success(), &waiting, &running);
            }
        }
        meter.show(&waiting, &running);
    }
    meter.bar.finish_and_clear();
    Ok(signals_passed_on == 0)
}

/// Progress, with the time left.
struct Meter {
    bar: ProgressBar,
    width: usize,
    /// The wall time and the scenario time of the cells that have ended.
    spent: (Duration, Duration),
}

impl Meter {
    fn new(cells: usize, width: usize) -> Self {
        let bar = ProgressBar::new(cells as u64);
        if let Ok(style) = ProgressStyle::with_template("{bar:40} {pos}/{len} cells, {msg}") {
            bar.set_style(style);
        }
        Self {
            bar,
            width,
            spent: Default::default(),
        }
    }

    fn on_ended(
        &mut self,
        cell: &Running<'_>,
        success: bool,
        waiting: &[Job<'_>],
        running: &[Running<'_>],
    ) {
        if success {
            self.spent = (
                self.spent.0 + cell.began.elapsed(),
                self.spent.1 + cell.job.duration,
            );
        }
        self.bar.inc(1);
        let (id, done, total) = (
            &cell.job.cell.id,
            self.bar.position(),
            self.bar.length().unwrap_or(0),
        );
        if !success {
            self.bar
                .suspend(|| tracing::warn!("{id} failed; {LOGS}/{id}.txt says why"));
        } else if self.bar.is_hidden() {
            tracing::info!("{done}/{total} {id}, {}", self.time_left(waiting, running));
        }
    }

    fn show(&self, waiting: &[Job<'_>], running: &[Running<'_>]) {
        if !self.bar.is_hidden() {
            self.bar.set_message(self.time_left(waiting, running));
        }
    }

    fn time_left(&self, waiting: &[Job<'_>], running: &[Running<'_>]) -> String {
        let pace = Some(self.spent.0.div_duration_f64(self.spent.1))
            .filter(|pace| pace.is_finite())
            .unwrap_or(1.0);
        let begun = running.iter().map(|cell| {
            cell.job
                .duration
                .mul_f64(pace)
                .saturating_sub(cell.began.elapsed())
        });
        let left: Vec<Duration> = begun
            .chain(waiting.iter().map(|job| job.duration.mul_f64(pace)))
            .collect();
        let shared = left.iter().sum::<Duration>() / self.width as u32;
        let seconds = left.into_iter().fold(shared, Duration::max).as_secs();
        format!("about {}:{:02} left", seconds / 60, seconds % 60)
    }
}
