//! Running the binary, and reading what it stores without its own readers.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, ChildStderr, Command, Output, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
pub(crate) use rtpbed_test_support::{data, have, skip};
use serde_json::Value;
use tempfile::TempDir;

/// A scratch folder in which commands run.
pub(crate) struct Sandbox(TempDir);

impl Sandbox {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub(crate) fn json(&self, name: &str) -> Value {
        serde_json::from_str(&self.read(name)).unwrap()
    }

    /// `rtpbed` with `line` split at spaces.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rtpbed"));
        command
            .args(line.split_whitespace())
            .current_dir(self.0.path());
        command
    }

    pub(crate) fn output(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// Runs a command that must succeed, and gives its standard output.
    pub(crate) fn run(&self, line: &str) -> String {
        let output = self.output(line);
        assert!(
            output.status.success(),
            "{line}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    pub(crate) fn spawn(&self, line: &str) -> Running {
        Running::start(self.command(line))
    }

    /// Starts `recv` on a free port of `host`, and waits until it listens.
    pub(crate) fn recv(&self, host: &str, flags: &str) -> (Running, SocketAddr) {
        let mut receiver = self.spawn(&format!("recv --listen {host}:0 --duration 120s {flags}"));
        let address = receiver.wait_for("listening on ").parse().unwrap();
        (receiver, address)
    }

    pub(crate) fn has_lines(&self, name: &str) -> bool {
        self.path(name).metadata().is_ok_and(|file| file.len() > 0)
    }

    /// The summary of `folder`, worked out anew.
    pub(crate) fn analyze(&self, folder: &str) -> Value {
        serde_json::from_str(&self.run(&format!("analyze {folder} --out analysis --json"))).unwrap()
    }

    /// Runs a scenario on `sim` into the folder `r`, in good health, and gives its summary. A `;` in `toml` ends a line.
    pub(crate) fn simulate(&self, toml: &str, flags: &str) -> Value {
        self.write("s.toml", toml.replace(';', "\n"));
        let _ = std::fs::remove_dir_all(self.path("r"));
        self.run(&format!("run s.toml --link sim --seed 1 --out r {flags}"));
        let summary = self.json("r/summary.json");
        assert_eq!(
            summary["health"]["ok"], true,
            "{toml}: {}",
            summary["health"]["problems"]
        );
        assert_eq!(summary["warnings"], serde_json::json!([]), "{toml}");
        summary
    }

    pub(crate) fn log(&self, name: &str) -> Vec<Line> {
        self.read(name).lines().map(Line::parse).collect()
    }

    /// The packets of a run's flow that arrived, with times from the run's start.
    pub(crate) fn deliveries(&self, run: &str, flow: &str) -> Vec<Delivery> {
        let start = self.json(&format!("{run}/run.json"))["start_s"]
            .as_f64()
            .unwrap();
        let log = |name| self.log(&format!("{run}/flows/{flow}/{name}.log"));
        let sent: HashMap<_, _> = log("sent")
            .into_iter()
            .map(|line| (line.fields, line.time))
            .collect();
        let delivery = |line: Line| Delivery {
            arrival: line.time - start,
            delay: line.time - sent[&line.fields],
            bytes: line.bytes,
        };
        log("received").into_iter().map(delivery).collect()
    }
}

/// A command in the background. It is killed if a test fails first.
pub(crate) struct Running {
    child: Child,
    stderr: BufReader<ChildStderr>,
}

impl Running {
    pub(crate) fn start(mut command: Command) -> Self {
        let mut child = command
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        Self { child, stderr }
    }

    /// Waits for `words` on standard error, and gives the rest of their line.
    pub(crate) fn wait_for(&mut self, words: &str) -> String {
        let mut lines = (&mut self.stderr).lines().map(Result::unwrap);
        let rest = lines.find_map(|line| Some(line.split_once(words)?.1.to_owned()));
        rest.unwrap_or_else(|| panic!("the command ended without saying `{words}`"))
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    /// Waits for a successful end, and gives what is left of standard error.
    pub(crate) fn finish(self) -> String {
        let (code, rest) = self.end();
        assert_eq!(code, Some(0), "{rest}");
        rest
    }

    /// Waits for any end, and gives the exit code and what is left of standard error.
    pub(crate) fn end(mut self) -> (Option<i32>, String) {
        let mut rest = String::new();
        self.stderr.read_to_string(&mut rest).unwrap();
        (self.child.wait().unwrap().code(), rest)
    }

    pub(crate) fn interrupt(self) -> String {
        self.signal(Signal::SIGINT);
        self.finish()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A line of an RFC 8868 log.
#[derive(Debug)]
pub(crate) struct Line {
    pub(crate) time: f64,
    /// All but the time, as written.
    pub(crate) fields: String,
    pub(crate) bytes: f64,
}

impl Line {
    fn parse(line: &str) -> Self {
        let (time, fields) = line.split_once('\t').unwrap();
        assert_eq!(line.split('\t').count(), 7, "{line}");
        assert_eq!(time.split_once('.').unwrap().1.len(), 6, "{line}");
        let bytes = fields.rsplit('\t').next().unwrap().parse().unwrap();
        Self {
            time: time.parse().unwrap(),
            fields: fields.to_owned(),
            bytes,
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Delivery {
    pub(crate) arrival: f64,
    pub(crate) delay: f64,
    pub(crate) bytes: f64,
}

pub(crate) fn fields(log: &[Line]) -> Vec<&str> {
    log.iter().map(|line| line.fields.as_str()).collect()
}

pub(crate) fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Waits until `condition` holds, for up to a minute.
pub(crate) fn eventually(condition: impl Fn() -> bool) {
    let met = (0..1_200).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(50));
        condition()
    });
    assert!(met, "waited a minute in vain");
}

/// The number at a JSON `pointer`.
#[track_caller]
pub(crate) fn number(json: &Value, pointer: &str) -> f64 {
    json.pointer(pointer)
        .and_then(Value::as_f64)
        .unwrap_or_else(|| panic!("no number at {pointer}"))
}
