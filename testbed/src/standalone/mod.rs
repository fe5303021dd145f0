//! One end of a flow run by itself, as `send` and `recv` do, with its half of a flow's folder.

mod allow;
mod per_sender;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rtpbed_common::endpoint::Endpoint;
use rtpbed_common::record::{MANIFEST, RECEIVED_LOG, Role, SENT_LOG, Status};
use rtpbed_common::{Clock, Timestamp};
use rtpbed_io::{Driver, Socket, Stopper, Writer};

use crate::{Control, Error, Result, folders};
pub use allow::Allowed;
pub use per_sender::PerSender;

/// How often the writer is asked whether the disk has failed.
const TICK: Duration = Duration::from_millis(500);

/// One end, with its folder claimed.
#[derive(Debug)]
pub struct StandaloneEndpoint {
    role: Role,
    /// Where its files go.
    pub folder: PathBuf,
    /// The lock only lets an endpoint, which may move between threads, borrow this.
    writer: Mutex<Writer>,
    control: Control,
}

impl StandaloneEndpoint {
    /// The end `role`, in the folder `out` or else a new one.
    pub fn new(role: Role, out: Option<&Path>, control: Control) -> Result<Self> {
        let (name, log) = match role {
            Role::Sender => ("send", SENT_LOG),
            _ => ("recv", RECEIVED_LOG),
        };
        let folder = folders::prepare(out, name, &[log, MANIFEST, role.status_file()])?;
        Self::claim(role, folder, log, control)
    }

    /// A receiver that keeps only its socket's status in its folder, and gives each sender a folder in that.
    pub fn per_sender(out: Option<&Path>, control: Control) -> Result<Self> {
        let status = Role::Receiver.status_file();
        let folder = folders::prepare(out, "recv", &[folders::ANY_RESULTS, &[status]].concat())?;
        Self::claim(Role::Receiver, folder, status, control)
    }

    fn claim(role: Role, folder: PathBuf, file: &str, control: Control) -> Result<Self> {
        folders::claim(&folder, file)?;
        Ok(Self {
            role,
            folder,
            writer: Mutex::new(Writer::real_time()?),
            control,
        })
    }

    fn writer(&self) -> MutexGuard<'_, Writer> {
        self.writer.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs `endpoint` until it finishes, `until` comes, or it is told to stop. RTCP may have a socket of its own.
    pub async fn drive(
        &self,
        (socket, rtcp): (Socket, Option<Socket>),
        clock: Clock,
        endpoint: &mut dyn Endpoint,
        until: Timestamp,
    ) -> Result<Status, Error> {
        let records = Box::new(self.writer().folder(&self.folder, self.role)?);
        let driver = Driver::new(socket, clock, records).with_rtcp_socket(rtcp);
        let stopper = Stopper::default();
        let watch = async {
            while clock.now() < until
                && !self.writer().has_failed()
                && self.control.stop_requests() == 0
            {
                let _ = tokio::time::timeout(TICK.min(until - clock.now()), self.control.stopped())
                    .await;
            }
            stopper.stop();
            std::future::pending().await
        };
        Ok(tokio::select! {
            status = driver.run(endpoint, stopper.signal()) => status,
            never = watch => never,
        })
    }

    /// Waits until all is written. Tells whether the folder is whole, which it is not while the other end writes to it.
    pub fn finish(self) -> io::Result<bool> {
        self.writer
            .into_inner()
            .unwrap_or_else(PoisonError::into_inner)
            .finish()?;
        let is_running = |role: Role| {
            let json = std::fs::read(self.folder.join(role.status_file())).unwrap_or_default();
            serde_json::from_slice::<Status>(&json).is_ok_and(|status| !status.finished)
        };
        Ok(!is_running(Role::Sender) && !is_running(Role::Receiver))
    }
}
