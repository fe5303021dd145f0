//! Running ffmpeg on a user's file.

use std::ffi::OsString;
use std::io::{self, BufReader, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::thread::{self, JoinHandle};

use rtpbed_common::InputError;

/// Why a video could not be worked on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// ffmpeg is not installed.
    #[error("this needs ffmpeg; install it, as with `apt-get install ffmpeg`")]
    Missing,
    /// The video is at fault.
    #[error("cannot use this video")]
    Input(#[from] InputError),
    /// A pipe or a file failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// ffmpeg, quiet but for errors.
pub(crate) fn command() -> Command {
    let mut command = Command::new("ffmpeg");
    command.args(["-nostdin", "-v", "error"]);
    command
}

/// With its protocol named, a file can be called anything.
pub(crate) fn name(path: &Path) -> OsString {
    let mut name = OsString::from("file:");
    name.push(path);
    name
}

pub(crate) fn spawn(command: &mut Command) -> Result<Child, Error> {
    command.spawn().map_err(|error| match error.kind() {
        ErrorKind::NotFound => Error::Missing,
        _ => error.into(),
    })
}

/// ffmpeg at work on one input, writing to a pipe. It is killed if it is dropped early.
pub(crate) struct Ffmpeg {
    input: PathBuf,
    child: Child,
    pub(crate) output: BufReader<ChildStdout>,
    complaints: Option<JoinHandle<String>>,
}

impl Ffmpeg {
    /// Starts it with the options `before` the input and `after` it.
    pub(crate) fn start(before: &[&str], input: &Path, after: &[&str]) -> Result<Self, Error> {
        input
            .metadata()
            .map_err(|error| InputError::file(input, error))?;
        // A playlist cannot reach the network.
        let mut command = command();
        command.args(["-protocol_whitelist", "file"]).args(before);
        command.arg("-i").arg(name(input));
        command.args(["-map", "0:v:0"]).args(after).arg("pipe:1");
        let mut child = spawn(
            command
                .stdin(Stdio::null())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped()),
        )?;
        let (stdout, mut stderr) = child
            .stdout
            .take()
            .zip(child.stderr.take())
            .ok_or_else(|| io::Error::other("ffmpeg has no pipes"))?;
        let complaints = thread::Builder::new().spawn(move || {
            let mut first = Vec::new();
            let _ = stderr
                .by_ref()
                .take(4_096)
                .read_to_end(&mut first)
                .and_then(|_| io::copy(&mut stderr, &mut io::sink()));
            String::from_utf8_lossy(&first)
                .lines()
                .next()
                .unwrap_or_default()
                .to_owned()
        })?;
        Ok(Self {
            input: input.to_owned(),
            child,
            output: BufReader::new(stdout),
            complaints: Some(complaints),
        })
    }

    /// Waits for its end. Gives its first complaint if it went on in spite of one.
    pub(crate) fn finish(&mut self) -> Result<Option<String>, Error> {
        let status = self.child.wait()?;
        let complaint = self
            .complaints
            .take()
            .and_then(|thread| thread.join().ok())
            .filter(|line| !line.is_empty());
        match status.success() {
            true => Ok(complaint),
            false => Err(self.fault(format!(
                "ffmpeg says: {}",
                complaint.unwrap_or(status.to_string())
            ))),
        }
    }

    pub(crate) fn fault(&self, cause: impl std::fmt::Display) -> Error {
        InputError::file(&self.input, cause).into()
    }
}

impl Drop for Ffmpeg {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
