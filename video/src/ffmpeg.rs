//! Running ffmpeg on a user's file.

use std::ffi::OsString;
use std::io::{self, BufReader, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::OnceLock;
use std::thread::{self, JoinHandle};

use rtpbed_common::InputError;

/// Why a video could not be worked on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// ffmpeg is not installed.
    #[error("this needs ffmpeg; install it, as with `apt-get install ffmpeg`")]
    Missing,
    /// The installed ffmpeg is at fault, and not the video.
    #[error("the installed ffmpeg does not work here, where versions 4.4 to 9 do: {0}")]
    Unsupported(String),
    /// It was built without the encoder for H.264.
    #[error(
        "the installed ffmpeg has no libx264 to encode H.264 with; install one that has, or use --codec mpeg4"
    )]
    NoLibx264,
    /// The video is at fault.
    #[error("cannot use this video")]
    Input(#[from] InputError),
    /// A pipe or a file failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The words with which ffmpeg refuses what it is asked, whatever the input.
const REFUSALS: [&str; 5] = [
    "Unrecognized option",
    "Unknown encoder",
    "No such filter",
    "Unknown input format",
    "Requested output format",
];

/// What differs between the builds of ffmpeg.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Features {
    /// The option that has each picture passed on once, with its own timestamp.
    pub(crate) passthrough: &'static str,
    pub(crate) has_libx264: bool,
}

impl Features {
    /// Asks ffmpeg, once. Its version would not tell, since a build from git has none.
    pub(crate) fn get() -> Result<Self, Error> {
        static KNOWN: OnceLock<Features> = OnceLock::new();
        if let Some(known) = KNOWN.get() {
            return Ok(*known);
        }
        // The first came with 5.1, and the second went with 9.
        for passthrough in ["-fps_mode passthrough", "-vsync passthrough"] {
            if let Some(encoders) = ask(&format!("{passthrough} -encoders"))? {
                return Ok(*KNOWN.get_or_init(|| Self {
                    passthrough,
                    has_libx264: encoders.contains(" libx264 "),
                }));
            }
        }
        let cause = "`ffmpeg -encoders` fails, both with -fps_mode and with -vsync";
        Err(Error::Unsupported(cause.into()))
    }
}

/// What ffmpeg prints when it is given only `options`, unless it refuses them.
pub(crate) fn ask(options: &str) -> Result<Option<String>, Error> {
    let mut command = command();
    command.args(options.split(' ')).stdin(Stdio::null());
    let output = spawn(command.stdout(Stdio::piped()).stderr(Stdio::null()))?.wait_with_output()?;
    let text = String::from_utf8_lossy(&output.stdout);
    Ok(output.status.success().then(|| text.into_owned()))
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
    /// Starts it with the options `before` the input and `after` it, which are split at spaces.
    pub(crate) fn start(before: &str, input: &Path, after: &str) -> Result<Self, Error> {
        input
            .metadata()
            .map_err(|error| InputError::file(input, error))?;
        // A playlist cannot reach the network.
        let mut command = command();
        command
            .args(["-protocol_whitelist", "file"])
            .args(before.split_whitespace());
        command.arg("-i").arg(name(input));
        command
            .args(["-map", "0:v:0"])
            .args(after.split_whitespace())
            .arg("pipe:1");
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
        if status.success() {
            return Ok(complaint);
        }
        let complaint = complaint.unwrap_or(status.to_string());
        let cause = format!("ffmpeg says: {complaint}");
        Err(
            match REFUSALS.iter().any(|words| complaint.contains(words)) {
                true => Error::Unsupported(cause),
                false => self.fault(cause),
            },
        )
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
