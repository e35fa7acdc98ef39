//! The command line: one file a command.

mod check;
mod common;
mod demo;
mod explain;
mod keys;
mod replay;
mod run;
mod status;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};

use crate::config::syntax::{Problem, Report};
use crate::telemetry::logs;
use common::Client;

/// A rate-limiting HTTP reverse proxy. Try `tidegate demo`.
#[derive(Parser)]
#[command(name = "tidegate", version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    run: run::Run,
}

#[derive(Subcommand)]
enum Command {
    /// Serve an embedded config in front of a built-in upstream, and print what to try
    Demo(demo::Demo),
    /// Serve a config file, or one rule given by flags (the word `run` may be left out)
    Run(run::Run),
    /// Check a config file, and say its rules in plain words
    Check(check::Check),
    /// Run access logs through a config's rules, and suggest limits
    Replay(replay::Replay),
    /// Say which rules a request would meet, and why not the others
    Explain(explain::Explain),
    /// Show a running proxy's rules, counters and most refused keys
    Status(Client),
    /// Exit 0 if a running proxy is serving, for health checks
    Health(Client),
    /// Make a running proxy read its config again, and print any errors
    Reload(Client),
    /// Show where one key stands under a rule, at no cost to it
    Lookup(keys::OneKey),
    /// Forget what one key has used under a rule, and any ban
    Reset(keys::OneKey),
    /// Shut one key out of a rule's requests
    Ban(keys::Ban),
    /// Lift one key's ban
    Unban(keys::OneKey),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct LogFlags {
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

/// Why a command exits with 1.
#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("the configuration has {} error{}", .0.errors.len(), if .0.errors.len() == 1 { "" } else { "s" })]
    Config(Report),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{0}")]
    Message(String),
    /// The command has said why already.
    #[error("")]
    Reported,
}

pub fn main() -> ExitCode {
    if std::env::args_os().len() == 1 {
        let _ = Cli::command().print_help();
        return ExitCode::from(2);
    }
    let cli = Cli::parse();
    let result = match cli.command.unwrap_or(Command::Run(cli.run)) {
        Command::Demo(demo) => demo.execute(),
        Command::Run(run) => run.execute(),
        Command::Check(check) => check.execute(),
        Command::Replay(replay) => replay.execute(),
        Command::Explain(explain) => explain.execute(),
        Command::Status(client) => status::status(&client),
        Command::Health(client) => status::health(&client),
        Command::Reload(client) => status::reload(&client),
        Command::Lookup(key) => key.execute("lookup", None),
        Command::Reset(key) => key.execute("reset", None),
        Command::Ban(ban) => ban.key.execute("ban", ban.duration),
        Command::Unban(key) => key.execute("unban", None),
        Command::Completions { shell } => print_completions(shell),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    if let Error::Config(report) = &error {
        print_problems(report.errors.iter().chain(&report.warnings));
    }
    match error {
        Error::Io(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
        Error::Reported => {}
        error => drop(writeln!(io::stderr(), "tidegate: {error}")),
    }
    ExitCode::FAILURE
}

impl LogFlags {
    fn start(&self) -> io::Result<logs::Logging> {
        logs::start(&self.log_level, self.log_format == LogFormat::Json)
    }
}

fn print_completions(shell: clap_complete::Shell) -> Result<(), Error> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "tidegate", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

fn print_problems<'a>(problems: impl IntoIterator<Item = &'a Problem>) {
    let colour = logs::wants_colour(&io::stderr());
    for problem in problems {
        let _ = writeln!(io::stderr(), "{}", problem.render(colour));
    }
}

/// Runs `task` on this thread, and waits for no lookup that it leaves behind.
fn block_on<T>(task: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(task);
    runtime.shutdown_background();
    result
}
