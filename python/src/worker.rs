//! Long work on threads of its own.

use crate::messages;

/// Does `work` on a pool that ends with it. rayon's global pool would hang in a process that `multiprocessing` forks.
pub(crate) fn on_own_pool<T: Send>(
    work: impl FnOnce() -> anyhow::Result<T> + Send,
) -> anyhow::Result<T> {
    /// That of a process's main thread, on which the command line does the same work.
    const STACK_BYTES: usize = 8 << 20;
    messages::collect();
    let pool = rayon::ThreadPoolBuilder::new().stack_size(STACK_BYTES);
    pool.build_scoped(rayon::ThreadBuilder::run, |pool| pool.install(work))?
}
