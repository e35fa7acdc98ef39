//! The process's own log, on standard error.

use std::io::{self, IsTerminal};
use std::sync::Arc;

use tracing_subscriber::EnvFilter;

use super::Sink;

/// The target of the few lines that say where the process listens, and of panics. No filter hides
/// them.
pub const STARTUP: &str = "startup";

/// Flushes the log when dropped.
pub struct Logging(Arc<Sink>);

impl Drop for Logging {
    fn drop(&mut self) {
        self.0.flush();
    }
}

/// Installs the logger. `filter` is a level, or directives in the form of `RUST_LOG`.
pub fn start(filter: &str, json: bool) -> io::Result<Logging> {
    let filter = if filter.trim().is_empty() { "info" } else { filter };
    let filter = EnvFilter::try_new(format!("{filter},{STARTUP}=info")).map_err(|error| {
        io::Error::other(format!("bad log filter: {error}; use error, warn, info or debug"))
    })?;
    let sink = Arc::new(Sink::start(Box::new(io::stderr()))?);
    let builder = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(sink.clone())
        .with_target(false);
    if json {
        builder.json().flatten_event(true).try_init()
    } else {
        builder.with_ansi(wants_colour(&io::stderr())).try_init()
    }
    .map_err(io::Error::other)?;
    Ok(Logging(sink))
}

/// Whether the stream is a terminal and `NO_COLOR` is not set.
pub fn wants_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// An error followed by its causes. hyper's own messages say little without them.
pub fn with_causes(error: &dyn std::error::Error) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
