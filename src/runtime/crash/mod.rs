//! Logs every panic. After a fatal one, it saves the state file and exits, so that the service
//! manager restarts the process. `telemetry::panics` says which are fatal.
//!
//! The saving has a thread of its own: the one that panicked may hold a lock until it has unwound,
//! and may be the supervisor.

#[cfg(test)]
mod tests;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, Write};
use std::panic::{self, AssertUnwindSafe, PanicHookInfo};
use std::sync::{Arc, OnceLock, Weak, mpsc};
use std::time::Duration;
use std::{process, thread};

use crate::instance::Instance;
use crate::server::access_log;
use crate::telemetry::logs::STARTUP;
use crate::telemetry::panics;

/// What Rust exits with after a panic in `main`.
const EXIT_CODE: i32 = 101;
/// A hung disk or a lock that is never released must not keep a broken process alive.
const SAVE_TIMEOUT: Duration = Duration::from_secs(10);

static INSTANCE: OnceLock<Weak<Instance>> = OnceLock::new();

enum End {
    Returned,
    Panicked,
}

/// Runs `serve`, unless a fatal panic on any thread exits first. Either way, `logging` is dropped
/// last, which flushes it.
pub fn supervise<T>(logging: impl Send + 'static, serve: impl FnOnce() -> T) -> io::Result<T> {
    let (end, ended) = mpsc::channel();
    let monitor = thread::Builder::new().name("monitor".into()).spawn(move || {
        let has_panicked = matches!(ended.recv(), Ok(End::Panicked));
        if has_panicked {
            save();
        }
        drop(logging);
        if has_panicked {
            process::exit(EXIT_CODE);
        }
    })?;
    let end_from_hook = end.clone();
    panic::set_hook(Box::new(move |panic| {
        if !panics::is_fatal() {
            return report(panic, "so one task was dropped");
        }
        // First, since logging could block on a lock that this thread holds.
        start_exit_timer();
        report(panic, "so the process exits");
        let _ = end_from_hook.send(End::Panicked);
    }));

    let output = panic::catch_unwind(AssertUnwindSafe(serve));
    let _ = end.send(End::Returned);
    match (output, monitor.join()) {
        (Ok(output), Ok(())) => Ok(output),
        _ => process::exit(EXIT_CODE),
    }
}

/// Names the instance whose state file is saved after a fatal panic.
pub(super) fn save_on_panic(instance: &Arc<Instance>) {
    let _ = INSTANCE.set(Arc::downgrade(instance));
}

fn save() {
    if let Some(instance) = INSTANCE.get().and_then(Weak::upgrade)
        && let Some(file) = &instance.generation.load_full().state_file
    {
        file.close();
    }
    access_log::flush();
}

fn start_exit_timer() {
    let _ = thread::Builder::new().spawn(|| {
        thread::sleep(SAVE_TIMEOUT);
        process::exit(EXIT_CODE)
    });
}

fn report(panic: &PanicHookInfo, consequence: &str) {
    let thread = thread::current();
    let name = thread.name().unwrap_or("unnamed");
    let place = panic.location().map(ToString::to_string).unwrap_or_default();
    let cause = panic.payload_as_str().unwrap_or("no message");
    let mut line = format!("thread {name} panicked at {place}, {consequence}: {cause}");
    let backtrace = Backtrace::capture();
    if backtrace.status() == BacktraceStatus::Captured {
        line += &format!("\n{backtrace}");
    }
    if name == "log" {
        // This is the thread that would have written the line.
        let _ = writeln!(io::stderr(), "{line}");
    } else {
        tracing::error!(target: STARTUP, "{line}");
    }
}
