//! Real-time priority for the threads that move packets, so that other work on the machine cannot make them late.

use std::io;

use nix::libc;

use crate::error::while_doing;

/// The threads that may wait, and can be busy for long.
const PATIENT: [&str; 4] = ["encoder", "writer", "signals", "progress"];
const THIS_THREAD: libc::pid_t = 0;

/// Sees that this process may have real-time priority.
pub(super) fn check() -> io::Result<()> {
    let tried = set(THIS_THREAD, true).and_then(|()| lower());
    tried.map_err(while_doing(
        "--realtime needs root, CAP_SYS_NICE or `ulimit -r 1`",
    ))
}

/// Raises the threads that run now. Those that they start, and programs, do not inherit it.
pub(super) fn raise() -> io::Result<()> {
    for task in std::fs::read_dir("/proc/self/task")? {
        let path = task?.path();
        let name = std::fs::read_to_string(path.join("comm")).unwrap_or_default();
        let id = path.file_name().and_then(|id| id.to_str()?.parse().ok());
        match id
            .filter(|_| !PATIENT.contains(&name.trim()))
            .map(|id| set(id, true))
        {
            // A thread may have ended since it was listed.
            Some(Err(error)) if error.raw_os_error() != Some(libc::ESRCH) => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

/// Returns the calling thread to ordinary priority.
pub(super) fn lower() -> io::Result<()> {
    set(THIS_THREAD, false)
}

#[allow(unsafe_code)]
fn set(thread: libc::pid_t, real_time: bool) -> io::Result<()> {
    let policy = if real_time {
        libc::SCHED_FIFO
    } else {
        libc::SCHED_OTHER
    };
    let parameters = libc::sched_param {
        sched_priority: real_time.into(),
    };
    // SAFETY: the kernel only reads `parameters`, which outlives the call.
    nix::Error::result(unsafe {
        libc::sched_setscheduler(thread, policy | libc::SCHED_RESET_ON_FORK, &parameters)
    })?;
    Ok(())
}
