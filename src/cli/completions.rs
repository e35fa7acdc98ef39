//! `tidegate completions`: prints a completion script for a shell.

use std::io::{self, Write};

use super::common::Error;

/// Prints the script for `cli`. It is buffered, since clap_complete panics on a closed pipe.
pub fn execute(shell: clap_complete::Shell, mut cli: clap::Command) -> Result<(), Error> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cli, "tidegate", &mut script);
    Ok(io::stdout().write_all(&script)?)
}
