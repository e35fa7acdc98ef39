//! Flags that several commands take.
//!
//! The structs have plain comments, since clap would show a doc comment as a command's help.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use clap::{Args, ValueEnum};

use crate::config::syntax::Report;
use crate::config::{Config, Flags, Origin, Source};
use crate::proxy::Target;
use crate::telemetry::logs;

/// Where the proxy listens when there is no config file and no `--listen`.
pub const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);

// Flags that add to a config, or override it.
#[derive(Args, Clone)]
pub struct ConfigFlags {
    /// Serve the hosts that name no port here
    #[arg(long, value_name = "ADDR:PORT", value_parser = socket_address)]
    pub listen: Option<SocketAddr>,
    /// The upstream of the hosts that have no `proxy`
    #[arg(long, value_name = "URL")]
    pub upstream: Option<Target>,
    /// Move the admin listener here
    #[arg(long, value_name = "ADDR:PORT", value_parser = socket_address)]
    pub admin: Option<SocketAddr>,
}

impl From<ConfigFlags> for Flags {
    fn from(ConfigFlags { listen, upstream, admin }: ConfigFlags) -> Self {
        Self { listen, upstream, admin }
    }
}

// The config file of a command that reads one without serving it.
#[derive(Args)]
pub struct ConfigFile {
    /// The config file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    #[command(flatten)]
    flags: ConfigFlags,
}

impl ConfigFile {
    /// Reads and compiles the file, with the flags applied.
    pub fn load(&self) -> Result<Config, Report> {
        Source { origin: Origin::File(self.config.clone()), flags: self.flags.clone().into() }
            .load()
    }
}

// How the commands that serve write their log.
#[derive(Args)]
pub struct LogFlags {
    /// error, warn, info or debug, or a filter in the form of RUST_LOG
    #[arg(long, env = "RUST_LOG", default_value = "info", value_name = "LEVEL")]
    log_level: String,
    /// How log lines are written to standard error
    #[arg(long, value_enum, default_value_t = LogFormat::Text, value_name = "FORMAT")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl LogFlags {
    /// Starts logging, which lasts until the result is dropped.
    pub fn start(&self) -> io::Result<logs::Logging> {
        logs::start(&self.log_level, self.log_format == LogFormat::Json)
    }
}

/// Parses `ADDR:PORT`, where `localhost` stands for 127.0.0.1.
pub fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text
        .strip_prefix("localhost:")
        .map_or_else(|| text.into(), |port| format!("127.0.0.1:{port}"));
    text.parse().map_err(|_| "write it like 127.0.0.1:8080, 0.0.0.0:8080 or [::1]:8080")
}
