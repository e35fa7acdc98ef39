//! Says whether a panic in the running code ends the process, or only its own task.
//!
//! A panic is fatal by default, so that no background thread or task can die unnoticed. The
//! exception is code that serves one client: every task on a worker that is not marked [`fatal`],
//! and whatever is marked [`contained`] elsewhere. `runtime::supervise` acts on it.

use std::cell::Cell;

tokio::task_local! {
    static TASK_IS_FATAL: bool;
}

thread_local! {
    static THREAD_IS_FATAL: Cell<bool> = const { Cell::new(true) };
}

/// Marks a worker's task that the process cannot do without. Tasks that it spawns are not marked.
pub fn fatal<F: Future>(task: F) -> impl Future<Output = F::Output> {
    TASK_IS_FATAL.scope(true, task)
}

/// Marks a task outside the workers that serves one client.
pub fn contained<F: Future>(task: F) -> impl Future<Output = F::Output> {
    TASK_IS_FATAL.scope(false, task)
}

/// Like [`contained`], for `spawn_blocking`.
pub fn contained_blocking<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
    || TASK_IS_FATAL.sync_scope(false, work)
}

/// From now on, a panic on this thread is fatal only in a task that is marked so.
pub fn contain_on_this_thread() {
    THREAD_IS_FATAL.set(false);
}

/// Whether a panic here and now must end the process.
pub fn is_fatal() -> bool {
    TASK_IS_FATAL.try_get().unwrap_or_else(|_| THREAD_IS_FATAL.get())
}
