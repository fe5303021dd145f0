//! A hint to the scheduler for threads that move packets.

use std::time::Duration;

use nix::libc;

/// The shortest turn that the kernel grants.
const TURN: Duration = Duration::from_micros(100);

/// Asks for short turns on the processor for the calling thread.
///
/// Its share stays the same, but when it wakes it goes ahead of a thread with longer turns, which it would else wait
/// milliseconds for. That needs no privilege. Kernels before 6.12 ignore it.
#[allow(unsafe_code)]
pub fn prefer_short_turns() {
    let size = size_of::<libc::sched_attr>() as u32;
    // SAFETY: all zeros are a valid `sched_attr`, and the kernel reads or writes at most `size` bytes of it.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        let known = libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) == 0;
        if known && attributes.sched_policy == libc::SCHED_OTHER as u32 {
            attributes.sched_runtime = TURN.as_nanos() as u64;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}
