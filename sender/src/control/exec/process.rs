//! A plug-in's process, with a thread on each pipe so that the sender never waits for it unless it chooses to.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;

use super::peer::{Ended, Peer};

const MAX_LINE: u64 = 65_536;
/// The most answers that wait to be read, so that a plug-in that prints without end is held up.
const MAX_WAITING: usize = 1_024;
/// How long a plug-in has to end by itself once its input is closed.
const GRACE: Duration = Duration::from_secs(1);

pub(super) struct Process {
    child: Child,
    /// `None` once the plug-in is to end.
    input: Option<mpsc::Sender<String>>,
    output: mpsc::Receiver<String>,
    /// Gets each line of its input too.
    copy: Option<mpsc::Sender<String>>,
    /// When it is killed, once its input is closed.
    deadline: Option<Instant>,
}

impl Process {
    pub(super) fn start(
        program: &str,
        arguments: &[String],
        copy: Option<mpsc::Sender<String>>,
    ) -> io::Result<Self> {
        let mut command = Command::new(program);
        // In a group of its own it does not get Ctrl-C, and so answers until the run has ended in order.
        command
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .process_group(0);
        let mut child = command.spawn()?;
        let pipes = child.stdin.take().zip(child.stdout.take());
        let ((input, to_write), (read, output)) =
            (mpsc::channel::<String>(), mpsc::sync_channel(MAX_WAITING));
        let process = Self {
            child,
            input: Some(input),
            output,
            copy,
            deadline: None,
        };
        let (mut stdin, stdout) = pipes.ok_or_else(|| io::Error::other("it has no pipes"))?;
        thread::Builder::new().spawn(move || {
            to_write
                .iter()
                .try_for_each(|line| stdin.write_all(line.as_bytes()))
        })?;
        thread::Builder::new().spawn(move || {
            let (mut stdout, mut line) = (BufReader::new(stdout), Vec::new());
            while (&mut stdout)
                .take(MAX_LINE)
                .read_until(b'\n', &mut line)
                .is_ok_and(|length| length > 0)
                && read
                    .send(String::from_utf8_lossy(&line).trim().to_owned())
                    .is_ok()
            {
                line.clear();
            }
        })?;
        Ok(process)
    }

    /// Whether it has yet to exit. This does not reap it.
    fn is_running(&self) -> bool {
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        waitid(Id::Pid(self.pid()), flags) == Ok(WaitStatus::StillAlive)
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// Closes its input, and gives the time by which it is to exit.
    fn close(&mut self) -> Instant {
        self.input = None;
        *self.deadline.get_or_insert_with(|| Instant::now() + GRACE)
    }
}

impl Peer for Process {
    fn write(&self, line: String) {
        let line = line + "\n";
        let _ = self.copy.as_ref().map(|copy| copy.send(line.clone()));
        // A plug-in that has stopped reading shows itself by not answering.
        let _ = self.input.as_ref().map(|input| input.send(line));
    }

    fn finish(&mut self) -> Box<dyn Iterator<Item = String> + '_> {
        let deadline = self.close();
        Box::new(std::iter::from_fn(move || {
            self.read(deadline.checked_duration_since(Instant::now())?)
                .ok()?
        }))
    }

    fn read(&self, patience: Duration) -> Result<Option<String>, Ended> {
        match self.output.recv_timeout(patience) {
            Ok(line) => Ok(Some(line)),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Err(Ended),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let give_up = self.close();
        while self.is_running() && Instant::now() < give_up {
            thread::sleep(Duration::from_millis(2));
        }
        // It is not reaped yet, so the group is still its own.
        let _ = killpg(self.pid(), Signal::SIGKILL);
        let _ = self.child.wait();
    }
}
