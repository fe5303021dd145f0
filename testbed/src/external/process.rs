//! One of a command flow's two programs: started, paused and stopped by the flow's times.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use rtpbed_common::Timestamp;
use rtpbed_netem::Site;

use crate::control::{ERROR_VARIABLE, PARENT_VARIABLE};

/// How long a program has to end after SIGINT, and then after SIGTERM.
const GRACE: Duration = Duration::from_secs(1);
/// How much of the end of its output is searched for its last words.
const TAIL: u64 = 400;

/// What a program should be doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    Wait,
    Run,
    End,
}

#[derive(Debug)]
pub(super) struct Program {
    /// `None` once it has been started, or is not to be.
    command: Option<Command>,
    name: String,
    output: PathBuf,
    child: Option<Child>,
    paused: bool,
    /// When it was last told to end, and how often it has been.
    told: Option<(Timestamp, usize)>,
    pub(super) failure: Option<String>,
}

impl Program {
    /// Readies `words` to run at `site`. What it prints goes to `output`, after the command itself.
    pub(super) fn new(words: &[String], directory: &Path, site: &Site, output: PathBuf) -> Self {
        let mut command = match words[0].contains('/') {
            true => Command::new(directory.join(&words[0])),
            false => Command::new(&words[0]),
        };
        command
            .args(&words[1..])
            .current_dir(directory)
            .stdin(Stdio::null());
        // A program that is rtpbed itself must not take the place of a suite's cell.
        command
            .env_remove(PARENT_VARIABLE)
            .env_remove(ERROR_VARIABLE);
        site.contain(&mut command);
        Self {
            command: Some(command),
            name: words[0].clone(),
            output,
            child: None,
            paused: false,
            told: None,
            failure: None,
        }
    }

    /// Brings it in line with `order`. It dies with the thread that first tells it to run.
    pub(super) fn tend(&mut self, now: Timestamp, order: Order) {
        if let Some(command) = self.command.take_if(|_| order != Order::Wait)
            && order == Order::Run
        {
            match self.start(command) {
                Ok(child) => self.child = Some(child),
                Err(error) => self.failure = Some(format!("cannot start `{}`: {error}", self.name)),
            }
        }
        if let Some(child) = &mut self.child
            && let Ok(Some(status)) = child.try_wait()
        {
            self.child = None;
            if !status.success() && self.told.is_none() {
                self.failure = Some(self.obituary(status));
            }
        }
        let signals = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL];
        if order == Order::End && self.told.is_none_or(|(at, _)| at + GRACE <= now) {
            let times = self.told.map_or(0, |(_, times)| times);
            self.signal(signals[times.min(signals.len() - 1)]);
            self.told = Some((now, times + 1));
        }
        if self.child.is_some() && self.paused != (order == Order::Wait) {
            self.paused = !self.paused;
            self.signal(if self.paused {
                Signal::SIGSTOP
            } else {
                Signal::SIGCONT
            });
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.command.is_none() && self.child.is_none()
    }

    fn start(&self, mut command: Command) -> io::Result<Child> {
        let mut output = File::create_new(&self.output)?;
        let words = [command.get_program()]
            .into_iter()
            .chain(command.get_args());
        let words = Vec::from_iter(words.map(|word| word.to_string_lossy()));
        let line = shlex::try_join(words.iter().map(|word| &**word)).map_err(io::Error::other)?;
        writeln!(output, "$ {line}")?;
        command.stdout(output.try_clone()?).stderr(output).spawn()
    }

    fn signal(&self, signal: Signal) {
        // Until the child is reaped, its number cannot be another group's.
        if let Some(child) = &self.child {
            let _ = killpg(Pid::from_raw(child.id() as i32), signal);
        }
    }

    fn obituary(&self, status: ExitStatus) -> String {
        let mut tail = Vec::new();
        let _ = File::open(&self.output).and_then(|mut file| {
            file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL)))?;
            file.take(TAIL).read_to_end(&mut tail)
        });
        let tail = String::from_utf8_lossy(&tail);
        // The first line is the command, or cut.
        let last = tail
            .lines()
            .skip(1)
            .filter(|line| !line.trim().is_empty())
            .last();
        let said =
            last.map(|line| format!(", saying `{}`", line.trim().replace(char::is_control, " ")));
        let (name, output) = (&self.name, self.output.display());
        format!(
            "`{name}` ended early ({status}){}; its output is in {output}",
            said.unwrap_or_default()
        )
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
        if let Some(child) = &mut self.child {
            let _ = child.wait();
        }
    }
}
