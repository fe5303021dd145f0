//! One `tc` process that stays in the router for a whole run, so that a step or a reading starts no program.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, ChildStdout, Stdio};

use serde::Deserialize;

use super::namespace::Namespace;
use super::script::tool;

/// The kernel's counters of one qdisc.
#[derive(Debug, Clone, Deserialize)]
pub(super) struct Qdisc {
    handle: String,
    pub(super) bytes: u64,
    pub(super) packets: u64,
    pub(super) drops: u64,
    pub(super) backlog: u64,
    pub(super) qlen: u64,
    #[serde(default, alias = "marked")]
    pub(super) ecn_mark: u64,
}

#[derive(Debug)]
pub(super) struct Tc {
    child: Child,
    commands: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Tc {
    pub(super) fn start(namespace: &Namespace) -> io::Result<Self> {
        let mut command = tool("tc");
        command.args(["-statistics", "-json", "-batch", "-"]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        namespace.confine(command.stderr(Stdio::piped()));
        let mut child = command.spawn()?;
        Ok(Self {
            commands: child.stdin.take().expect("it is piped"),
            answers: BufReader::new(child.stdout.take().expect("it is piped")),
            child,
        })
    }

    /// Runs `commands`, one a line, and waits until the kernel has taken them.
    pub(super) fn change(&mut self, commands: &str) -> io::Result<()> {
        self.ask(&format!("{commands}qdisc show dev lo\n"))
            .map(drop)
    }

    /// The counters of the qdisc `handle` on `device`.
    pub(super) fn read(&mut self, device: &str, handle: &str) -> io::Result<Qdisc> {
        let answer = self.ask(&format!("qdisc show dev {device}\n"))?;
        let qdiscs: Vec<Qdisc> = serde_json::from_str(&answer).map_err(|error| {
            io::Error::other(format!("this tc's JSON is not understood ({error})"))
        })?;
        let qdisc = qdiscs.into_iter().find(|qdisc| qdisc.handle == handle);
        qdisc.ok_or_else(|| io::Error::other(format!("{device} has lost its qdisc")))
    }

    fn ask(&mut self, commands: &str) -> io::Result<String> {
        let mut answer = String::new();
        // A tc that has ended takes nothing more, and has said why.
        if self.commands.write_all(commands.as_bytes()).is_ok()
            && self.answers.read_line(&mut answer)? > 0
        {
            return Ok(answer);
        }
        if let Some(errors) = &mut self.child.stderr {
            errors.read_to_string(&mut answer)?;
        }
        let cause = answer.lines().next().unwrap_or("it was killed");
        Err(io::Error::other(format!("tc failed: {cause}")))
    }
}

impl Drop for Tc {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
