//! Starts a program in a PID namespace of its own, so that nothing that it starts can outlive it.
//!
//! ```text
//! our child, outside: waits for the program, and passes its exit code on
//! ├─ process 1, inside: ends when our child does, whereupon the kernel kills all the rest
//! └─ the program, inside: not being process 1, it takes signals as it would anywhere
//! ```

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::libc;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork, getpid, getppid, pipe2, read};

/// Where the kernel cannot close a range of descriptors, those below this are closed one by one.
const MAX_DESCRIPTOR: i32 = 1 << 16;

/// Call it after the command has been confined, which gives it the privilege and ties it to the calling thread.
#[allow(unsafe_code)]
pub(crate) fn contain(command: &mut Command) {
    let parent = getpid();
    // SAFETY: between `fork` and `exec` this makes system calls only; it neither allocates nor locks.
    unsafe { command.process_group(0).pre_exec(move || split(parent)) };
}

/// Returns only in the process that is to become the program.
#[allow(unsafe_code)]
fn split(parent: Pid) -> io::Result<()> {
    // Had the parent died before the tie was made, nothing would end this process.
    if getppid() != parent {
        return Err(nix::Error::ESRCH.into());
    }
    unshare(CloneFlags::CLONE_NEWPID)?;
    SigSet::all().thread_block()?;
    let (watched, held) = pipe2(nix::fcntl::OFlag::O_CLOEXEC)?;
    // SAFETY: this process has one thread, and the new ones go on with system calls only.
    if unsafe { fork()? }.is_child() {
        keep_only(&watched);
        // The signal reaches it even while it is stopped, and the pipe's end even if that came too soon.
        let _ = set_pdeathsig(Signal::SIGKILL);
        // SAFETY: this installs no handler. It has the kernel reap the orphans that fall to process 1.
        let _ = unsafe { signal(Signal::SIGCHLD, SigHandler::SigIgn) };
        let _ = read(&watched, &mut [0]);
        exit(0);
    }
    // SAFETY: as above.
    if let ForkResult::Parent { child } = unsafe { fork()? } {
        keep_only(&held);
        exit(match waitpid(child, None) {
            Ok(WaitStatus::Exited(_, code)) => code,
            Ok(WaitStatus::Signaled(_, signal, _)) => 128 + signal as i32,
            _ => 1,
        });
    }
    for taken in [Signal::SIGINT, Signal::SIGTERM] {
        // SAFETY: this installs no handler.
        unsafe { signal(taken, SigHandler::SigDfl)? };
    }
    SigSet::empty().thread_set_mask()?;
    // Some containers forbid it. Only a program that looks processes up by number would notice.
    let _ = mount_own_proc();
    Ok(())
}

fn mount_own_proc() -> nix::Result<()> {
    let (none, proc) = (None::<&str>, Some("proc"));
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_SLAVE, none)?;
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    mount(proc, "/proc", proc, flags, none)
}

/// Closes all that was inherited but `kept`, since a process that never calls `exec` would hold it open.
#[allow(unsafe_code)]
fn keep_only(kept: &OwnedFd) {
    let kept = kept.as_raw_fd();
    for (first, last) in [(0, kept - 1), (kept + 1, i32::MAX)] {
        // SAFETY: the caller uses no other descriptor again, and ends without running destructors.
        unsafe {
            if libc::syscall(libc::SYS_close_range, first, last, 0) != 0 {
                (first..=last.min(MAX_DESCRIPTOR)).for_each(|fd| _ = libc::close(fd));
            }
        }
    }
}

#[allow(unsafe_code)]
fn exit(code: i32) -> ! {
    // SAFETY: it only ends the process.
    unsafe { libc::_exit(code) }
}
