//! Cancellation and progress, which the engine is given so that it need know no terminal.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::watch;

/// The variable that holds the id of a process with which this one must end.
pub const PARENT_VARIABLE: &str = "RTPBED_PARENT";
/// The variable that names the file in which a suite's cell leaves its error.
pub const ERROR_VARIABLE: &str = "RTPBED_ERROR_FILE";

/// Lets another thread stop a run and follow its progress. Clones refer to the same run.
#[derive(Debug, Clone, Default)]
pub struct Control {
    stop_requests: watch::Sender<u32>,
    elapsed_ms: Arc<AtomicU64>,
}

impl Control {
    /// Asks the run to end in order, with whole records. A second call does not wait for packets in the network.
    pub fn stop(&self) {
        self.stop_requests
            .send_modify(|count| *count = count.saturating_add(1));
    }

    /// How much of the scenario has been played.
    pub fn elapsed(&self) -> Duration {
        Duration::from_millis(self.elapsed_ms.load(Relaxed))
    }

    /// Waits for the first request to stop.
    #[doc(hidden)]
    pub async fn stopped(&self) {
        let _ = self
            .stop_requests
            .subscribe()
            .wait_for(|count| *count > 0)
            .await;
    }

    pub(crate) fn stop_requests(&self) -> u32 {
        *self.stop_requests.borrow()
    }

    pub(crate) fn set_elapsed(&self, elapsed: Duration) {
        self.elapsed_ms.store(elapsed.as_millis() as u64, Relaxed);
    }
}
