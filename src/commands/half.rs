//! What `send` and `recv` share: one end of a flow, run by itself, with its half of a flow's folder.

use std::io;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rtpbed_common::endpoint::Endpoint;
use rtpbed_common::net::{Driver, Socket, Stopper};
use rtpbed_common::record::{MANIFEST, RECEIVED_LOG, Role, SENT_LOG, Status, Writer};
use rtpbed_common::{Clock, Timestamp};

use super::Outcome;
use crate::interrupt::Interrupt;
use crate::output;

/// How often the writer is asked whether the disk has failed.
const TICK: Duration = Duration::from_millis(500);

/// Where one end's results go.
#[derive(Debug, clap::Args)]
pub(super) struct OutputFlags {
    /// The folder for the results, which both ends may share [default: a new one in rtpbed-results]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print summary.json in place of the table
    #[arg(long)]
    json: bool,
}

/// One end, with its folder claimed.
pub(super) struct Half {
    role: Role,
    pub(super) folder: PathBuf,
    pub(super) json: bool,
    /// The lock only lets an endpoint, which may move between threads, borrow this.
    writer: Mutex<Writer>,
    interrupt: Interrupt,
}

impl Half {
    pub(super) fn new(role: Role, flags: &OutputFlags) -> anyhow::Result<Self> {
        let (name, log) = match role {
            Role::Sender => ("send", SENT_LOG),
            _ => ("recv", RECEIVED_LOG),
        };
        Self::claim(role, flags, name, log, &[log, MANIFEST, role.status_file()])
    }

    /// A receiver that keeps only its socket's status in its folder, and gives each sender a folder in that.
    pub(super) fn per_sender(flags: &OutputFlags) -> anyhow::Result<Self> {
        let status = Role::Receiver.status_file();
        Self::claim(
            Role::Receiver,
            flags,
            "recv",
            status,
            &[output::ANY_RESULTS, &[status]].concat(),
        )
    }

    fn claim(
        role: Role,
        flags: &OutputFlags,
        name: &str,
        file: &str,
        marks: &[&str],
    ) -> anyhow::Result<Self> {
        let interrupt = Interrupt::listen()?;
        let folder = output::prepare(flags.out.as_deref(), name, marks)?;
        output::claim(&folder, file)?;
        Ok(Self {
            role,
            folder,
            json: flags.json,
            writer: Mutex::new(Writer::real_time()?),
            interrupt,
        })
    }

    pub(super) fn writer(&self) -> MutexGuard<'_, Writer> {
        self.writer.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs `endpoint` until it finishes, `until` comes, or the user stops it.
    pub(super) async fn drive(
        &self,
        socket: Socket,
        clock: Clock,
        endpoint: &mut dyn Endpoint,
        until: Timestamp,
    ) -> anyhow::Result<Status> {
        let driver = Driver::new(
            socket,
            clock,
            self.writer().folder(&self.folder, self.role)?,
        );
        let stopper = Stopper::default();
        let watch = async {
            while clock.now() < until && !self.writer().has_failed() && self.interrupt.count() == 0
            {
                let _ = tokio::time::timeout(TICK.min(until - clock.now()), self.interrupt.wait())
                    .await;
            }
            stopper.stop();
            std::future::pending().await
        };
        let status = tokio::select! {
            status = driver.run(endpoint, stopper.signal()) => status,
            never = watch => never,
        };
        Ok(status)
    }

    /// Waits until all is written, and reports nothing.
    pub(super) fn finish(self, status: Status) -> anyhow::Result<Outcome> {
        finish(self.writer)?;
        outcome(status)
    }

    /// Reports on the folder, unless the other end is still writing to it and will do so itself.
    pub(super) fn conclude(self, status: Status) -> anyhow::Result<Outcome> {
        finish(self.writer)?;
        let unfinished = |role: Role| {
            let json = std::fs::read(self.folder.join(role.status_file())).unwrap_or_default();
            serde_json::from_slice::<Status>(&json).is_ok_and(|status| !status.finished)
        };
        if unfinished(Role::Sender) || unfinished(Role::Receiver) {
            tracing::info!(
                "the other end still writes to {}, and will report on both",
                self.folder.display()
            );
        } else {
            output::conclude(&self.folder, self.json)?;
        }
        outcome(status)
    }
}

fn finish(writer: Mutex<Writer>) -> io::Result<()> {
    writer
        .into_inner()
        .unwrap_or_else(PoisonError::into_inner)
        .finish()
}

fn outcome(status: Status) -> anyhow::Result<Outcome> {
    match status.failure {
        Some(failure) => anyhow::bail!(failure),
        None => Ok(Outcome::Done),
    }
}
