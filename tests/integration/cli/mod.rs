//! The commands.

mod admin_commands;
mod check;
mod explain;
mod run;
